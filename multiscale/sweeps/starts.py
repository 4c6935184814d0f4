"""The start of every run. Those of a reduced model follow its origin's layer, all at once."""

import numpy as np

from multiscale.model.evaluate import small_value
from multiscale.model.model import Model, with_values_of
from multiscale.model.nodes import symbol
from multiscale.solvers.layer import Layer
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.start import at_start, in_any_cell, layer_of, off_branch
from multiscale.solvers.step.control import Status
from multiscale.sweeps.batches import constants_of, count, distinct, rows_of
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine
from multiscale.sweeps.layers import Layers, sizes_of

# This follows the statuses of a run. A start without a fault has 0.
BAD_START = 4


def starts(model: Model, design: Design, engine: Engine, rtol: float) -> tuple[Values, np.ndarray]:
    """The states, with the runs as the last axis, and the fault of each run."""
    ends: Values = {}
    faults = np.zeros(count(design), int)
    if model.origin:
        # With strata the time goes into the check of attraction, and haste would gain little.
        is_quick = not (model.origin.order or model.strata)
        ends, faults = _after_layer(model, design, engine, rtol, is_quick)

    evaluate = at_start(model, constants_of(model, design), ends, design)
    start = {name: evaluate(symbol(name)) for name in model.states}
    for values in start.values():
        faults[(faults == 0) & in_any_cell(~np.isfinite(values))] = BAD_START
    if faults.any():
        start = {name: np.where(faults > 0, np.nan, values) for name, values in start.items()}
    return start, faults


def _after_layer(
    model: Model, design: Design, engine: Engine, rtol: float, is_quick: bool
) -> tuple[Values, np.ndarray]:
    """Where the layer takes each state of a reduced model's origin, and the fault of each run.

    A run in which the quick way finds a fault is judged again in the careful way.
    """
    assert model.origin is not None
    source = model.origin.model
    layer = layer_of(source, model.origin.order)
    terms, sizes, faults = _terms_at_rest(source, layer, design, engine, rtol, is_quick)

    leading = {state: terms[state] for state in layer.terms}
    for is_off in off_branch(model, constants_of(model, design), leading, sizes).values():
        faults[(faults == 0) & in_any_cell(is_off)] = Status.OTHER_BRANCH
    ends = layer.summed(terms, small_value(source, constants_of(source, design)))

    if is_quick and len(doubted := np.flatnonzero(faults)):
        again, faults[doubted] = _after_layer(model, rows_of(design, doubted), engine, rtol, False)
        for state, values in again.items():
            ends[state][..., doubted] = values
    return ends, faults


def _terms_at_rest(
    source: Model, layer: Layer, design: Design, engine: Engine, rtol: float, is_quick: bool
) -> tuple[Values, Values, np.ndarray]:
    """The constant of each term's tail, its size, and each run's fault.

    `layer` is that of the model's own values. Runs that agree in all that it reads share one solve.
    """
    problem = with_values_of(layer.problem, source)
    shared = {name: values for name, values in design.items() if name not in source.states}
    roots = [*problem.derivatives.values(), *problem.initial.values()]
    rows, index = distinct(problem, shared, roots) if shared else ({}, np.zeros(count(design), int))

    if rows:
        start, faults = starts(problem, rows, engine, rtol)
        layers = Layers(problem, layer, engine, rtol)
        ends, faults = (layers.quickly if is_quick else layers.carefully)(rows, start, faults)
        sizes = sizes_of(layer, start, ends)
    else:
        ends = {name: tail[0][..., None] for name, tail in layer.tails.items()}
        sizes = {name: np.array([size]) for name, size in layer.scales.items()}
        faults = np.zeros(1, int)
    return rows_of(ends, index), rows_of(sizes, index), faults[index]
