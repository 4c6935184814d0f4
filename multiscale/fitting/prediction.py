"""What a model predicts for the data, and its derivatives, taken through the solver's steps."""

from dataclasses import replace

import numpy as np

from multiscale.fitting.unknowns import Unknowns
from multiscale.model.model import Model
from multiscale.solvers.arithmetic.state import leaves
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.choice import for_one_solve, kernel_obstacle
from multiscale.solvers.drivers.direct import Direct
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.numeric.system import System
from multiscale.solvers.passes import DOUBTS, solved
from multiscale.solvers.step.control import Status
from multiscale.sweeps.batches import batch_of, deeper
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine
from multiscale.sweeps.job import Job, evaluator_of, outputs_of
from multiscale.sweeps.starts import starts

RTOL = 1e-8
# A trial point that needs more steps is given up, so that a wild guess costs little.
MAX_STEPS = 20_000
# Central differences over this change of an unknown err by its square, and by rounding over it.
_NUDGE = 1e-5
# At this tolerance the noise of the steps is small beside such a difference.
_FINE_RTOL = 1e-11
# Under a logarithm, states are followed in relative terms so much further down than by default.
_DEEP = 1e-24
# For so many runs of a field with so few operations, compiling a kernel is quicker than not to.
_MANY_RUNS, _FEW_OPERATIONS = 1000, 60


class Prediction:
    """`model` has the observed names as its outputs. `names` are those of the unknowns in it.

    `doubt` says why the last solution of `with_slopes` may be wrong, if it may.
    """

    def __init__(self, model: Model, unknowns: Unknowns, names: list[str], is_deep: bool) -> None:
        self.model = model
        self._depth = _DEEP if is_deep else 1.0
        self.unknowns = unknowns
        self.names = names
        self.form = NumericalForm(model)
        self._is_small = for_one_solve(self.form.system) == "direct"
        self.engine = Engine("direct" if self._is_small else "auto", "cpu")
        self.doubt: str | None = None

    def _design(self, points: np.ndarray) -> Design:
        return dict(zip(self.names, self.unknowns.values(points).T, strict=True))

    def paths(self, points: np.ndarray, times: np.ndarray, rtol: float) -> np.ndarray:
        """(points, times, outputs), and NaN where a run fails."""
        engine = Engine("auto", "cpu") if self._repays_a_kernel(len(points)) else self.engine
        job = Job(
            (self.model,), {}, "full", times, rtol, None, MAX_STEPS, True, engine, self._depth
        )
        return np.stack(list(job.run(self._design(points))["values"].values()), axis=-1)

    def _repays_a_kernel(self, runs: int) -> bool:
        system = self.form.system.for_steps()
        is_plain = not (
            system.size or system.surfaces or system.memories or kernel_obstacle(system)
        )
        return is_plain and runs >= _MANY_RUNS and system.formulas.operations <= _FEW_OPERATIONS

    def with_slopes(self, point: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prediction, (times, outputs), and its slopes, (times, outputs, unknowns)."""
        moves = _NUDGE * np.eye(len(point))
        points = np.vstack([point, point + moves, point - moves])
        if self.form.system.halts:
            # A run in legs cannot be made to take another's steps.
            centre, *nudged = self.paths(points, times, _FINE_RTOL)
            above, below = np.split(np.stack(nudged, axis=-1), 2, axis=-1)
            return centre, (above - below) / (2 * _NUDGE)

        design = self._design(points)
        ordered, position = np.unique(times - self.model.begin, return_inverse=True)
        start = starts(self.model, design, self.engine, RTOL)[0]
        batch = batch_of(self.form, design, start, ordered, RTOL, None, MAX_STEPS, alike=True)
        batch = deeper(batch, self._depth)

        if self._is_small:
            means, slopes = self._on_the_same_steps(design, batch)
        else:
            from multiscale.fitting.tangents import by_tangents

            first = self.engine.solve(self.form.system, batch.take(slice(1)))
            self.doubt = DOUBTS.get(first.doubts[0])
            means, slopes = by_tangents(first.last_pass(0), batch, _NUDGE)
        return means[position], slopes[position]

    def _on_the_same_steps(self, design: Design, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Central differences, with every run made to take the steps of the first.

        This is Bock's internal numerical differentiation (1981). With its steps fixed the solution
        is smooth in the unknowns, so differences hold none of the noise of the step-size control.
        """
        # The times at which the steps of each pass end.
        ends: list[list[float]] = []

        def solve(stepped: System, runs: Batch) -> Outcome:
            into = Outcome.empty(runs)
            ends.append([0.0])
            on_step = ends[-1].append if len(runs) == 1 else None
            Direct(stepped, watched=True)(runs, into, on_step)
            return into

        first = solved(self.form.system, batch.take(slice(1)), solve)
        self.doubt = DOUBTS.get(first.doubts[0])

        if first.outcome.status[0] == Status.ARRIVED:
            last_pass = max(i for i, (_, runs) in enumerate(first.passes) if len(runs))
            outcome = first.last_pass(0).made(_with_steps(batch, ends[last_pass]), solve)
        else:
            outcome = Outcome.empty(batch)
            for values in leaves(outcome.saved):
                values[:] = np.nan

        evaluate = evaluator_of(self.form, design, outcome.saved, batch.times)
        outputs = outputs_of(evaluate, (len(batch.times), len(batch))).values()
        over_cells = [output.sum(axis=0) if output.ndim > 2 else output for output in outputs]
        # Shape (times, outputs, runs).
        runs = np.stack(over_cells, axis=1)
        above, below = np.split(runs[..., 1:], 2, axis=-1)
        return runs[..., 0], (above - below) / (2 * _NUDGE)


def _with_steps(batch: Batch, ends: list[float]) -> Batch:
    """Runs that stop at the `ends` of the first one's steps, and accept every step between.

    Where an unknown moves a switch, the steps on either side stretch with it.
    """
    switches, places = np.unique(batch.stops[0], return_index=True)
    places[-1] = -1
    stops = np.array([np.interp(ends, switches, own[places]) for own in batch.stops])
    settings = batch.settings._replace(strictness=0.0, max_steps=len(ends) + MAX_STEPS)
    return replace(batch, stops=stops, settings=settings)
