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
    """The derivative of `expr` in the direction that moves each symbol s by `tangent(s)`.

    This is forward-mode differentiation, which visits a shared part once. sympy's `diff` cannot
    serve, since the derivative of sum(I) by I is no number but a linear map.
    """

    @cache
    def derivative(part: sp.Expr) -> sp.Expr:
        if part.is_Atom:
            return sp.S(tangent(part)) if part.is_Symbol else sp.S.Zero
        if isinstance(part, nodes.Coupling):
            return part.of(derivative(part.operand))
        if isinstance(part, nodes.Where):
            test, then, otherwise = part.args
            return nodes.Where(test, derivative(then), derivative(otherwise))

        changes = enumerate(map(derivative, part.args))
        return sp.Add(*(_chain_rule(part, i, change) for i, change in changes if change != 0))

    return derivative(expr)


def _chain_rule(expr: sp.Expr, place: int, change: sp.Expr) -> sp.Expr:
    """What a change in the argument at one place adds to an expression."""
    if expr.is_Add:
        return change
    if expr.is_Mul:
        return sp.Mul(*expr.args[:place], change, *expr.args[place + 1 :])
    if expr.is_Pow and place == 0:
        return expr.exp * expr.base ** (expr.exp - 1) * change
    if expr.is_Pow:
        return expr * sp.log(expr.base) * change
    if isinstance(expr, sp.Abs):
        return nodes.Sign(expr.args[0]) * change
    return expr.fdiff(place + 1) * change


def along(expr: sp.Expr, direction: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The derivative along a direction, in which the symbols that are not named stay put."""
    return differential(expr, lambda s: direction.get(s, 0))


def taylor(expr: sp.Expr, eps: sp.Symbol, order: int) -> list[sp.Expr]:
    """The coefficients of eps^0 to eps^order, for an expression that is regular at eps = 0."""
    coefficients = []
    for k in range(order + 1):
        if k:
            expr = along(expr, {eps: 1}) / k
        coefficients.append(expr.xreplace({eps: sp.S.Zero}))
    if any(c.has(sp.zoo, sp.nan, sp.oo, -sp.oo) for c in coefficients):
        raise NoExpansion(f"a term is singular at {eps} = 0")
    return coefficients


def leading_power(expr: sp.Expr, eps: sp.Symbol) -> tuple[int, sp.Expr]:
    """(p, r) such that expr = eps^p r, with r regular at eps = 0.

    It goes by the form alone, so r may vanish at eps = 0 if terms cancel. Raises NoExpansion.
    """

    def refusal(part: sp.Expr) -> NoExpansion:
        return NoExpansion(f"{to_text(part):.80} has no expansion in whole powers of {eps}")

    def common(args: tuple[sp.Expr, ...]) -> tuple[int, list[sp.Expr]]:
        """The lowest power among some expressions, and each with that power taken out."""
        pairs = [split(arg) for arg in args]
        lowest = min((power for power, rest in pairs if rest != 0), default=0)
        return lowest, [eps ** (power - lowest) * rest for power, rest in pairs]

    def regular(argument: sp.Expr, whole: sp.Expr) -> sp.Expr:
        """An argument of a function, which must stay bounded."""
        power, rest = split(argument)
        if power < 0:
            raise refusal(whole)
        return eps**power * rest

    @cache
    def split(part: sp.Expr) -> tuple[int, sp.Expr]:
        if not part.has(eps):
            return 0, part
        if part == eps:
            return 1, sp.S.One
        if part.is_Mul:
            powers, rests = zip(*map(split, part.args), strict=True)
            return sum(powers), sp.Mul(*rests)
        if part.is_Pow:
            power, rest = split(part.base)
            if not sp.S(power * part.exp).is_Integer:
                raise refusal(part)
            return int(power * part.exp), rest ** regular(part.exp, part)
        if isinstance(part, nodes.Coupling):
            power, rest = split(part.operand)
            return power, part.of(rest)
        if isinstance(part, nodes.Where):
            power, branches = common(part.args[1:])
            return power, nodes.Where(regular(part.args[0], part), *branches)
        # eps is positive, so it comes out of these as it does out of a sum.
        if isinstance(part, sp.Add | nodes.Minimum | nodes.Maximum | nodes.Absolute | sp.Abs):
            power, args = common(part.args)
            return power, part.func(*args)
        return 0, part.func(*(regular(arg, part) for arg in part.args))

    return split(expr)
