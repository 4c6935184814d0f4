"""The start of every run. Those of a reduced model follow its origin's layer, all at once."""

import numpy as np
from numpy.polynomial import polynomial

from multiscale.model.evaluate import small_value
from multiscale.model.model import Model, with_values_of
from multiscale.model.nodes import symbol
from multiscale.solvers.layer import EASE, SEED, Layer
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import at_start, in_any_cell, layer_of, off_branch
from multiscale.solvers.step.control import Status
from multiscale.sweeps.batches import batch_of, constants_of, count, distinct
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine

# This follows the statuses of a run. A start without a fault has 0.
BAD_START = 4

_WINDOW = np.linspace(0.5, 1, 12)


def starts(model: Model, design: Design, engine: Engine, rtol: float) -> tuple[Values, np.ndarray]:
    """The states, with the runs as the last axis, and the fault of each run."""
    given, faults, ends = constants_of(model, design), np.zeros(count(design), int), Values()
    if model.origin:
        source = model.origin.model
        eps = small_value(source, constants_of(source, design))
        layer = layer_of(source, model.origin.order)
        terms, faults = _layer_ends(source, layer, design, engine, rtol)
        for state, names in layer.terms.items():
            ends[state] = sum(eps**k * terms[name] for k, name in enumerate(names))
        leading = {state: terms[state] for state in ends}
        for wrong in off_branch(model, given, leading, layer.scales).values():
            faults[(faults == 0) & in_any_cell(wrong)] = Status.OTHER_BRANCH
    evaluate = at_start(model, given, ends, design)
    start = {name: evaluate(symbol(name)) for name in model.states}
    for values in start.values():
        faults[(faults == 0) & in_any_cell(~np.isfinite(values))] = BAD_START
    if faults.any():
        start = {name: np.where(faults > 0, np.nan, values) for name, values in start.items()}
    return start, faults


def _layer_ends(
    source: Model, layer: Layer, design: Design, engine: Engine, rtol: float
) -> tuple[Values, np.ndarray]:
    """The constant of each term's tail. `layer` is that of the model's own values."""
    problem = with_values_of(layer.problem, source)
    shared = {name: values for name, values in design.items() if name not in source.states}
    roots = [*problem.derivatives.values(), *problem.initial.values()]
    rows, index = distinct(problem, shared, roots) if shared else ({}, np.zeros(count(design), int))
    ends = {name: tail[0][..., None] for name, tail in layer.tails.items()}
    if not rows:
        return {name: end[..., index] for name, end in ends.items()}, 0 * index
    start, faults = starts(problem, rows, engine, rtol)
    ends = come_to_rest(problem, layer, rows, start, faults, engine, rtol)
    return {name: end[..., index] for name, end in ends.items()}, faults[index]


def come_to_rest(
    problem: Model,
    layer: Layer,
    rows: Design,
    start: Values,
    faults: np.ndarray,
    engine: Engine,
    rtol: float,
    scales: Values | None = None,
) -> Values:
    """Follow a layer `problem` in each run that has no fault, and mark those that find no rest.

    The states have the sizes that they have in the `layer`, unless each run has its own `scales`.
    """
    ends = {name: np.full(start[name].shape, np.nan) for name in layer.tails}
    usable, tight = faults == 0, max(1e-4 * rtol, 1e-12)
    faults[usable] = Status.NO_REST
    sizes = scales or layer.scales
    room = {n: tight * EASE ** (len(tail) - 1) * sizes[n] for n, tail in layer.tails.items()}
    # A seed is followed by its own size, or its run would seem to be at rest before it has grown.
    first = {name: np.abs(np.atleast_2d(values)).max(axis=0) for name, values in start.items()}
    seeds = {n: (size > 0) & (size < SEED * sizes[n]) for n, size in first.items()}
    rooms = {name: np.where(seeds[name], tight * first[name], room[name]) for name in room}
    seeded = np.any(list(seeds.values()), axis=0) | (scales is not None)

    form = NumericalForm(problem)
    for chosen, atol in ((~seeded, {n: 1e-2 * size for n, size in room.items()}), (seeded, None)):
        waiting = np.flatnonzero(usable & chosen)
        # Every run goes through the same spans, so that its result owes nothing to the others.
        for span in layer.duration * 4.0 ** np.arange(-0.5, 12):
            if not len(waiting):
                break
            part, begun = ({n: v[..., waiting] for n, v in d.items()} for d in (rows, start))
            batch = batch_of(form, part, begun, span * _WINDOW, tight, atol, 20_000)
            outcome = engine.solve(form.system, batch).outcome
            paths, resting = form.system.unpack(outcome.saved), outcome.status == Status.ARRIVED
            for name, tail in layer.tails.items():
                end, misfit = _fitted(paths[name], len(tail) - 1)
                allowed = 100 * (rooms[name][waiting] + tight * np.abs(paths[name]).max(axis=-2))
                resting &= ~in_any_cell(~(misfit <= allowed))
                ends[name][..., waiting] = end
            faults[waiting[resting]] = 0
            waiting = waiting[~resting & (outcome.status == Status.ARRIVED)]
    return ends


def _fitted(samples: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For samples (..., window, runs): the fitted polynomial at 0, and its largest misfit."""
    powers = polynomial.polyvander(_WINDOW, degree)
    fit, values = np.linalg.pinv(powers), np.moveaxis(samples, -2, 0)

    def weighted(weights: np.ndarray) -> np.ndarray:
        # A matrix product would round differently for different numbers of runs.
        return sum((w * v for w, v in zip(weights, values, strict=True)), np.zeros(()))

    misfits = [np.abs(weighted(row)) for row in powers @ fit - np.eye(len(_WINDOW))]
    return weighted(fit[0]) if degree else values[-1], np.max(misfits, axis=0)
