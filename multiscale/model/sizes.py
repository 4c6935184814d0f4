"""Building expressions within the limits.

sympy works numbers out exactly and shares no work between equal parts, so a few characters can ask
for more time and memory than there is. What a user wrote is therefore put together here.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import NamedTuple

import sympy as sp

from multiscale import limits

_BITS = limits.DIGITS * math.log2(10)


class TooLarge(ValueError):
    """The message says what is too large, and leaves the place and the advice to the caller."""


class _Measure(NamedTuple):
    """`bits` is of the longest number, and `exponent` is the largest that is a number."""

    size: int
    depth: int
    bits: int
    exponent: float


@lru_cache(maxsize=50_000)
def _measure(expr: sp.Basic) -> _Measure:
    if not expr.args:
        bits = max(abs(expr.p), expr.q).bit_length() if expr.is_Rational else 0
        return _Measure(size=1, depth=0, bits=bits, exponent=1)

    parts = list(map(_measure, expr.args))
    own_exponent = abs(float(expr.exp)) if expr.is_Pow and expr.exp.is_Rational else 1
    return _Measure(
        size=1 + sum(part.size for part in parts),
        depth=1 + max(part.depth for part in parts),
        bits=max(part.bits for part in parts),
        exponent=max(own_exponent, *(part.exponent for part in parts)),
    )


def tree_size(expr: sp.Basic) -> int:
    """The number of its nodes, with a shared part counted each time that it occurs."""
    return _measure(expr).size


def _check_exponent(size: float, base: sp.Expr) -> None:
    inner = _measure(base)
    if size * inner.exponent > limits.EXPONENT or size * inner.bits > _BITS:
        raise TooLarge(f"the power is too large (exponents go up to {limits.EXPONENT:,})")


def _check_digits(bits: float) -> None:
    if bits > _BITS:
        raise TooLarge(f"a number has over {limits.DIGITS:,} digits")


def _check_before(function: Callable[..., sp.Expr], args: tuple[sp.Expr, ...]) -> None:
    """Refuse an operation for which sympy would first work out a huge number."""
    if function is sp.Pow:
        base, exponent = args
        _check_exponent(abs(exponent.as_coeff_Add()[0]), base)
        if exponent.has(sp.Pow) and exponent.free_symbols:
            # The algebra sets eps and some states to zero, which would set off 9^9^(9 + eps).
            at_zero = written_out(exponent, dict.fromkeys(exponent.free_symbols, sp.S.Zero))
            _check_exponent(abs(at_zero) if at_zero.is_Rational else 0, base)
    elif function is sp.exp:
        # sympy turns exp(n*log(x)) into x^n.
        for factor, rest in (term.as_coeff_Mul() for term in sp.Add.make_args(args[0])):
            for logarithm in rest.atoms(sp.log):
                _check_exponent(abs(factor), logarithm.args[0])
    elif function is sp.Mul:
        # The terms of a fraction may cancel, so they get more room than its result.
        _check_digits(sum(_measure(a.as_coeff_Mul()[0]).bits - 1 for a in args) / 10)
    elif function is sp.Add:
        common = 1
        for factor in (a.as_coeff_Mul()[0] for a in args):
            common = math.lcm(common, factor.q if factor.is_Rational else 1)
            _check_digits(common.bit_length() / 10)


def built(function: Callable[..., sp.Expr], *args: sp.Expr) -> sp.Expr:
    """`function(*args)`. Raises TooLarge if that is over a limit, and before a long computation."""
    _check_before(function, args)
    expr = function(*args)
    measure = _measure(expr)
    _check_digits(measure.bits)
    _check_exponent(measure.exponent, sp.S.One)
    if measure.size > limits.TERMS:
        raise TooLarge(f"it has over {limits.TERMS:,} terms")
    if measure.depth > limits.DEPTH:
        raise TooLarge(f"its operations are nested over {limits.DEPTH} deep")
    return expr


def writer(known: Mapping[sp.Expr, sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """`written_out` for many expressions, which visits the parts that they share once.

    `known` may gain a key between two calls, unless an earlier expression had it.
    """

    @cache
    def visit(e: sp.Expr) -> sp.Expr:
        if e in known:
            return known[e]
        args = tuple(map(visit, e.args))
        return e if all(a is b for a, b in zip(args, e.args, strict=True)) else built(e.func, *args)

    return visit


def written_out(expr: sp.Expr, known: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """`expr.xreplace(known)`, within the limits."""
    return writer(known)(expr)
