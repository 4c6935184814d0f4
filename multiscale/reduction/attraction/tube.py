"""A box round each stretch between two samples of a path."""

from collections.abc import Collection, Mapping

import numpy as np

from multiscale.solvers.arithmetic.intervals import Interval
from multiscale.solvers.numeric.form import Values

# By name, t among them. The ends have the stretches as their last axis.
Box = dict[str, Interval]

# A sample may be off by these shares of its value and of its state's size.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-9, 1e-12
# The samples do not resolve a stretch whose cubic term is over this share of its lower terms,
# unless it is below the second share of the state's size.
_UNRESOLVED, _NEGLIGIBLE = 0.5, 1e-5


def tube(times: np.ndarray, states: Values, padded: Collection[str]) -> Box:
    """The hull of the two ends of each stretch. A `padded` state gets room to bend in between.

    That room is at least four times the bulge of a parabola through three samples. Where the
    samples do not resolve one of those states, they all are unbounded.
    """
    box = {"t": Interval(times[:-1], times[1:])}
    lengths = np.diff(times)
    pads = {name: _pad(lengths, states[name]) for name in padded}
    unresolved = np.zeros(len(lengths), bool)
    for pad in pads.values():
        unresolved |= np.isinf(np.atleast_2d(pad)).any(axis=0)

    for name, values in states.items():
        left, right = values[..., :-1], values[..., 1:]
        room = np.where(unresolved, np.inf, pads[name]) if name in pads else 0.0
        box[name] = Interval(np.minimum(left, right) - room, np.maximum(left, right) + room)
    return box


def _pad(lengths: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(lengths) < 2:
        return np.full(values[..., 1:].shape, np.inf)
    size = np.abs(values).max(axis=-1, keepdims=True)
    change = np.diff(values)
    bends = np.diff(change / lengths) / (lengths[:-1] + lengths[1:])

    # The quadratic term of each stretch, from the sample before it and from the one after.
    before = np.concatenate([bends[..., :1], bends], axis=-1) * lengths**2
    after = np.concatenate([bends, bends[..., -1:]], axis=-1) * lengths**2
    lower_terms = np.maximum(np.abs(change), np.minimum(np.abs(before), np.abs(after)))
    resolved = np.abs(before - after) <= _UNRESOLVED * lower_terms + _NEGLIGIBLE * size

    error = _RELATIVE_ERROR * np.abs(values[..., 1:]) + _ABSOLUTE_ERROR * size
    return np.where(resolved, np.maximum(np.abs(before), np.abs(after)) + error, np.inf)


def merged(box: Box, stretches: np.ndarray, firsts: np.ndarray) -> Box:
    """Hulls of groups of the `stretches`. A group begins at each of the places `firsts`."""
    chosen = slice(None) if len(stretches) == len(box["t"].low) else stretches
    return {
        name: Interval(
            np.minimum.reduceat(ends.low[..., chosen], firsts, axis=-1),
            np.maximum.reduceat(ends.high[..., chosen], firsts, axis=-1),
        )
        for name, ends in box.items()
    }


def taken(box: Mapping[str, Interval], index: int | slice | np.ndarray) -> Box:
    return {name: ends[..., index] for name, ends in box.items()}


def middle_and_radius(ends: Interval) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray((ends.high + ends.low) / 2), np.asarray((ends.high - ends.low) / 2)
