"""Expressions in the form that a person would write."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from itertools import product
from math import prod

import sympy as sp

from multiscale.model import nodes
from multiscale.model.budget import Budget, GaveUp, attempt
from multiscale.model.rational import Factored, RationalFunctions
from multiscale.model.sizes import tree_size

# A product of more terms than this, or a higher power of a sum, is not multiplied out.
_MAX_TERMS = 500
_MAX_POWER = 4

# The budget for tidying one expression: a few tenths of a second.
TIDY_STEPS = 300_000

# An expression of more nodes than this will not be read, however it is written.
_MAX_TIDIED = 3000

Terms = dict[sp.Expr, sp.Expr]
# Gives a number with the sign that an expression has at the start.
Sign = Callable[[sp.Expr], float]


def linear_terms(expr: sp.Expr, varies: Callable[[sp.Expr], bool]) -> Terms:
    """Products multiplied out, as a map from the factor that varies to its coefficient.

    If x and y vary, a*x*(b + y) + c is {x: a*b, x*y: a, 1: c}.
    """
    if not varies(expr):
        return {sp.S.One: expr} if expr != 0 else {}
    if expr.is_Add:
        return _collected(term for part in expr.args for term in linear_terms(part, varies).items())
    if expr.is_Mul:
        factors = [linear_terms(part, varies) for part in expr.args]
    elif expr.is_Pow and expr.exp.is_Integer and 1 < expr.exp <= _MAX_POWER:
        factors = [linear_terms(expr.base, varies)] * int(expr.exp)
    else:
        return {expr: sp.S.One}
    # A constant times one sum is no longer for being multiplied out.
    lengths = [len(factor) for factor in factors]
    if prod(lengths) > max(_MAX_TERMS, *lengths):
        constant, varying = sp.sift(sp.Mul.make_args(expr), lambda e: not varies(e), binary=True)
        return {sp.Mul(*varying): sp.Mul(*constant)}

    # A term for each choice of one term from every factor.
    terms = []
    for choice in product(*(factor.items() for factor in factors)):
        keys, coefficients = zip(*choice, strict=True)
        terms.append((sp.Mul(*keys), sp.Mul(*coefficients)))
    return _collected(terms)


def _collected(terms: Iterable[tuple[sp.Expr, sp.Expr]]) -> Terms:
    coefficients = defaultdict(list)
    for key, coefficient in terms:
        coefficients[key].append(coefficient)
    return {key: sp.Add(*parts) for key, parts in coefficients.items()}


def split_totals(expr: sp.Expr, per_cell: Collection[sp.Symbol]) -> sp.Expr:
    """Write sum(a*X + Y) as a*sum(X) + sum(Y), where a is the same in every cell."""

    def split(total: nodes.Total) -> sp.Expr:
        terms = linear_terms(total.operand, lambda e: nodes.varies_by_cell(e, per_cell))
        return sp.Add(*(coefficient * nodes.Total(key) for key, coefficient in terms.items()))

    if not expr.has(nodes.Total):
        return expr
    return expr.replace(lambda e: isinstance(e, nodes.Total), split)


def cost(expr: sp.Expr) -> int:
    """About the number of symbols and signs that it takes to write an expression."""
    if expr.is_Atom:
        return 1
    if expr.is_Pow and expr.exp == -1:
        return cost(expr.base)
    if expr.is_Add or expr.is_Mul:
        parts = [a for a in expr.args if a != -1 or expr.is_Add]
        return len(parts) - 1 + sum(cost(a) for a in parts)
    return 1 + sum(cost(a) for a in expr.args)


def _gathered(expr: sp.Expr, budget: Budget) -> sp.Expr:
    """Take common factors out of sums, the most common first: a*x + a*y + z as a*(x + y) + z.

    This is the greedy form of Horner's scheme for several variables.
    """
    if expr.is_Mul or expr.is_Pow:
        return expr.func(*(_gathered(part, budget) for part in expr.args))
    if not expr.is_Add:
        return expr
    budget.spend_on(expr)
    factors = {term: _whole_factors(term) for term in expr.args}

    # A polynomial in one variable reads better written out than nested.
    raised = {part.base for term in expr.args for part in sp.Mul.make_args(term) if part.is_Pow}
    counts = Counter(
        base for bases in factors.values() for base in bases - raised if not base.is_Number
    )
    common = max(sp.ordered(counts), key=counts.__getitem__, default=None)
    if common is None or counts[common] < 2:
        return expr

    inside = sp.Add(*(term / common for term in expr.args if common in factors[term]))
    outside = sp.Add(*(term for term in expr.args if common not in factors[term]))
    inside = _gathered(inside, budget)
    outside = _gathered(outside, budget)
    if all(term.could_extract_minus_sign() for term in sp.Add.make_args(inside)):
        return outside - common * (-inside)
    return outside + common * inside


def _whole_factors(term: sp.Expr) -> set[sp.Expr]:
    """The bases that a product has to a positive whole power."""
    powers = term.as_powers_dict()
    return {base for base, power in powers.items() if power.is_Integer and power > 0}


def _written(function: Factored, sign: Sign) -> sp.Expr:
    """Factors, each turned so that it is positive at the start: delta - a*S, not a*S - delta."""
    algebra = function.algebra
    number, factors = algebra.factors(function)
    parts = [number]
    for base, power in factors:
        if base.is_Add:
            turn = -1 if sign(base) < 0 else 1
            parts += [sp.S(turn) ** power, _gathered(turn * base, algebra.budget) ** power]
        else:
            parts.append(base**power)
    return sp.Mul(*parts)


def _shorter(function: Factored, rival: sp.Expr, sign: Sign) -> bool:
    """Whether `function` is shorter than `rival`. One with too many terms is not written out."""
    limit = cost(rival)
    return function.algebra.length(function) < limit and cost(_written(function, sign)) < limit


def _with_plain_terms_apart(expr: sp.Expr, sign: Sign, algebra: RationalFunctions) -> sp.Expr:
    """One fraction for the terms that hold a sum, which absorbs the plain terms that shorten it."""
    compound, plain = sp.sift(expr.args, lambda term: term.has(sp.Add), binary=True)
    fraction = algebra.read(sp.Add(*compound))
    if not compound:
        return expr
    if algebra.length(fraction) > cost(expr):
        raise GaveUp
    written = _written(fraction, sign)
    apart = []
    for term in plain:
        joined = fraction + algebra.read(term)
        if _shorter(joined, written + term, sign):
            fraction = joined
            written = _written(joined, sign)
        else:
            apart.append(term)
    return written + sp.Add(*apart)


def _as_one_fraction(expr: sp.Expr, sign: Sign, algebra: RationalFunctions) -> sp.Expr:
    function = algebra.read(expr)
    return expr if algebra.length(function) > cost(expr) else _written(function, sign)


def tidy(expr: sp.Expr, sign: Sign, budget: Budget) -> sp.Expr:
    """The shortest of the forms that `budget` pays for, of which `expr` itself is one."""
    if expr.is_Atom or tree_size(expr) > _MAX_TIDIED:
        return expr
    algebra = RationalFunctions(budget)
    apart = attempt(lambda: _with_plain_terms_apart(expr, sign, algebra)) if expr.is_Add else None
    whole = attempt(lambda: _as_one_fraction(expr, sign, algebra))
    return min((form for form in (apart, whole, expr) if form is not None), key=cost)
