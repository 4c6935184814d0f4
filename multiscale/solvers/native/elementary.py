"""A graph for vector code, which spells out what the processor has no instruction for.

The C library's exp, log and pow would be called once for each lane, which costs more than the rest
of a stage. Those here are good to a few units in the last place. What feeds a decision asks
for the exact operations instead, which `vectors.Writer` takes from the C library.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from multiscale.solvers.arithmetic.graph import Graph, Node

# ln 2 in two parts. The first has 21 trailing zero bits, so its multiples are exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10

# Beyond these, exp is 0 or infinite.
_LOWEST_EXPONENT, _HIGHEST_EXPONENT = -746.0, 710.0
# Terms that reach the last place, for |r| <= ln(2)/2 and for |s| <= 0.172 below.
_EXP_SERIES = [1 / math.factorial(k) for k in range(14)]
_ARTANH_SERIES = [2 / k for k in range(1, 23, 2)]
# A factor of two to this power brings a denormal or a huge number into the ordinary range.
_RANGE_SHIFT = 64.0


class VectorGraph(Graph):
    """A Graph whose operations `vectors.Writer` can all write."""

    def apply(self, op: str, *operands: Any) -> Node:
        args = [self.constant(operand) for operand in operands]
        if all(arg.op == "constant" for arg in args):
            return super().apply(op, *args)
        if op == "divide" and not args[0].is_constant(1):
            # Each stage divides by the same few things, and a product is much quicker.
            return args[0] * (1 / args[1])
        return _SPELLED_OUT[op](*args) if op in _SPELLED_OUT else super().apply(op, *args)


def _where(test: Node, then: Node | float, otherwise: Node | float) -> Node:
    return test.graph.apply("where", test, then, otherwise)


def _equal(x: Node, y: Node | float) -> Node:
    return x.graph.apply("equal", x, y)


def _floor(x: Node) -> Node:
    return x.graph.apply("floor", x)


def _two_to(whole: Node) -> Node:
    return whole.graph.node("two_to", whole)


def _polynomial(coefficients: Sequence[Any], x: Node) -> Node:
    """By Estrin's scheme, whose chains of dependent operations are short."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)
        coefficients = [even + odd * x for even, odd in pairs]
        x = x * x
    return x.graph.constant(coefficients[0])


def _exp(x: Node) -> Node:
    """2^n exp(r), where x = n ln 2 + r (Cody and Waite)."""
    x = x.graph.apply("minimum", x, _HIGHEST_EXPONENT)
    x = x.graph.apply("maximum", x, _LOWEST_EXPONENT)
    n = _floor(x * (1 / math.log(2)) + 0.5)
    rest = (x - n * _LN2_HIGH) - n * _LN2_LOW
    # In two factors, since 2^n alone may be out of range.
    half = _floor(n * 0.5)
    return _polynomial(_EXP_SERIES, rest) * _two_to(half) * _two_to(n - half)


def _log(x: Node) -> Node:
    """n ln 2 + 2 artanh(s), where x = 2^n m with m near 1, and s = (m - 1)/(m + 1)."""
    shift = _where(x < 1, _RANGE_SHIFT, -_RANGE_SHIFT)
    shifted = x * _two_to(shift)
    exponent = x.graph.node("exponent", shifted * math.sqrt(2))
    mantissa = shifted * _two_to(-exponent)
    n = exponent - shift

    s = (mantissa - 1) / (mantissa + 1)
    value = n * _LN2_HIGH + (s * _polynomial(_ARTANH_SERIES, s * s) + n * _LN2_LOW)
    special = _where(_equal(x, 0.0), -math.inf, _where(x > 0, x, math.nan))
    return _where((x > 0) & (x < math.inf), value, special)


def _power(base: Node, exponent: Node) -> Node:
    """exp(exponent log|base|), with C's rules for a negative base and for an exponent of 0."""
    apply = base.graph.apply
    size = apply("exp", exponent * apply("log", abs(base)))
    half = exponent * 0.5
    odd_or_undefined = _where(_equal(_floor(exponent), exponent), -1.0, math.nan)
    sign_if_negative = _where(_equal(_floor(half), half), 1.0, odd_or_undefined)
    return _where(_equal(exponent, 0.0), 1.0, size * _where(base < 0, sign_if_negative, 1.0))


_SPELLED_OUT: dict[str, Callable[..., Node]] = {
    "exp": _exp,
    "log": _log,
    "power": _power,
    "sign": lambda x: _where(x > 0, 1.0, _where(x < 0, -1.0, x)),
    "magnitude": abs,
    "at_most": lambda a, b: a <= b,
    "isfinite": lambda x: abs(x) < math.inf,
}
