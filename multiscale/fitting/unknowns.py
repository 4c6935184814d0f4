"""The free values of a fit, in the coordinates in which it is solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.model.checks import names_in
from multiscale.model.evaluate import constants
from multiscale.model.model import Model, horizon_of
from multiscale.model.nodes import TIME, Comparison
from multiscale.model.reading import read_names, read_number
from multiscale.model.scales import needed
from multiscale.solvers.start import start_of

# First guesses are spread within a factor of 1,000 of the user's.
_SEARCHED = np.log(1e3)
# A value with no bounds stays within this of its guess, so that no step overflows.
_ALLOWED = np.log(1e12)


class _Coordinate(NamedTuple):
    """One unknown. `Unknowns` has the same fields, as arrays."""

    logarithmic: bool
    unit: float
    guess: float
    low: float
    high: float
    zero: float = 0.0


@dataclass(frozen=True)
class Unknowns:
    """A coordinate is the logarithm of a positive value, and else the value over its `unit`.

    A time on an axis that begins far from 0 is counted from its `zero`, which is else 0.
    """

    names: tuple[str, ...]
    logarithmic: np.ndarray
    unit: np.ndarray
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    zero: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self.logarithmic, np.exp(points), self.zero + points * self.unit)

    def spread(self, shares: np.ndarray) -> np.ndarray:
        """Points within the bounds, and within a factor of 1,000 of the guess."""
        low = np.maximum(self.low, self.guess - _SEARCHED)
        high = np.minimum(self.high, self.guess + _SEARCHED)
        return low + shares * (high - low)


def _bounds(name: str, limits: Any) -> tuple[float, float]:
    if not isinstance(limits, Sequence) or len(limits) != 2:
        raise InputError(f"The bounds of {name} must be (low, high), not {limits!r}.")
    low, high = (read_number(limit, f"bounds of {name}") for limit in limits)
    if not low < high:
        raise InputError(f"The bounds of {name} are {low:g} and {high:g}. Put the lower first.")
    return low, high


def _coordinate(name: str, value: float, limits: Any) -> _Coordinate:
    """It is a logarithm unless the bounds allow zero or less."""
    if limits is None:
        if value <= 0:
            raise InputError(
                f"{name} is {value:g}, and a free value stays positive unless it has bounds. "
                "Give it a positive first guess, or bounds."
            )
        guess = np.log(value)
        return _Coordinate(True, 1.0, guess, guess - _ALLOWED, guess + _ALLOWED)

    low, high = _bounds(name, limits)
    value = min(max(value, low), high)
    if low > 0:
        return _Coordinate(True, 1.0, np.log(value), np.log(low), np.log(high))
    unit = abs(value) or (high - low) / 10
    return _Coordinate(False, unit, value / unit, low / unit, high / unit)


def _times_in(model: Model) -> set[str]:
    """The names that stand for a time: in the times of an event, or beside t in a sum or a test."""
    sections = (model.derivatives, model.constraints, model.definitions)
    formulas = [expr for section in sections for expr in section.values()]
    times = []
    for event in model.events:
        times += [expr for key, expr in event.timing() if key in ("at", "until")]
        formulas += [expr for _, expr in event.formulas()]
    for part in (part for expr in formulas for part in expr.atoms(sp.Add, Comparison)):
        if any(term.as_coeff_Mul()[1] == TIME for term in part.args):
            times += part.args
    times += needed(model.definitions, times).values()
    return {name for expr in times for name in names_in(expr)}


def _time_coordinate(name: str, value: float, limits: Any, model: Model) -> _Coordinate:
    """In units of the span of the data. Without bounds, it stays within one span of them."""
    begin = model.begin
    span = horizon_of(model)
    low, high = (begin - span, begin + 2 * span) if limits is None else _bounds(name, limits)
    value = min(max(value, low), high)

    def coordinate(time: float) -> float:
        return (time - begin) / span

    return _Coordinate(False, span, coordinate(value), coordinate(low), coordinate(high), begin)


def read_unknowns(model: Model, free: Any, bounds: Mapping[str, Any]) -> Unknowns:
    """The model's horizon is the last time of the data."""
    names = read_names(free, "free")
    if not names:
        raise InputError("Name the values to fit, as in --free beta,gamma.")
    for name in bounds:
        if name not in names:
            raise InputError(f"'{name}' has bounds and is not free. {suggest(name, names)}")

    given = constants(model) | start_of(model)
    times = _times_in(model) if model.begin else set()
    rows = []
    for name in names:
        if name not in given:
            raise InputError(f"free: '{name}' is no parameter or start. {suggest(name, given)}")
        if np.ptp(given[name]):
            raise InputError(f"free: '{name}' differs by cell. Fit a factor that multiplies it.")
        value = float(np.mean(given[name]))
        # A lag such as the 2 in t0 + 2 is no date.
        if name in times and abs(value - model.begin) <= min(2 * horizon_of(model), abs(value)):
            rows.append(_time_coordinate(name, value, bounds.get(name), model))
        else:
            rows.append(_coordinate(name, value, bounds.get(name)))
    return Unknowns(names, *map(np.array, zip(*rows, strict=True)))
