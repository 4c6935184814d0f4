"""Refusing what is no count or no rate."""

import math
import numbers
from contextlib import suppress
from typing import Any

from multiscale import InputError


def count(name: str, value: Any, most: int, purpose: str = "") -> int:
    if not (isinstance(value, numbers.Real) and float(value).is_integer() and float(value) >= 0):
        raise InputError(f"{name} must be a whole number from 0 up, not {value!r}.")
    if float(value) > most:
        raise InputError(
            f"{name} is {float(value):g}, and the limit{purpose} is {most:,}. For a large "
            "population, use multiscale simulate --stochastic."
        )
    return int(float(value))


def positive(name: str, value: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 < value < math.inf:
            return float(value)
    raise InputError(f"{name} must be a positive number, not {value!r}.")
