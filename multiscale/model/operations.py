"""The operations that formulas need beyond NumPy's own, on NumPy and on jax.numpy.

An "exact" operation is rounded once, as IEEE 754 and the C library round it. Its ordinary twin may
be fused with the next, or be replaced by something quicker that differs in the last place.

"magnitude" and "at_most" are `abs` and `<=` for a choice between two forms of one smooth function.
They have names of their own so that no solver takes them for switches of the model.
"""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np

# What each operation is to mathematics, by the name of NumPy's function.
ORDINARY = {
    **{f"exact_{op}": op for op in ("add", "multiply", "divide", "power", "exp", "log")},
    **{"magnitude": "abs", "at_most": "less_equal"},
}

# exp(x) = 2^(n/128) exp(r). Then five terms of the series of exp(r) - 1 reach the last place.
_TABLE_SIZE = 128
_EXP_TERMS = 5
# Beyond these, exp is 0 or infinite.
_LOWEST_EXPONENT = -746.0
_HIGHEST_EXPONENT = 710.0


def operation(xp: Any, name: str) -> Any:
    """A function by its name. A namespace of our own has them all, and a module is completed."""
    if not isinstance(xp, ModuleType):
        return getattr(xp, name)
    if xp is np and name in _ON_NUMPY:
        return _ON_NUMPY[name]
    if xp is not np and name in _ON_XLA:
        return partial(_ON_XLA[name], xp)
    return getattr(xp, ORDINARY.get(name, name))


def _special() -> Any:
    # Few models need this, and the import is slow.
    from scipy import special

    return special


# With AVX-512 NumPy has an exp, a log and a power of its own. These call the C library's.
_ON_NUMPY: dict[str, Callable[..., Any]] = {
    "exact_power": np.float_power,
    "exact_exp": lambda x: _special().inv_boxcox(x, 0.0),
    "exact_log": lambda x: _special().boxcox(x, 0.0),
}


def _rounded(xp: Any, x: Any) -> Any:
    """x, behind a choice that XLA cannot see through.

    `lax.optimization_barrier` would not do: it is gone by the time that LLVM fuses a product.
    """
    return xp.where(x != x, xp.nan, x)


def _as_variable(xp: Any, x: Any, beside: Any) -> Any:
    """x, which XLA can no longer take for a constant, or for the same in all runs."""
    return xp.where(beside != beside, beside, x)


def _divide(xp: Any, a: Any, b: Any) -> Any:
    return _rounded(xp, a / _as_variable(xp, b, a))


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    return _rounded(xp, xp.power(base, _as_variable(xp, exponent, base)))


def _logarithm(base: float, xp: Any, x: Any) -> Any:
    """A quotient of two logarithms, put on the right side of the nearest whole number."""
    value = _divide(xp, xp.log(x), math.log(base))
    whole = xp.round(value)
    power = _power(xp, base, whole)
    missed = (x == power) | ((x > power) != (value > whole))
    # Adding the gap, where `whole` would do, leaves the slope as it is.
    return value + xp.where(missed & xp.isfinite(value), _flat(whole - value), 0.0)


def _flat(x: Any) -> Any:
    """x, with the slope zero."""
    from jax.lax import stop_gradient

    return stop_gradient(x)


@cache
def _exp_table() -> tuple[np.ndarray, np.ndarray, float, float]:
    """2^(j/128) with its relative rounding error, and ln(2)/128 in two parts."""
    powers = [Decimal(2) ** (Decimal(j) / _TABLE_SIZE) for j in range(_TABLE_SIZE)]
    errors = [power / Decimal(float(power)) - 1 for power in powers]
    step = Decimal(2).ln() / _TABLE_SIZE
    # With so few bits, every multiple that is needed is exact.
    high = math.floor(step * 2**40) / 2**40
    return np.array(powers, float), np.array(errors, float), high, float(step - Decimal(high))


def _exp(xp: Any, x: Any) -> Any:
    """Good to little more than half a unit in the last place (Tang, ACM TOMS 15, 1989).

    XLA's own differs from the C library's for one argument in seven.
    """
    powers, errors, high, low = _exp_table()
    x = xp.clip(x, _LOWEST_EXPONENT, _HIGHEST_EXPONENT)
    n = xp.round(x / (high + low))
    rest = _rounded(xp, x - n * high) - n * low

    # exp(rest) - 1, by Horner's scheme.
    series = 0.0
    for k in range(_EXP_TERMS, 0, -1):
        series = rest * (1 / math.factorial(k) + series)

    twos = xp.floor(n / _TABLE_SIZE)
    place = xp.nan_to_num(n - twos * _TABLE_SIZE).astype(int)
    power = xp.asarray(powers)[place]
    value = _rounded(xp, power + power * (xp.asarray(errors)[place] + series))
    # In two factors, since 2^n alone may be out of range.
    half = xp.floor(twos / 2)
    return _rounded(xp, value * _power(xp, 2.0, half)) * _power(xp, 2.0, twos - half)


_ON_XLA: dict[str, Callable[..., Any]] = {
    "exact_add": lambda xp, a, b: _rounded(xp, a + b),
    "exact_multiply": lambda xp, a, b: _rounded(xp, a * b),
    "exact_divide": _divide,
    "exact_power": _power,
    "exact_exp": _exp,
    "exact_log": lambda xp, x: _rounded(xp, xp.log(x)),
    "log10": partial(_logarithm, 10.0),
    "log2": partial(_logarithm, 2.0),
}
