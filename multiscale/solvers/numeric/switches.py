"""The times that no step may cross: where a field jumps, has a kink, or has a narrow pulse."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from multiscale.model import nodes, traits
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.solvers.numeric.curves import AT_ZERO, Curve, Formula, Marks, Times, joined
from multiscale.solvers.numeric.pulses import Kind, Pulse, kind_of, pulse_stops, watched
from multiscale.solvers.numeric.sampled import check_count, sampled_flips

# Switches nearer than this, relative to t, are one.
_SAME_TIME = 3e-14


def _kinds(model: Model) -> traits.Trait[Kind]:
    def make() -> traits.Trait[Kind]:
        states = frozenset(map(nodes.symbol, model.states))
        return traits.Trait(model.definitions, partial(kind_of, frozenset([nodes.TIME]), states))

    return remembered(model, "kinds in time", make)


def has_constant_rate(model: Model, name: str) -> bool:
    if name not in model.derivatives:
        return False
    kind = _kinds(model)(model.derivatives[name])
    return not (kind.on_time or kind.on_state)


def _kinds_with_clocks(model: Model, clocks: Collection[str]) -> traits.Trait[Kind]:
    if not clocks:
        return _kinds(model)
    running = (nodes.symbol(name) for name in clocks if model.derivatives[name] != 0)
    others = (nodes.symbol(name) for name in model.states if name not in clocks)
    rule = partial(kind_of, frozenset([nodes.TIME, *running]), frozenset(others))
    return traits.Trait(model.definitions, rule)


def time_switches(
    model: Model, roots: Iterable[sp.Expr], clocks: Collection[str] = ()
) -> list[sp.Expr]:
    """The switches in `roots` that depend on t and on no state, inner ones first.

    Among them is a Pulse for each smooth part that may be narrow. That may also read the
    `clocks`: states whose rate is constant, and whose course is therefore known beforehand.
    """
    kind = _kinds_with_clocks(model, clocks)
    found: list[sp.Expr] = []
    seen = set()
    # An expression is met a second time when its parts are done.
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        expr, parts_done = pending.pop()
        expr = traits.meaning(model.definitions, expr)
        if parts_done:
            if isinstance(expr, nodes.Switch | sp.Abs) and _kinds(model)(expr).is_forcing:
                found.append(expr)
            else:
                found += watched(model.definitions, kind, expr)
        elif expr not in seen and kind(expr).on_time:
            seen.add(expr)
            pending += [(expr, True), *((arg, False) for arg in reversed(expr.args))]
    return list(dict.fromkeys(found))


def switch_times(
    model: Model,
    switches: Iterable[sp.Expr],
    begin: float,
    end: float,
    clocks: Mapping[str, Any] | None = None,
) -> Times:
    """`begin`, the stops that `switches` ask for strictly between, and `end`.

    `clocks` has their values at `begin`. Without it, the pulses that read one get no stops.
    """
    if clocks is None:
        switches = [switch for switch in switches if not _kinds(model)(switch).on_state]
    given = beside_times(constants(model) | dict(clocks or {})) | {"t": np.zeros(1)}
    return stops_of_runs(model, switches, given, begin, end)[0]


def stops_of_runs(
    model: Model,
    switches: Iterable[sp.Expr],
    given: Mapping[str, Any],
    begin: float,
    end: float,
    alike: bool = False,
) -> Times:
    """`switch_times` for many runs at once, as (runs, stops). `end` repeats to fill a row.

    Parameters
    ----------
    given : mapping
        The parameters, the columns and the clocks at `begin`, which broadcast to (cells, runs),
        and t as zeros of the shape (runs,).
    alike : bool
        Whether the runs differ by a nudge only, for the sake of a derivative. All then get the
        first run's stops for the pulses, moved along with those. Their own would come and go.
    """
    begin, end = float(begin), float(end)
    runs = len(given["t"])
    evaluate = Evaluator(model, given)
    # A Formula counts each clock from t = 0.
    for name in given.keys() & model.derivatives.keys():
        evaluate.known[nodes.symbol(name)] = given[name] - begin * evaluate(model.derivatives[name])

    # Marks of the row -1 are for every run.
    flips: list[Marks] = []
    pulses: list[Marks] = []
    carried = [np.empty((runs, 0))]
    for switch in switches:
        if _kinds(model)(switch).coupled:
            flips += _coupled_flips(model, switch, given, joined(flips), begin, end)
            continue
        formula = remembered(model, ("curve", switch), partial(Formula, model, switch.args, switch))
        table, index = formula.rows(evaluate)
        if isinstance(switch, Pulse) and alike:
            index = np.broadcast_to(index, (len(index), runs))
            carried.append(_carried_stops(formula, table, index, begin, end))
        elif isinstance(switch, Pulse):
            pulses.append(_by_run(formula.search(table, begin, end, pulse_stops), index))
        else:
            found = formula.search(table, begin, end, partial(Curve.flips, side=_side(switch)))
            flips.append(_by_run(found, index))

    flipped, pulsed = joined(flips), joined(pulses)
    distinct = runs if alike or (flipped.row >= 0).any() or (pulsed.row >= 0).any() else 1
    at_flips = _table(flipped, distinct, end)
    if alike:
        at_pulses = _new_in_first_run(np.hstack(carried), np.append(at_flips[0], [begin, end]))
    else:
        at_pulses = _table(pulsed, distinct, end)
    stops = _merged(at_flips, at_pulses, begin, end)
    check_count(stops.shape[1])
    return np.repeat(stops, runs // distinct, axis=0)


def stands_apart(times: Times, before: Times, end: float) -> NDArray[np.bool_]:
    """Times that differ by rounding only are one switch, and one at either end is none."""
    return (
        (times - before > _SAME_TIME * times) & (times < end * (1 - _SAME_TIME)) & (times > AT_ZERO)
    )


def _side(switch: sp.Expr) -> np.ufunc:
    return np.floor if isinstance(switch, nodes.Floor) else np.sign


def _by_run(marks: Marks, index: NDArray[np.intp]) -> Marks:
    """Marks by the row of a table as marks by run. `index` has the row of each cell in each run."""
    runs = index.shape[1]
    if not len(marks.t):
        return marks
    if (index == index[:, :1]).all():
        times = np.unique(marks.t[np.isin(marks.row, index[:, 0])])
        return Marks(np.full(len(times), -1), times)
    row, run = np.divmod(np.unique(index * runs + np.arange(runs)), runs)
    first = np.searchsorted(marks.row, row)
    counts = np.searchsorted(marks.row, row, "right") - first
    chosen = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    return Marks(np.repeat(run, counts), marks.t[chosen])


def _carried_stops(
    formula: Formula, table: np.ndarray, index: NDArray[np.intp], begin: float, end: float
) -> Times:
    """The first run's stops for a pulse, as (runs, stops), moved as the pulse is in each run."""
    by_cell = np.unique(index, axis=0)
    own = table[:, by_cell[:, 0]]
    marks = formula.search(own, begin, end, pulse_stops)
    changes = table[:, by_cell[marks.row]] - own[:, marks.row, None]
    return marks.t + formula.curve.shifts(own, marks, changes).T


def _new_in_first_run(stops: Times, taken: Times) -> Times:
    """Stops that are one in the first run must not come apart in the others."""
    times, first = np.unique(stops[0], return_index=True)
    return stops[:, first[~np.isin(times, taken)]]


def _coupled_flips(
    model: Model, switch: sp.Expr, given: Mapping[str, Any], known: Marks, begin: float, end: float
) -> list[Marks]:
    level = switch.args[0] - sum(switch.args[1:])
    used = {s.name for s in traits.Trait(model.definitions, traits.symbols)(level)} - {"t"}
    swept = any(np.shape(given[name])[-1:] > (1,) for name in used)
    found = []
    for run in range(len(given["t"])) if swept else [-1]:
        own = {name: _of_run(given[name], run) for name in used}
        inner = known.t[(known.row == -1) | ((known.row == run) & swept)]
        times = sampled_flips(model, own, level, _side(switch), np.union1d([begin, end], inner))
        found.append(Marks(np.full(len(times), run), times))
    return found


def _of_run(values: Any, run: int) -> Any:
    return values[..., min(run, values.shape[-1] - 1)] if np.ndim(values) else values


def _table(marks: Marks, runs: int, end: float) -> Times:
    """Sorted marks as (runs, times), in no order, with `end` where a run has fewer."""
    shared, own = marks.t[marks.row < 0], marks.take(marks.row >= 0)
    place = np.arange(len(own.t)) - np.searchsorted(own.row, own.row)
    check_count(len(shared) + place.max(initial=0))
    table = np.full((runs, place.max(initial=-1) + 1), end)
    table[own.row, place] = own.t
    return np.hstack([np.tile(shared, (runs, 1)), table])


def _merged(flips: Times, pulses: Times, begin: float, end: float) -> Times:
    """Rows from `begin` to `end`. Of a flip and a stop for a pulse that are one, the flip stays."""
    ends = np.tile([begin, end], (len(flips), 1))
    times = np.clip(np.hstack([ends, flips, pulses]), begin, end)
    order = np.argsort(times, axis=1, kind="stable")
    stops = np.take_along_axis(times, order, axis=1)

    crowded = np.diff(stops, axis=1, append=np.inf) <= _SAME_TIME * stops
    stops[crowded & (order >= 2 + flips.shape[1])] = end
    stops.sort(axis=1)
    stops[:, 1:][~stands_apart(stops[:, 1:], stops[:, :-1], end)] = end
    stops.sort(axis=1)
    return stops[:, : 1 + max(1, np.count_nonzero(stops < end, axis=1).max())]
