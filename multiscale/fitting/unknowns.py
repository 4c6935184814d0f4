"""The free values of a fit, in the coordinates in which it is solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiscale.errors import InputError, suggest
from multiscale.model.evaluate import constants
from multiscale.model.model import Model
from multiscale.model.reading import read_names, read_number
from multiscale.solvers.start import start_of

_SEARCHED, _ALLOWED = np.log(1e3), np.log(1e12)


@dataclass(frozen=True)
class Unknowns:
    """A coordinate is the logarithm of a positive value, and else the value over its `unit`."""

    names: tuple[str, ...]
    logarithmic: np.ndarray
    unit: np.ndarray
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self.logarithmic, np.exp(points), points * self.unit)

    def spread(self, shares: np.ndarray) -> np.ndarray:
        """Points within the bounds, and within a factor of 1,000 of the guess."""
        low = np.maximum(self.low, self.guess - _SEARCHED)
        return low + shares * (np.minimum(self.high, self.guess + _SEARCHED) - low)


def _coordinate(name: str, value: float, limits: Any) -> tuple[bool, float, float, float, float]:
    if limits is None:
        if value <= 0:
            raise InputError(
                f"{name} is {value:g}, and a free value stays positive unless it has bounds. "
                "Give it a positive first guess, or bounds."
            )
        return True, 1.0, np.log(value), np.log(value) - _ALLOWED, np.log(value) + _ALLOWED
    if not isinstance(limits, Sequence) or len(limits) != 2:
        raise InputError(f"The bounds of {name} must be (low, high), not {limits!r}.")
    low, high = (read_number(limit, f"bounds of {name}") for limit in limits)
    if not low < high:
        raise InputError(f"The bounds of {name} are {low:g} and {high:g}. Put the lower first.")
    value = min(max(value, low), high)
    if low > 0:
        return True, 1.0, np.log(value), np.log(low), np.log(high)
    unit = abs(value) or (high - low) / 10
    return False, unit, value / unit, low / unit, high / unit


def read_unknowns(model: Model, free: Any, bounds: Mapping[str, Any]) -> Unknowns:
    names = read_names(free, "free")
    if not names:
        raise InputError("Name the values to fit, as in --free beta,gamma.")
    for name in bounds:
        if name not in names:
            raise InputError(f"'{name}' has bounds and is not free. {suggest(name, names)}")
    given = constants(model) | start_of(model)
    rows = []
    for name in names:
        if name not in given:
            raise InputError(f"free: '{name}' is no parameter or start. {suggest(name, given)}")
        if np.ptp(given[name]):
            raise InputError(f"free: '{name}' differs by cell. Fit a factor that multiplies it.")
        rows.append(_coordinate(name, float(np.mean(given[name])), bounds.get(name)))
    return Unknowns(names, *map(np.array, zip(*rows, strict=True)))
