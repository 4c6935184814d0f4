"""What a sweep asks of each run, and the answers for one chunk of its design."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.model.scales import fresh, names_of
from multiscale.reduction.reduce import ReducedModel, derive
from multiscale.solvers.integrate import Values, cell_outputs
from multiscale.solvers.runs import ARRIVED
from multiscale.solvers.start import start_of
from multiscale.solvers.system import system_of
from multiscale.sweeps.attraction import attracts_until
from multiscale.sweeps.batches import batch_of, constants_of, count
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine
from multiscale.sweeps.starts import starts

KINDS = ("full", "reduced", "error")
# By the codes of `solvers.runs` and `starts`. Saved chunks hold them, so only add to these.
STATUSES = (
    *("", "ok", "singular", "step limit"),
    *("bad start", "layer unsettled", "other branch", "not attracting"),
)


@dataclass(frozen=True)
class Job:
    """`models` has one model, or the full and the reduced one if the error is wanted.

    `aliases` maps swept starts to the parameters that stand for them in `models`.
    """

    models: tuple[Model, ...]
    aliases: dict[str, str]
    kind: str
    times: np.ndarray
    rtol: float
    atol: float
    max_steps: int
    totals: bool
    engine: Engine

    def run(self, design: Design) -> dict[str, Any]:
        """`values` are (runs, times) or (runs, times, cells)."""
        design = {self.aliases.get(name, name): values for name, values in design.items()}
        (values, status, steps), *others = (self._solve(model, design) for model in self.models)
        answers = {"status": status, "steps": steps}
        for reduced, second, more in others:
            values = {name: values[name] - reduced[name] for name in values if name in reduced}
            # At t = 0 the two differ by the whole layer, however small eps is.
            late = (np.abs(v[:, self.times > 0]).reshape(len(v), -1) for v in values.values())
            answers = {
                "status": np.where(status == ARRIVED, second, status),
                "steps": steps + more,
                "error": np.max([sizes.max(axis=1, initial=0.0) for sizes in late], axis=0),
            }
        driver = " and ".join(dict.fromkeys(map(self.engine.driver_for, self.models)))
        device = self.engine.devices()[0].platform
        return {"values": values, "runs": answers, "driver": driver, "device": device}

    def _solve(self, model: Model, design: Design) -> tuple[Values, np.ndarray, np.ndarray]:
        ordered, position = np.unique(self.times, return_inverse=True)
        start, faults = starts(model, design, self.engine, self.rtol)
        batch = batch_of(model, design, start, ordered, self.rtol, self.atol, self.max_steps)
        outcome = self.engine.solve(model, batch)
        given = constants_of(model, design)
        given = {name: v[:, None] if np.ndim(v) == 2 else v for name, v in given.items()}
        states = system_of(model).unpack(outcome.saved)
        evaluate = Evaluator(model, given | states | {"t": ordered[:, None]})
        status = np.where(faults > 0, faults, outcome.status).astype(np.int8)
        until = np.where(status == ARRIVED, np.inf, np.where(faults > 0, -1, outcome.reached))
        if self.kind == "reduced" and isinstance(model, ReducedModel):
            valid = attracts_until(model, design, evaluate)
            status[valid < np.inf] = STATUSES.index("not attracting")
            until = np.minimum(until, valid)
        lost = ordered[:, None] > until
        values, in_cells = {}, cell_outputs(model)
        for name in model.outputs:
            cells = (len(model.strata or ()),) if name in in_cells else ()
            value = evaluate(symbol(name))
            if name not in states or lost.any():
                shape = (*cells, len(ordered), count(design))
                value = np.where(lost, np.nan, np.broadcast_to(value, shape))
            value = np.ascontiguousarray(value.T).sum(axis=2) if cells and self.totals else value.T
            values[name] = value if np.array_equal(ordered, self.times) else value[:, position]
        return values, status, outcome.steps.astype(np.int64)


def models_for(
    model: Model, design: Design, kind: str, order: int
) -> tuple[tuple[Model, ...], dict[str, str]]:
    """A swept start becomes a parameter before reducing, so that it passes through the layer."""
    if kind == "full":
        return (model,), {}
    taken = names_of(model)
    aliases = {name: fresh(f"{name}_start", taken) for name in design if name in model.states}
    key, kept = (order, tuple(aliases)), model._memo.get("swept reduction")
    if kept is None or kept[:2] != (key, model):
        full = _with_parameters_for(model, aliases)
        kept = model._memo["swept reduction"] = key, model, full, derive(full, order)
    return kept[2:] if kind == "error" else kept[3:], aliases


def _with_parameters_for(model: Model, aliases: dict[str, str]) -> Model:
    if not aliases:
        return model
    own = start_of(model)
    return model.replace(
        parameters={**model.parameters, **{a: np.mean(own[name]) for name, a in aliases.items()}},
        initial=derived(model.initial) | aliases,
    )
