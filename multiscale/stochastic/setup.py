"""What a stochastic run needs of a model: flows alone, whole counts, and rates that hold still."""

import numpy as np

from multiscale.errors import InputError
from multiscale.model import nodes
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.model import Model
from multiscale.model.scales import inlined_definitions
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import start_of
from multiscale.stochastic.driver import Stops

MAX_COUNT = 1e15


def check_flows(model: Model) -> None:
    written = [*(name for name, rate in model.equations.items() if rate != 0), *model.constraints]
    if written or not model.flows:
        raise InputError(
            f"'{model.name}' has an equation for {next(iter(written or model.states))}, which does "
            "not say what events there are. Write the whole model as [[flows]]."
        )


def whole_starts(model: Model, runs: range, seed: int, draw: bool) -> Values:
    """(runs,) or (runs, cells). With `draw`, each run rounds the fractions at random.

    That is by systematic sampling, which keeps each mean, and a whole total over the cells.
    """
    starts = {}
    for number, (name, value) in enumerate(start_of(model).items()):
        whole = np.round(value)
        exact = np.isclose(value, whole, rtol=1e-14, atol=1e-9).all()
        if not (np.all((whole >= 0) & (value > -1e-9) & (value < MAX_COUNT)) and (exact or draw)):
            raise InputError(
                f"[initial] {name}: a count is a whole number from 0 to {MAX_COUNT:g}. Give one, "
                "or let each run round fractions at random with --draw-start (draw_start=True)."
            )
        if exact:
            starts[name] = np.broadcast_to(whole, (len(runs), *np.shape(value)))
            continue
        offsets = np.array([[np.random.default_rng([seed, number, run]).random()] for run in runs])
        counts = np.diff(np.floor(np.round(np.cumsum(value), 9) + offsets), prepend=0.0)
        starts[name] = counts.reshape(len(runs), *np.shape(value))
    return starts


def _steady_pieces(model: Model, end: float, leaps: bool) -> np.ndarray:
    """Times between which every rate is constant, or for leaps within 1 % of its largest."""
    written, states = inlined_definitions(model), list(map(nodes.symbol, model.states))
    rates = {number: flow.rate.xreplace(written) for number, flow in enumerate(model.flows, 1)}
    varying = {
        number: rate
        for number, rate in rates.items()
        if along(rate, {nodes.TIME: 1}) != 0
        or any(s.has(nodes.TIME) and s.has(*states) for s in rate.atoms(nodes.Switch))
    }
    switches = NumericalForm(model).switch_times(0.0, end) if end else None
    switches = np.empty(0) if switches is None else switches
    if not varying:
        return switches
    if not leaps:
        raise InputError(
            f"The rate of flow {min(varying)} changes smoothly with t, and the exact method needs "
            "rates that are constant between switches. Use the method tau."
        )
    point = constants(model) | {name: value + 1.0 for name, value in start_of(model).items()}
    point = beside_times(point)
    for count in (1009, 10_007, 100_003)[: 2 if model.size > 1000 else 3]:
        edges = np.union1d(np.linspace(0, end, count), switches)
        inside = (edges[:-1] + share * np.diff(edges) for share in (0.01, 0.38, 0.99))
        samples = [Evaluator(model, point | {"t": t}) for t in inside]
        values = (np.array([sample(rate) for sample in samples]) for rate in varying.values())
        if not any(np.ptp(v, axis=0).max() > 0.01 * np.abs(v).max() for v in values):
            return edges
    raise InputError("A rate changes too fast with t for this horizon. Shorten the horizon.")


def stops_for(model: Model, times: np.ndarray, leaps: bool) -> Stops:
    stops = np.union1d(times, _steady_pieces(model, float(times[-1]), leaps))
    return Stops(stops, (np.append(0, stops[:-1]) + stops) / 2, np.searchsorted(times, stops))
