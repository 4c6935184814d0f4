"""The times at which a field jumps or has a kink, so that no step crosses one."""

from collections.abc import Callable, Iterable

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from multiscale import limits
from multiscale.errors import InputError
from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import TIME
from multiscale.model.scales import needed

# A test is sampled at this many even times, and this near each switch that is known already.
_SAMPLES = 4097
_BESIDE = 1e-14
# A grid with fewer points than this to each turn of the test is made finer, a few times at most.
# A factor that is no whole number keeps a periodic test from hiding behind the grid.
_POINTS_TO_A_TURN, _REFINEMENTS, _FINER = 16, 4, 4.37
# One call on many points costs little more than a call on two, so this beats bisection.
_SECTIONS = 32
# Switches nearer than this, relative to t, are one. A switch before _AT_ZERO is at the start.
_SAME_TIME, _AT_ZERO = 3e-14, 1e-90

Times = NDArray[np.float64]


def time_switches(model: Model, roots: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The switches in `roots` that depend on t and on no state, inner ones first."""
    states = {nodes.symbol(name) for name in model.states}
    kinds: dict[sp.Basic, tuple[bool, bool]] = {}
    found: dict[sp.Basic, list[sp.Expr]] = {}

    def visit(e: sp.Basic) -> None:
        if e in kinds:
            return
        parts = (
            (model.definitions[e.name],) if e.is_Symbol and e.name in model.definitions else e.args
        )
        for part in parts:
            visit(part)
        on_time = e == TIME or any(kinds[part][0] for part in parts)
        on_state = e in states or any(kinds[part][1] for part in parts)
        kinds[e] = on_time, on_state
        own = [e] if isinstance(e, nodes.Switch | sp.Abs) and on_time and not on_state else []
        found[e] = list(dict.fromkeys([*(s for part in parts for s in found[part]), *own]))

    roots = list(roots)
    for expr in (*model.definitions.values(), *roots):
        visit(expr)
    return list(dict.fromkeys(switch for root in roots for switch in found[root]))


def switch_times(model: Model, switches: Iterable[sp.Expr], begin: float, end: float) -> Times:
    """`begin`, the times strictly between at which one of `switches` flips, and `end`."""
    times = np.array([begin, end])
    for switch in switches:
        level = switch.args[0] - (switch.args[1] if len(switch.args) == 2 else 0)
        for function in _functions_of_time(model, level):
            step = np.floor if isinstance(switch, nodes.Floor) else np.sign
            times = np.union1d(times, _flips(function, step, times))
            _check_count(len(times))
    inner = times[1:-1]
    return np.concatenate([[begin], inner[stands_apart(inner, times[:-2], end)], [end]])


def stands_apart(times: Times, before: Times, end: float) -> NDArray[np.bool_]:
    """Times that differ by rounding only are one switch, and one at either end is none."""
    return (
        (times - before > _SAME_TIME * times)
        & (times < end * (1 - _SAME_TIME))
        & (times > _AT_ZERO)
    )


def _functions_of_time(model: Model, level: sp.Expr) -> list[Callable[[Times], Times]]:
    """`level` as a function of t, once for each way in which cells differ in it."""
    parts = [level, *needed(model.definitions, [level]).values()]
    coupled = any(part.has(nodes.Coupling) for part in parts)
    names = {s.name for part in parts for s in part.free_symbols}
    given = {name: value for name, value in constants(model).items() if name in names}
    columns = [value for value in given.values() if np.ndim(value)]

    def in_cell(cell: int) -> Callable[[Times], Times]:
        # A coupling needs every cell, and anything else just the one.
        rows = slice(None) if coupled else slice(cell, cell + 1)
        values = {n: v[rows, None] if np.ndim(v) else v for n, v in given.items()}

        def function(t: Times) -> Times:
            result = np.atleast_2d(Evaluator(model, values | {"t": t})(level) + 0 * t)
            return result[min(cell, len(result) - 1)]

        return function

    if coupled:
        columns = [np.atleast_1d(Evaluator(model, given | {"t": 1.0})(level))]
    cells = np.unique(columns, axis=1, return_index=True)[1] if columns else [0]
    return [in_cell(int(cell)) for cell in cells]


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
        done = (np.nextafter(low, np.inf) >= high) | (high < _AT_ZERO)
        flips.append(high[done])
        _check_count(np.count_nonzero(~done))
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
        _check_count(np.inf)

    # Each round keeps the two sections beside the best point, until no places are left.
    low, high = grid[turns], grid[turns + 2]
    best, each = low, np.arange(len(turns))
    while np.any(high - low > _SECTIONS * np.spacing(np.maximum(high, _AT_ZERO))):
        points = np.linspace(low, high, _SECTIONS + 1, axis=1)
        heights = slopes[turns, None] * function(points.ravel()).reshape(points.shape)
        top = np.argmax(np.nan_to_num(heights, nan=-np.inf), axis=1)
        best = points[each, top]
        low = points[each, np.maximum(top - 1, 0)]
        high = points[each, np.minimum(top + 1, _SECTIONS)]
    return best


def _check_count(count: float) -> None:
    if count > limits.SWITCHES:
        raise InputError(
            f"The model switches too often on this horizon (the limit is {limits.SWITCHES:,}). "
            "Shorten the horizon, or replace the switching by its average."
        )
