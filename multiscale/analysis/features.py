"""Times that resolve the narrow features of a solution, which an even grid would miss.

The solver ends a step on each peak and switch, so a solution is right at any time. But the largest
error is taken over the times that are asked for, and may be reached within a pulse alone.
"""

from collections.abc import Callable

import numpy as np

from multiscale.solvers.integrate import Path
from multiscale.solvers.numeric.levels import levels_along

# The bracket of a crossing is cut into so many parts, so many times, before a secant is drawn.
_PARTS, _ROUNDS = 32, 2
# A level that keeps more than this share of its change within the last bracket has jumped.
_JUMPED = 0.1
# A change of sign by less than this share of a level's size is the error of the solve.
_NOISE = 1e-8
# A feature's width is not known, so it is sampled at these shares of the horizon on each side.
# With 16 to a decade, the top of a bell as wide as its distance is missed by under 1 %.
_DISTANCES = np.geomspace(1e-10, 10**-1.5, 137)
# The features that are sampled, times the states of the model, and the bounds on their number.
_BUDGET, _FEWEST, _MOST = 4096, 4, 128
# Two stops are on one feature if they are nearer than this share of the horizon. The gap between
# them, and one as long on each side, are sampled at these shares of it.
_CLOSE = 0.03
_ACROSS = np.linspace(-1, 2, 48)


def around_crossings(solve: Callable[[np.ndarray], Path], grid: np.ndarray) -> np.ndarray:
    """Times that crowd from both sides to where a level changes its sign on the sorted `grid`."""

    def levels(path: Path) -> np.ndarray:
        return levels_along(path.model, path.times, path.states)

    path = solve(grid)
    values = levels(path)
    values = np.where(np.isfinite(values), values, np.nan)
    sizes = np.nan_to_num(np.abs(values)).max(axis=1, keepdims=True)
    changes = np.abs(np.diff(values))
    crosses = np.diff(values > 0) & (changes > _NOISE * sizes)
    # In the order of time, so that thinning leaves some everywhere.
    places, rows = _thinned(np.argwhere(crosses.T), path.model.size).T
    if not len(rows):
        return np.empty(0)

    each = np.arange(len(rows))
    early, late = grid[places], grid[places + 1]
    for _ in range(_ROUNDS):
        cuts = np.linspace(early, late, _PARTS + 1, axis=1)
        times = np.unique(cuts)
        at_cuts = levels(solve(times))[rows[:, None], np.searchsorted(times, cuts)]
        part = np.diff(at_cuts > 0).argmax(axis=1)
        early, late = cuts[each, part], cuts[each, part + 1]
        before, after = at_cuts[each, part], at_cuts[each, part + 1]

    # A jump is that of an event or of a switch, which has times of its own.
    is_smooth = np.abs(after - before) < _JUMPED * changes[rows, places]
    with np.errstate(all="ignore"):
        share = np.clip(np.nan_to_num(before / (before - after)), 0, 1)
    middles = np.unique((early + share * (late - early))[is_smooth])
    return (middles[:, None] + grid[-1] * np.append(-_DISTANCES, _DISTANCES)).ravel()


def across_stops(stops: np.ndarray, end: float, states: int) -> np.ndarray:
    """Times between and beside the sorted `stops` that lie close together, as a pulse's do."""
    gaps = np.diff(stops)
    close = _thinned(np.flatnonzero(gaps < _CLOSE * end), states)
    return (stops[close, None] + gaps[close, None] * _ACROSS).ravel()


def _thinned(features: np.ndarray, states: int) -> np.ndarray:
    """As many as a model of so many states can afford, evenly chosen."""
    most = min(max(_BUDGET // states, _FEWEST), _MOST)
    if len(features) <= most:
        return features
    return features[np.linspace(0, len(features) - 1, most).astype(int)]
