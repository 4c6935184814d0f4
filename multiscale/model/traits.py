"""What can be said of an expression from its form, with its definitions looked through."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

import sympy as sp

from multiscale.model import nodes
from multiscale.model.series import ANALYTIC

T = TypeVar("T")
Symbols = frozenset[sp.Symbol]

# The functions that are defined on a part of the line only.
PARTIAL = (sp.log, sp.asin, sp.acos, sp.acosh, sp.atanh)


class Trait(Generic[T]):
    """`rule(expr, the trait of each argument)`, worked out once. A name has that of its meaning."""

    def __init__(
        self, definitions: Mapping[str, sp.Expr], rule: Callable[[sp.Expr, list[T]], T]
    ) -> None:
        self._definitions = definitions
        self._rule = rule
        self._known: dict[sp.Basic, T] = {}

    def __call__(self, expr: sp.Basic) -> T:
        known = self._known
        # A stack of our own, since a chain of definitions may be longer than Python's.
        pending = [expr]
        while pending:
            node = pending.pop()
            if node in known:
                continue
            is_defined = node.is_Symbol and node.name in self._definitions
            parts = (self._definitions[node.name],) if is_defined else node.args
            missing = [part for part in parts if part not in known]
            if missing:
                # It comes up again after its parts.
                pending += [node, *missing]
            elif is_defined:
                known[node] = known[parts[0]]
            else:
                known[node] = self._rule(node, [known[part] for part in parts])
        return known[expr]


def meaning(definitions: Mapping[str, sp.Expr], expr: sp.Expr) -> sp.Expr:
    """What a name stands for. Anything else is returned as it is."""
    while expr.is_Symbol and expr.name in definitions:
        expr = definitions[expr.name]
    return expr


def is_root(expr: sp.Basic) -> bool:
    """Whether it is a power that a negative base may leave undefined."""
    return bool(expr.is_Pow and not expr.exp.is_Integer)


def divides(expr: sp.Basic) -> bool:
    """Whether it is a power with a negative number for its exponent."""
    return bool(expr.is_Pow and expr.exp.is_Rational and expr.exp < 0)


def is_curved(expr: sp.Basic) -> bool:
    """Whether it is a smooth function that is not rational."""
    return isinstance(expr, ANALYTIC) or is_root(expr)


def is_difference(expr: sp.Basic) -> bool:
    return bool(expr.is_Add) and any(term.as_coeff_Mul()[0].is_negative for term in expr.args)


# The rest are rules for a Trait.


def symbols(expr: sp.Expr, parts: list[Symbols]) -> Symbols:
    return frozenset([expr]) if expr.is_Symbol else frozenset().union(*parts)


def symbols_above(expr: sp.Expr, parts: list[Symbols]) -> Symbols:
    """The symbols that stand outside all denominators."""
    return frozenset() if divides(expr) else symbols(expr, parts)


def can_cancel(expr: sp.Expr, parts: list[bool]) -> bool:
    """Whether a rounding error in a difference can decide its sign."""
    passes_on = expr.is_Add or expr.is_Mul or isinstance(expr, nodes.Where | nodes.Coupling)
    if expr.is_Pow:
        return parts[0] and not expr.exp.is_even
    # A logarithm near 1 is a difference too.
    return is_difference(expr) or isinstance(expr, sp.log) or (bool(passes_on) and any(parts))


def has_domain(expr: sp.Expr, parts: list[bool]) -> bool:
    """Whether it has a root, a logarithm or the like of something that is not a number."""
    return any(parts) or ((isinstance(expr, PARTIAL) or is_root(expr)) and not expr.is_number)


def can_be_undefined(expr: sp.Expr, parts: list[bool]) -> bool:
    """Whether it divides by something that is not a number, or has a domain."""
    is_divisor = expr.is_Pow and expr.exp.is_negative and not expr.is_number
    return bool(is_divisor) or has_domain(expr, parts)
