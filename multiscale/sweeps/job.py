"""What a sweep asks of each run, and the answers for one chunk of its design."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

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
_NOT_ATTRACTING = STATUSES.index("not attracting")

# What a chunk gives. "values" has each output, as (runs, times) or (runs, times, cells). "runs" has
# "status", "steps" and perhaps "error", each as (runs,). "driver" and "device" are words.
Answers = dict[str, Any]


class _Paths(NamedTuple):
    """One model's outputs in some runs, and the `status` and `steps` of each run."""

    values: Values
    status: np.ndarray
    steps: np.ndarray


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

    def run(self, design: Design) -> Answers:
        design = {self.aliases.get(name, name): values for name, values in design.items()}
        solved = [self._solve(model, design) for model in self.models]
        if len(solved) == 1:
            values, status, steps = solved[0]
            runs = {"status": status, "steps": steps}
        else:
            values, runs = self._difference(*solved)

        drivers = (self.engine.driver_for(system_of(model)) for model in self.models)
        driver = " and ".join(dict.fromkeys(drivers))
        return {"values": values, "runs": runs, "driver": driver, "device": self.engine.platform()}

    def _difference(self, full: _Paths, reduced: _Paths) -> tuple[Values, Values]:
        """Full less reduced, with the status, the steps and the largest error of each run."""
        gaps = {
            name: values - reduced.values[name]
            for name, values in full.values.items()
            if name in reduced.values
        }
        # At the start the two differ by the whole layer, however small eps is.
        is_late = self.times > self.models[0].begin
        late = (np.abs(gap[:, is_late]).reshape(len(gap), -1) for gap in gaps.values())
        error = np.max([sizes.max(axis=1, initial=0.0) for sizes in late], axis=0)

        has_values = (full.status == Status.ARRIVED) | (full.status == DOUBTFUL)
        is_second_worse = has_values & (reduced.status != Status.ARRIVED)
        status = np.where(is_second_worse, reduced.status, full.status)
        return gaps, {"status": status, "steps": full.steps + reduced.steps, "error": error}

    def _solve(self, model: Model, design: Design) -> _Paths:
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

        # The values of a run count `until` some time, or not at all if it had no start.
        status = np.where(faults > 0, faults, outcome.status).astype(np.int8)
        until = np.where(status == Status.ARRIVED, np.inf, outcome.reached)
        until[faults > 0] = -1
        if self.kind == "reduced" and isinstance(model, ReducedModel):
            valid = attracts_until(model, design, evaluate)
            status[valid < np.inf] = _NOT_ATTRACTING
            until = np.minimum(until, valid)
        status[(status == Status.ARRIVED) & (doubts > 0)] = DOUBTFUL

        values = self._outputs(evaluate, is_lost=ordered[:, None] > until)
        if not np.array_equal(position, np.arange(len(position))):
            values = {name: paths[:, position] for name, paths in values.items()}
        return _Paths(values, status, outcome.steps.astype(np.int64))

    def _outputs(self, evaluate: Evaluator, is_lost: np.ndarray) -> Values:
        """Each with the runs first, and NaN where `is_lost`, which is (times, runs)."""
        found = {}
        for name, value in outputs_of(evaluate, is_lost.shape).items():
            # A state that is whole needs no copy.
            if name not in evaluate.model.states or is_lost.any():
                value = np.where(is_lost, np.nan, value)
            found[name] = value.T
            if self.totals and value.ndim > 2:
                found[name] = np.ascontiguousarray(value.T).sum(axis=2)
        return found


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

    # A parameter that the reduction has fixed cannot vary, and `with_values` says why.
    reduced = pair[1]
    for name in design.keys() & model.parameters.keys() - reduced.parameters.keys():
        reduced.with_values({name: design[name][0]})
    return pair if kind == "error" else (reduced,), aliases


def _with_parameters_for(model: Model, aliases: dict[str, str]) -> Model:
    if not aliases:
        return model
    own = start_of(model)
    return model.replace(
        parameters={**model.parameters, **{a: np.mean(own[name]) for name, a in aliases.items()}},
        initial=derived(model.initial) | aliases,
    )
