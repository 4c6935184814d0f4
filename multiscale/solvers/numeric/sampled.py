"""Switches in time whose test reads other cells through a coupling. These are found by sampling."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from multiscale import limits
from multiscale.errors import InputError
from multiscale.model.evaluate import Evaluator, beside_times
from multiscale.model.model import Model
from multiscale.solvers.numeric.curves import AT_ZERO, Times

# A test is sampled at this many even times, and this near each switch that is known already.
_SAMPLES = 4097
_BESIDE = 1e-14
# A grid with fewer points than this to each turn of the test is made finer, a few times at most.
# A factor that is no whole number keeps a periodic test from hiding behind the grid.
_POINTS_TO_A_TURN, _REFINEMENTS, _FINER = 16, 4, 4.37
# One call on many points costs little more than a call on two, so this beats bisection.
_SECTIONS = 32


def sampled_flips(
    model: Model, given: dict[str, Any], level: sp.Expr, side: np.ufunc, known: Times
) -> Times:
    """Where side(level) changes in any cell. `known` has both ends, and the inner switches."""
    at_one_time = Evaluator(model, given | {"t": 1.0})(level)
    found = []
    for cell in np.unique(at_one_time, return_index=True)[1]:

        def function(t: Times, cell: int = cell) -> Times:
            values = Evaluator(model, beside_times(given) | {"t": t}).exactly(level)
            result = np.atleast_2d(values + 0 * t)
            return result[min(cell, len(result) - 1)]

        found.append(_flips(function, side, known))
    return np.concatenate(found)


def _flips(
    function: Callable[[Times], Times], step: Callable[[Times], Times], known: Times
) -> Times:
    """Where step(function(t)) changes, to the last place.

    Each interval whose ends differ is cut into sections, again and again, until its ends are
    neighbouring numbers.
    """
    beside = [known, known[1:] * (1 - _BESIDE), known[:-1] * (1 + _BESIDE)]
    grid = np.unique(np.concatenate([np.linspace(known[0], known[-1], _SAMPLES), *beside]))
    # Shape (intervals, points in each).
    points = np.union1d(grid, _turning_points(function, grid))[None]
    flips = []
    while points.size:
        sides = np.nan_to_num(step(function(points.ravel()))).reshape(points.shape)
        changes = sides[:, :-1] != sides[:, 1:]
        low, high = points[:, :-1][changes], points[:, 1:][changes]
        done = (np.nextafter(low, np.inf) >= high) | (high < AT_ZERO)
        flips.append(high[done])
        check_count(len(low[~done]))
        points = np.linspace(low[~done], high[~done], _SECTIONS + 1, axis=1)
    return np.concatenate(flips)


def _turning_points(function: Callable[[Times], Times], grid: Times) -> Times:
    """The local extrema. A short pulse such as sin(t) > 0.9999 holds one, if no grid point."""
    for _ in range(_REFINEMENTS):
        slopes = np.sign(np.diff(function(grid)))
        turns = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
        if len(turns) < len(grid) / _POINTS_TO_A_TURN:
            break
        grid = np.union1d(grid, np.linspace(grid[0], grid[-1], int(_FINER * len(grid))))
    else:
        check_count(np.inf)

    # Each round keeps the two sections beside the best point, until no places are left.
    low, high = grid[turns], grid[turns + 2]
    best, each = low, np.arange(len(turns))
    while np.any(high - low > _SECTIONS * np.spacing(np.maximum(high, AT_ZERO))):
        points = np.linspace(low, high, _SECTIONS + 1, axis=1)
        heights = slopes[turns, None] * function(points.ravel()).reshape(points.shape)
        top = np.argmax(np.nan_to_num(heights, nan=-np.inf), axis=1)
        best = points[each, top]
        low = points[each, np.maximum(top - 1, 0)]
        high = points[each, np.minimum(top + 1, _SECTIONS)]
    return best


def check_count(count: float) -> None:
    if count > limits.SWITCHES:
        raise InputError(
            f"The model switches too often on this horizon (the limit is {limits.SWITCHES:,}). "
            "Shorten the horizon, or replace the switching by its average."
        )
