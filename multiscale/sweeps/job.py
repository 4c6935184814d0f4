"""What a sweep asks of each run, and the answers for one chunk of its design."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from multiscale.model.evaluate import Evaluator, cell_outputs
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.model.scales import fresh, names_of
from multiscale.reduction.reduce import ReducedModel, derive
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.rules import lands
from multiscale.solvers.numeric.system import system_of
from multiscale.solvers.start import start_of
from multiscale.solvers.step.control import Status
from multiscale.sweeps.attraction import attracts_until
from multiscale.sweeps.batches import batch_of, constants_of, deeper
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine
from multiscale.sweeps.landing import ManyRuns
from multiscale.sweeps.starts import starts

KINDS = ("full", "reduced", "error")
# By the codes of `Status` and of `starts`. Saved chunks hold them, so only add to these.
STATUSES = (
    *("", "ok", "singular", "step limit"),
    *("bad start", "layer unsettled", "other branch", "not attracting"),
    *("doubtful", "events pile up", "bad event", "too many waiting"),
)
DOUBTFUL = STATUSES.index("doubtful")

# What a chunk gives. "values" has each output, as (runs, times) or (runs, times, cells). "runs" has
# "status", "steps" and perhaps "error", each as (runs,). "driver" and "device" are words.
Answers = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """`models` has one model, or the full and the reduced one if the error is wanted.

    `aliases` maps swept starts to the parameters that stand for them in `models`. `depth` scales
    the default absolute tolerance.
    """

    models: tuple[Model, ...]
    aliases: dict[str, str]
    kind: str
    times: np.ndarray
    rtol: float
    atol: float | None
    max_steps: int
    totals: bool
    engine: Engine
    depth: float = 1.0

    def run(self, design: Design) -> dict[str, Any]:
        """`values` are (runs, times) or (runs, times, cells)."""
        design = {self.aliases.get(name, name): values for name, values in design.items()}
        (values, status, steps), *others = (self._solve(model, design) for model in self.models)
        answers = {"status": status, "steps": steps}
        for reduced, second, more in others:
            values = {name: values[name] - reduced[name] for name in values if name in reduced}
            # At the start the two differ by the whole layer, however small eps is.
            late = (
                np.abs(v[:, self.times > self.models[0].begin]).reshape(len(v), -1)
                for v in values.values()
            )
            has_values = (status == Status.ARRIVED) | (status == DOUBTFUL)
            takes_second = has_values & (second != Status.ARRIVED)
            answers = {
                "status": np.where(takes_second, second, status),
                "steps": steps + more,
                "error": np.max([sizes.max(axis=1, initial=0.0) for sizes in late], axis=0),
            }
        drivers = (self.engine.driver_for(system_of(model)) for model in self.models)
        driver = " and ".join(dict.fromkeys(drivers))
        device = self.engine.platform()
        return {"values": values, "runs": answers, "driver": driver, "device": device}

    def _solve(self, model: Model, design: Design) -> tuple[Values, np.ndarray, np.ndarray]:
        ordered, position = np.unique(self.times - model.begin, return_inverse=True)
        start, faults = starts(model, design, self.engine, self.rtol)
        form = NumericalForm(model)
        batch = batch_of(form, design, start, ordered, self.rtol, self.atol, self.max_steps)
        batch = deeper(batch, self.depth)
        if lands(model):
            landings = partial(ManyRuns, model, design, self.engine, self.rtol)
            batch = replace(batch, landings=landings)
        outcome, doubts, _ = self.engine.solve(form.system, batch)
        evaluate = evaluator_of(form, design, outcome.saved, ordered)
        status = np.where(faults > 0, faults, outcome.status).astype(np.int8)
        until = np.where(
            status == Status.ARRIVED, np.inf, np.where(faults > 0, -1, outcome.reached)
        )
        if self.kind == "reduced" and isinstance(model, ReducedModel):
            valid = attracts_until(model, design, evaluate)
            status[valid < np.inf] = STATUSES.index("not attracting")
            until = np.minimum(until, valid)
        status[(status == Status.ARRIVED) & (doubts > 0)] = DOUBTFUL
        lost = ordered[:, None] > until
        values, states = {}, set(model.states)
        for name, value in outputs_of(evaluate, lost.shape).items():
            if name not in states or lost.any():
                value = np.where(lost, np.nan, value)
            added = self.totals and value.ndim > 2
            value = np.ascontiguousarray(value.T).sum(axis=2) if added else value.T
            is_ordered = np.array_equal(position, np.arange(len(position)))
            values[name] = value if is_ordered else value[:, position]
        return values, status, outcome.steps.astype(np.int64)


def evaluator_of(form: NumericalForm, design: Design, saved: State, times: np.ndarray) -> Evaluator:
    """For the saved states of some runs. Its values broadcast to (cells, times, runs)."""
    given = constants_of(form.model, design)
    given = {name: v[:, None] if np.ndim(v) == 2 else v for name, v in given.items()}
    return Evaluator(form.model, given | form.system.unpack(saved) | {"t": times[:, None]})


def outputs_of(evaluate: Evaluator, shape: tuple[int, ...]) -> Values:
    """Each output with the `shape` (times, runs), after an axis of cells if it has one."""
    model = evaluate.model
    shapes = dict.fromkeys(cell_outputs(model), (len(model.strata or ()), *shape))
    values = {name: evaluate(symbol(name)) for name in model.outputs}
    return {
        name: value
        if np.shape(value) == (full := shapes.get(name, shape))
        else np.broadcast_to(value, full)
        for name, value in values.items()
    }


def models_for(
    model: Model, design: Design, kind: str, order: int
) -> tuple[tuple[Model, ...], dict[str, str]]:
    """A swept start becomes a parameter before reducing, so that it passes through the layer."""
    if kind == "full":
        return (model,), {}
    taken = names_of(model)
    aliases = {name: fresh(f"{name}_start", taken) for name in design if name in model.states}

    # Copies of a model with other values share this, so the last one that was reduced is kept.
    recent: dict[Any, tuple[Model, Model]] = remembered(model, "swept reduction", dict)
    key = (order, tuple(aliases), model)
    pair = recent.get(key)
    if pair is None:
        full = _with_parameters_for(model, aliases)
        recent.clear()
        pair = recent[key] = full, derive(full, order)
    return pair if kind == "error" else pair[1:], aliases


def _with_parameters_for(model: Model, aliases: dict[str, str]) -> Model:
    if not aliases:
        return model
    own = start_of(model)
    return model.replace(
        parameters={**model.parameters, **{a: np.mean(own[name]) for name, a in aliases.items()}},
        initial=derived(model.initial) | aliases,
    )
