"""A term of an equation multiplied out, so that no bracket decides what its parts mean."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import sympy as sp

from multiscale.model import nodes
from multiscale.model.budget import NODE_STEPS, Budget, attempt

# The budget for one term, which pays for a few thousand pieces.
_TERM_STEPS = 3000 * NODE_STEPS
# A higher power of a sum is left as it is.
_HIGHEST_POWER = 4

Varies = Callable[[sp.Expr], bool]


@dataclass(frozen=True)
class Piece:
    """A product with no sum among its factors. The factors are read through any couplings.

    `constant` is the product of those that have no state, and `shape` counts the others.
    """

    expr: sp.Expr
    constant: sp.Expr
    shape: frozenset[tuple[sp.Expr, int]]

    @property
    def parameters(self) -> frozenset[sp.Expr]:
        """The factors of `constant` that are no number and do not divide."""
        powers = (factor.as_base_exp() for factor in sp.Mul.make_args(self.constant))
        return frozenset(b for b, power in powers if b.free_symbols and not power.is_negative)

    @property
    def factors(self) -> Counter[sp.Expr]:
        return Counter(dict(self.shape))


def pieces(term: sp.Expr, varies: Varies) -> list[Piece]:
    """Pieces that add up to `term`. Past the budget, brackets with no state stay, and then all."""
    for opens in (lambda _: True, varies):
        products = attempt(partial(_products, term, opens, Budget(_TERM_STEPS)))
        if products is not None:
            return [_piece(product, varies) for product in products if product != 0]
    return [_piece(term, varies)]


def _products(expr: sp.Expr, opens: Varies, budget: Budget) -> list[sp.Expr]:
    """Like terms are not collected: 0.3*I and -0.1*I may have different meanings."""
    if not opens(expr):
        return [expr]
    if expr.is_Add:
        return [product for part in expr.args for product in _products(part, opens, budget)]
    if isinstance(expr, nodes.Coupling):
        split = (product.as_coeff_Mul() for product in _products(expr.operand, opens, budget))
        return [number * expr.of(rest) for number, rest in split]

    if expr.is_Mul:
        factors = expr.args
    elif expr.is_Pow and expr.exp.is_Integer and 1 < expr.exp <= _HIGHEST_POWER:
        factors = (expr.base,) * int(expr.exp)
    else:
        return [expr]
    products = [sp.S.One]
    for factor in factors:
        parts = _products(factor, opens, budget)
        budget.spend(NODE_STEPS * len(products) * len(parts))
        products = [product * part for product in products for part in parts]
    return products


def _piece(product: sp.Expr, varies: Varies) -> Piece:
    constant = sp.S.One
    shape: Counter[sp.Expr] = Counter()
    pending = list(sp.Mul.make_args(product))
    while pending:
        factor = pending.pop()
        if not varies(factor):
            constant *= factor
        elif isinstance(factor, nodes.Coupling):
            pending += sp.Mul.make_args(factor.operand)
        elif factor.is_Pow and factor.exp.is_Integer and factor.exp > 0:
            shape[factor.base] += int(factor.exp)
        else:
            shape[factor] += 1
    return Piece(product, constant, frozenset(shape.items()))
