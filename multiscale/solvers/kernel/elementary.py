"""exp, log and powers in vector arithmetic, good to a few places in the last digit.

The C library's would be called once for each lane, which costs more than the rest of a stage.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

Apply = Callable[..., Any]

# ln 2 in two parts. The first has 21 trailing zero bits, so its multiples are exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10


def _polynomial(do: Apply, coefficients: Sequence[Any], x: Any) -> Any:
    """By Estrin's scheme, whose chains are short."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)
        coefficients, x = [do("add", a, do("mul", b, x)) for a, b in pairs], do("mul", x, x)
    return coefficients[0]


def exp(do: Apply, x: Any) -> Any:
    x = do("max", do("min", x, 710.0), -746.0)
    n = do("floor", do("add", do("mul", x, 1 / math.log(2)), 0.5))
    rest = do("sub", do("sub", x, do("mul", n, _LN2_HIGH)), do("mul", n, _LN2_LOW))
    series = _polynomial(do, [1 / math.factorial(k) for k in range(14)], rest)
    # In two factors, since 2^n alone may be out of range.
    half = do("floor", do("mul", n, 0.5))
    return do("mul", do("mul", series, do("two_to", half)), do("two_to", do("sub", n, half)))


def log(do: Apply, x: Any) -> Any:
    shift = do("select", do("lt", x, 1.0), 64.0, -64.0)
    moved = do("mul", x, do("two_to", shift))
    n = do("exponent", do("mul", moved, math.sqrt(2)))
    m, n = do("mul", moved, do("two_to", do("neg", n))), do("sub", n, shift)
    s = do("div", do("sub", m, 1.0), do("add", m, 1.0))
    series = do("mul", s, _polynomial(do, [2 / k for k in range(1, 23, 2)], do("mul", s, s)))
    value = do("add", do("mul", n, _LN2_HIGH), do("add", series, do("mul", n, _LN2_LOW)))
    special = do("select", do("eq", x, 0.0), -math.inf, do("select", do("gt", x, 0.0), x, math.nan))
    return do("select", do("and", do("gt", x, 0.0), do("lt", x, math.inf)), value, special)


def power(do: Apply, base: Any, exponent: Any) -> Any:
    size = do("exp", do("mul", exponent, do("log", do("abs", base))))
    half = do("mul", exponent, 0.5)
    odd = do("select", do("eq", do("floor", exponent), exponent), -1.0, math.nan)
    sign = do("select", do("eq", do("floor", half), half), 1.0, odd)
    value = do("mul", size, do("select", do("lt", base, 0.0), sign, 1.0))
    return do("select", do("eq", exponent, 0.0), 1.0, value)


FUNCTIONS: dict[str, Callable[..., Any]] = {"exp": exp, "log": log, "pow": power}
