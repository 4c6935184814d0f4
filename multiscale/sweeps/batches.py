"""From a design to what a driver takes. Values by name have the runs as their last axis."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import sympy as sp

from multiscale.model import checks, nodes
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.model import Model, cell_symbols
from multiscale.model.scales import inlined_definitions, needed
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.drivers.batch import Atol, Batch
from multiscale.solvers.integrate import SHORTEST_SPAN
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.pulses import Pulse
from multiscale.solvers.numeric.switches import stands_apart, stops_of_runs
from multiscale.sweeps.designs import Design


def count(design: Design) -> int:
    return len(next(iter(design.values())))


def rows_of(values: Values, runs: np.ndarray) -> Values:
    return {name: array[..., runs] for name, array in values.items()}


def constants_of(model: Model, design: Design) -> Values:
    """A parameter is a number or (runs,). A column is (cells, 1) or (cells, runs)."""
    given = beside_times(constants(model))
    for name in given.keys() & design.keys():
        given[name] = np.broadcast_to(design[name], (*np.shape(given[name])[:1], count(design)))
    return given | {"t": np.zeros(count(design))}


def distinct(model: Model, design: Design, roots: Iterable[sp.Expr]) -> tuple[Design, np.ndarray]:
    """The distinct rows of the columns that `roots` depend on, and which is that of each run."""
    roots = list(roots)
    roots += needed(model.definitions, roots).values()
    used = {name for expr in roots for name in checks.names_in(expr)}
    names = [name for name in design if name in used or model.origin]
    if not names:
        return {}, np.zeros(count(design), int)
    # Sorting rows is slow, and one column without repeats shows that none is needed.
    if any(len(np.unique(design[name])) == count(design) for name in names):
        return {name: design[name] for name in names}, np.arange(count(design))
    rows, index = np.unique([design[name] for name in names], axis=1, return_inverse=True)
    return dict(zip(names, rows, strict=True)), index


def _linear_switches(form: NumericalForm, design: Design, end: float) -> np.ndarray | None:
    """The stops of all runs at once, if every test is linear in t."""
    model = form.model
    # With a `begin`, t is rounded, and the time of a flip has to be searched for.
    if model.begin or any(isinstance(switch, Pulse) for switch in form.system.time_switches):
        return None
    evaluate = Evaluator(model, constants_of(model, design))
    written = inlined_definitions(model)
    found = [np.zeros(count(design)), np.full(count(design), end)]
    for switch in form.system.time_switches:
        level = (switch.args[0] - sum(switch.args[1:])).xreplace(written)
        slope = along(level, {nodes.TIME: 1})
        curved = slope.has(nodes.TIME) or level.has(nodes.Switch) or isinstance(switch, nodes.Floor)
        if curved or nodes.varies_by_cell(level, cell_symbols(model)):
            return None
        time = np.broadcast_to(evaluate(-level / slope), count(design))
        found.append(np.where((time > 0) & (time < end), time, end))

    # A stop that is one with the last is moved to the end, which fills the row.
    stops = np.sort(np.column_stack(found))
    stops[:, 1:][~stands_apart(stops[:, 1:], stops[:, :-1], end)] = end
    return np.sort(stops)


def _stops(
    form: NumericalForm, design: Design, start: Values, end: float, alike: bool
) -> np.ndarray:
    model, switches = form.model, form.system.time_switches
    if not switches:
        return np.broadcast_to([0.0, end], (count(design), 2))
    if (stops := _linear_switches(form, design, end)) is not None:
        return stops
    given = constants_of(model, design) | {name: start[name] for name in form.system.clocks}
    return stops_of_runs(model, switches, given, 0.0, end, alike)


def deeper(batch: Batch, depth: float) -> Batch:
    """With the default absolute tolerance of each state that keeps its sign times `depth`."""
    return replace(batch, settings=batch.settings._replace(share=batch.settings.share * depth))


def batch_of(
    form: NumericalForm,
    design: Design,
    start: Values,
    times: np.ndarray,
    rtol: float,
    atol: Atol,
    max_steps: int,
    alike: bool = False,
) -> Batch:
    """The runs are `alike` if they differ from the first by a nudge only, for a derivative."""
    system, given = form.system, constants_of(form.model, design)
    end = max(times[-1], SHORTEST_SPAN)

    def side_by_side(values: Values, names: Iterable[str]) -> np.ndarray:
        columns = [np.broadcast_to(values[name], count(design)) for name in names]
        return np.array(columns).reshape(-1, count(design)).T

    runs = (
        side_by_side(given, system.parameters),
        tuple(given[name].T for name in system.columns),
        State(side_by_side(start, system.shared), [start[name].T for name in system.cells]),
        _stops(form, design, start, end, alike),
    )
    return Batch.of(system, runs, times, rtol, atol, max_steps)
