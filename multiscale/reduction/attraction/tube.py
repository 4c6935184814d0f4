"""A box round each stretch between two samples of a path."""

from collections.abc import Collection, Mapping

import numpy as np

from multiscale.solvers.arithmetic.intervals import Interval
from multiscale.solvers.numeric.form import Values

# By name, t among them. The ends have the stretches as their last axis.
Box = dict[str, Interval]

# The solver's error in a sample, as a share of its value and as a share of its state's size.
_RELATIVE_ERROR = 1e-9
_ABSOLUTE_ERROR = 1e-12
# A parabola is no guide to a stretch whose cubic term is over this share of its lower terms.
_UNRESOLVED = 0.5
# A cubic term below this share of the state's size is passed over, as near an inflection at rest.
_NEGLIGIBLE = 1e-5


def tube(times: np.ndarray, states: Values, padded: Collection[str]) -> Box:
    """The hull of the two ends of each stretch. A `padded` state gets room to bend in between.

    That room is at least four times the bulge of a parabola through three samples. Where the
    samples do not resolve one of those states, they all are unbounded.
    """
    lengths = np.diff(times)
    pads = {name: _pad(lengths, states[name]) for name in padded}
    unresolved = np.zeros(len(lengths), bool)
    for pad in pads.values():
        by_cell = np.atleast_2d(pad)
        unresolved |= np.isinf(by_cell).any(axis=0)

    box = {"t": Interval(times[:-1], times[1:])}
    for name, values in states.items():
        margin = np.where(unresolved, np.inf, pads[name]) if name in pads else 0.0
        left = values[..., :-1]
        right = values[..., 1:]
        low = np.minimum(left, right) - margin
        high = np.maximum(left, right) + margin
        box[name] = Interval(low, high)
    return box


def _pad(lengths: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far a state may leave the hull of each stretch: (..., samples) to (..., stretches).

    Two parabolas pass through the ends of a stretch: one through the sample before it, and one
    through the sample after. They differ by the cubic term, which tells whether either is any good.
    """
    if len(lengths) < 2:
        return np.full(values[..., 1:].shape, np.inf)
    size = np.abs(values).max(axis=-1, keepdims=True)
    change = np.diff(values)
    second_differences = np.diff(change / lengths) / (lengths[:-1] + lengths[1:])

    # The first and the last stretch have one parabola, which serves twice.
    first = second_differences[..., :1]
    last = second_differences[..., -1:]
    before = np.concatenate([first, second_differences], axis=-1) * lengths**2
    after = np.concatenate([second_differences, last], axis=-1) * lengths**2

    cubic_term = np.abs(before - after)
    quadratic_term = np.minimum(np.abs(before), np.abs(after))
    lower_terms = np.maximum(np.abs(change), quadratic_term)
    resolved = cubic_term <= _UNRESOLVED * lower_terms + _NEGLIGIBLE * size

    # A parabola bulges by a quarter of its quadratic term.
    four_bulges = np.maximum(np.abs(before), np.abs(after))
    error = _RELATIVE_ERROR * np.abs(values[..., 1:]) + _ABSOLUTE_ERROR * size
    return np.where(resolved, four_bulges + error, np.inf)


def merged(box: Box, stretches: np.ndarray, firsts: np.ndarray) -> Box:
    """Hulls of groups of the `stretches`. A group begins at each of the places `firsts`."""
    # A slice spares a copy of every cell.
    takes_all = len(stretches) == len(box["t"].low)
    chosen = slice(None) if takes_all else stretches

    hulls = {}
    for name, ends in box.items():
        low = np.minimum.reduceat(ends.low[..., chosen], firsts, axis=-1)
        high = np.maximum.reduceat(ends.high[..., chosen], firsts, axis=-1)
        hulls[name] = Interval(low, high)
    return hulls


def taken(box: Mapping[str, Interval], index: int | slice | np.ndarray) -> Box:
    """The boxes of some stretches."""
    return {name: ends[..., index] for name, ends in box.items()}


def middle_and_radius(ends: Interval) -> tuple[np.ndarray, np.ndarray]:
    middle = (ends.high + ends.low) / 2
    radius = (ends.high - ends.low) / 2
    return np.asarray(middle), np.asarray(radius)
