"""Derivatives and expansions in a small parameter, valid across cells."""

from collections.abc import Callable, Collection, Mapping
from functools import cache

import sympy as sp

from multiscale.model import nodes
from multiscale.model.printer import to_text


class NoExpansion(ValueError):
    """An expression has no expansion in whole powers of the small parameter."""


def dependence(symbols: Collection[sp.Symbol]) -> Callable[[sp.Expr], bool]:
    """A test of whether an expression has one of `symbols`, which visits a shared part once."""

    @cache
    def depends(expr: sp.Expr) -> bool:
        return any(map(depends, expr.args)) if expr.args else expr in symbols

    return depends


def differential(expr: sp.Expr, tangent: Callable[[sp.Symbol], sp.Expr]) -> sp.Expr:
    """The derivative of `expr` in the direction that moves each symbol s by `tangent(s)`."""

    @cache
    def d(e: sp.Expr) -> sp.Expr:
        if e.is_Atom:
            return sp.S(tangent(e)) if e.is_Symbol else sp.S.Zero
        if isinstance(e, nodes.Coupling):
            return e.of(d(e.operand))
        if isinstance(e, nodes.Where):
            return nodes.Where(e.args[0], d(e.args[1]), d(e.args[2]))
        moved = [(i, d(a)) for i, a in enumerate(e.args) if d(a) != 0]
        if e.is_Add:
            return sp.Add(*(da for _, da in moved))
        if e.is_Mul:
            return sp.Add(*(sp.Mul(*e.args[:i], da, *e.args[i + 1 :]) for i, da in moved))
        if e.is_Pow:
            slopes = (lambda: e.exp * e.base ** (e.exp - 1), lambda: e * sp.log(e.base))
            return sp.Add(*(slopes[i]() * da for i, da in moved))
        if isinstance(e, sp.Abs):
            return nodes.Sign(e.args[0]) * d(e.args[0])
        return sp.Add(*(e.fdiff(i + 1) * da for i, da in moved))

    return d(expr)


def along(expr: sp.Expr, direction: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    return differential(expr, lambda s: direction.get(s, 0))


def taylor(expr: sp.Expr, eps: sp.Symbol, order: int) -> list[sp.Expr]:
    """The coefficients of eps^0 to eps^order, for an expression that is regular at eps = 0."""
    coefficients = []
    for k in range(order + 1):
        expr = along(expr, {eps: 1}) / k if k else expr
        coefficients.append(expr.xreplace({eps: sp.S.Zero}))
    if any(c.has(sp.zoo, sp.nan, sp.oo, -sp.oo) for c in coefficients):
        raise NoExpansion(f"a term is singular at {eps} = 0")
    return coefficients


def leading_power(expr: sp.Expr, eps: sp.Symbol) -> tuple[int, sp.Expr]:
    """(p, r) such that expr = eps^p r, with r regular at eps = 0."""

    def refuse(e: sp.Expr) -> NoExpansion:
        return NoExpansion(f"{to_text(e):.80} has no expansion in whole powers of {eps}")

    def common(args: tuple[sp.Expr, ...]) -> tuple[int, list[sp.Expr]]:
        parts = [split(a) for a in args]
        lowest = min((p for p, r in parts if r != 0), default=0)
        return lowest, [eps ** (p - lowest) * r for p, r in parts]

    def regular(e: sp.Expr, context: sp.Expr) -> sp.Expr:
        p, r = split(e)
        if p < 0:
            raise refuse(context)
        return eps**p * r

    @cache
    def split(e: sp.Expr) -> tuple[int, sp.Expr]:
        if not e.has(eps):
            return 0, e
        if e == eps:
            return 1, sp.S.One
        if e.is_Add:
            p, terms = common(e.args)
            return p, sp.Add(*terms)
        if e.is_Mul:
            parts = [split(a) for a in e.args]
            return sum(p for p, _ in parts), sp.Mul(*(r for _, r in parts))
        if e.is_Pow:
            p, r = split(e.base)
            if not sp.S(p * e.exp).is_Integer:
                raise refuse(e)
            return int(p * e.exp), r ** regular(e.exp, e)
        if isinstance(e, nodes.Coupling):
            p, r = split(e.operand)
            return p, e.of(r)
        if isinstance(e, nodes.Where):
            p, branches = common(e.args[1:])
            return p, nodes.Where(regular(e.args[0], e), *branches)
        if isinstance(e, nodes.Minimum | nodes.Maximum | nodes.Absolute | sp.Abs):
            p, args = common(e.args)
            return p, e.func(*args)
        return 0, e.func(*(regular(a, e) for a in e.args))

    return split(expr)
