"""Where a denominator may be zero, as changes of variable that put each such place at OFFSET = 0.

Nothing is solved in general. A core is a simpler expression that vanishes with the denominator, as
V + 55 does with 1 - exp(-(V + 55)/10), and it is solved for a name in which it is linear.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from multiscale.model.series import OFFSET
from multiscale.model.traits import is_curved

# One denominator is met in many sums and products.
_RECENT_CORES = 256


class Change(NamedTuple):
    """A change of variable, by `replacements`, after which OFFSET stands for `offset`.

    `reach` is as in Limit.
    """

    offset: sp.Expr
    replacements: dict[sp.Expr, sp.Expr]
    reach: sp.Expr


def has_two_exponentials(pole: sp.Expr) -> bool:
    """Whether it is like 1 - exp(u), where the 1 is exp(0)."""
    factors = [factor for term in pole.args for factor in sp.Mul.make_args(term)]
    return pole.is_Add and len(pole.args) == 2 and any(isinstance(f, sp.exp) for f in factors)


def _exponent(term: sp.Expr) -> sp.Expr:
    """The logarithm of the number and the exponentials in a product."""
    number, rest = term.as_coeff_Mul()
    exponentials = (f.as_base_exp() for f in sp.Mul.make_args(rest))
    return sp.log(abs(number)) + sp.Add(*(power for base, power in exponentials if base is sp.E))


def changes_for(pole: sp.Expr, expr: sp.Expr) -> list[Change]:
    """For a pole of an expression, each change that may put one of its zeros at the origin."""
    return [change for core in _cores(pole, expr) for change in _changes(core)]


def _cores(pole: sp.Expr, expr: sp.Expr) -> list[sp.Expr]:
    """Simpler expressions, where one of which is 0 the pole may be."""
    if has_two_exponentials(pole):
        cores = [_exponent(pole.args[0]) - _exponent(pole.args[1])]
    elif curves := sorted(filter(is_curved, pole.atoms(sp.Function, sp.Pow)), key=str):
        arguments = [curve.args[0] for curve in curves]
        # Two functions may cancel where their arguments agree, and one where it is 0 or 1.
        cores = [arguments[0] - arguments[1]] if len(curves) == 2 else []
        for curve, argument in zip(curves, arguments, strict=True):
            at_one = curve.is_Pow or isinstance(curve, sp.log | sp.acos | sp.acosh)
            cores += [argument - 1 if at_one else argument, *curve.args[1:]]
    else:
        cores = []

    if not has_two_exponentials(pole):
        # In (1 - exp(-k*t))/(k*t), the variable k*t takes care of both poles at once.
        arguments = sorted((call.args[0] for call in expr.atoms(sp.Function)), key=str)
        cores += [argument for argument in arguments if argument.is_Mul and pole in argument.args]
        cores.append(pole)
    return list(dict.fromkeys(core for core in cores if not core.is_number))


@lru_cache(maxsize=_RECENT_CORES)
def _changes(core: sp.Expr) -> list[Change]:
    """The ways to make `core` the variable: by solving it for a name, or for one of its factors."""
    return list(_each_change(core))


def _each_change(core: sp.Expr) -> Iterator[Change]:
    for factor in sp.Mul.make_args(core):
        if factor.is_number:
            continue
        # What the factor is, when the core is OFFSET.
        value = OFFSET / (core / factor)
        if factor.is_Pow and factor.exp is sp.S.Half:
            # sympy holds the powers of a root as powers of what is under it.
            roots = {factor**k: value**k for k in (-3, -2, -1, 1, 2, 3)}
            yield Change(core, roots, sp.S.Zero)
        elif factor.is_Pow:
            if factor.exp.is_Integer and factor.exp > 0:
                yield from _each_change(factor.base)
        else:
            slopes = {x: factor.diff(x) for x in sorted(factor.free_symbols, key=str)}
            linear = {x: slope for x, slope in slopes.items() if not slope.has(x) and slope != 0}
            for x, slope in linear.items():
                rest = factor.xreplace({x: sp.S.Zero})
                root = sp.Add(*(-term / slope for term in sp.Add.make_args(rest)))
                yield Change(core, {x: root + value / slope}, rest * core / factor)
            if not linear:
                yield Change(core, {factor: value}, sp.S.Zero)


def changed(expr: sp.Expr, change: Change) -> sp.Expr:
    return expr.xreplace({change.offset: OFFSET, -change.offset: -OFFSET} | change.replacements)
