"""Expressions in the form that a person would write."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from itertools import product

import sympy as sp

from multiscale.model import nodes
from multiscale.model.sizes import tree_size

_MAX_TERMS = 500

Terms = dict[sp.Expr, sp.Expr]


def linear_terms(expr: sp.Expr, varies: Callable[[sp.Expr], bool]) -> Terms:
    """Products multiplied out, as a map from the factor that varies to its coefficient."""
    if not varies(expr):
        return {sp.S.One: expr} if expr != 0 else {}
    terms: Terms = defaultdict(lambda: sp.S.Zero)
    if expr.is_Add:
        for part in expr.args:
            for key, coefficient in linear_terms(part, varies).items():
                terms[key] += coefficient
        return terms
    if expr.is_Mul:
        factors = [linear_terms(part, varies) for part in expr.args]
    elif expr.is_Pow and expr.exp.is_Integer and 1 < expr.exp <= 4:
        factors = [linear_terms(expr.base, varies)] * int(expr.exp)
    else:
        return {expr: sp.S.One}
    if sp.prod(len(factor) for factor in factors) > _MAX_TERMS:
        return {expr: sp.S.One}
    for choice in product(*(factor.items() for factor in factors)):
        terms[sp.Mul(*(key for key, _ in choice))] += sp.Mul(*(value for _, value in choice))
    return terms


def split_totals(expr: sp.Expr, per_cell: Collection[sp.Symbol]) -> sp.Expr:
    """Write sum(a*X + Y) as a*sum(X) + sum(Y), where a is the same in every cell."""

    def split(total: nodes.Total) -> sp.Expr:
        terms = linear_terms(total.operand, lambda e: nodes.varies_by_cell(e, per_cell))
        return sp.Add(*(coefficient * nodes.Total(key) for key, coefficient in terms.items()))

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


def _gathered(expr: sp.Expr) -> sp.Expr:
    """Take common factors out of sums, the most common first: a*x + a*y + z as a*(x + y) + z."""
    if expr.is_Mul or expr.is_Pow:
        return expr.func(*map(_gathered, expr.args))
    if not expr.is_Add:
        return expr
    bases = [
        {base for base, power in term.as_powers_dict().items() if power.is_Integer and power > 0}
        for term in expr.args
    ]
    # A polynomial in one variable reads better written out than nested.
    raised = {part.base for term in expr.args for part in sp.Mul.make_args(term) if part.is_Pow}
    counts = Counter(b for found in bases for b in found if not b.is_Number and b not in raised)
    common = max(sp.ordered(counts), key=counts.__getitem__, default=None)
    if common is None or counts[common] < 2:
        return expr
    inside = sp.Add(*(t / common for t, b in zip(expr.args, bases, strict=True) if common in b))
    outside = sp.Add(*(t for t, b in zip(expr.args, bases, strict=True) if common not in b))
    inside = _gathered(inside)
    if all(term.could_extract_minus_sign() for term in sp.Add.make_args(inside)):
        return _gathered(outside) - common * (-inside)
    return _gathered(outside) + common * inside


def _factored(expr: sp.Expr, sign: Callable[[sp.Expr], float]) -> sp.Expr:
    """Factors, each turned so that it is positive at the start: delta - a*S, not a*S - delta."""
    hidden = {f: sp.Dummy() for f in sp.ordered(expr.atoms(sp.Function))}
    factored = sp.factor(expr.xreplace(hidden)).xreplace({d: f for f, d in hidden.items()})
    factors = []
    for factor in sp.Mul.make_args(factored):
        base, power = factor.as_base_exp()
        if base.is_Add and power.is_Integer:
            turn = -1 if sign(base) < 0 else 1
            factors += [sp.S(turn) ** power, _gathered(turn * base) ** power]
        else:
            factors.append(factor)
    return sp.Mul(*factors)


def tidy(expr: sp.Expr, sign: Callable[[sp.Expr], float]) -> sp.Expr:
    """The shortest of a few forms. It may take long, so call it under a deadline."""
    if expr.is_Atom or tree_size(expr) > 3000:
        return expr
    terms = sp.Add.make_args(expr)
    fractions = [term for term in terms if sp.denom(term).has(sp.Add) or term.has(sp.Add)]
    forms = [_factored(expr, sign)]
    if len(terms) > 1:
        # Keep the plain terms apart, but for those that the fraction absorbs.
        fraction, apart = _factored(sp.Add(*fractions), sign), []
        for term in (term for term in terms if term not in fractions):
            joined = _factored(fraction + term, sign) if fractions else None
            if joined is not None and cost(joined) < cost(fraction + term):
                fraction = joined
            else:
                apart.append(term)
        forms.insert(0, fraction + sp.Add(*apart))
    return min([*forms, expr], key=cost)
