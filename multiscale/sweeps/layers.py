"""Following the layers of many runs until they are at rest, as `solvers/tails.py` describes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model
from multiscale.solvers import tails
from multiscale.solvers.drivers.batch import Atol, Batch
from multiscale.solvers.layer import EASE, Layer
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import in_any_cell
from multiscale.solvers.step.control import Status
from multiscale.solvers.step.sizes import RELATIVE_RANGE
from multiscale.sweeps.batches import batch_of, constants_of, deeper, rows_of
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine

# The careful way has an atol of this share of its rtol times the size of a term.
_ATOL_SHARE = 1e-2
# The quick way follows a state in relative terms down to this share of its size. Below that, the
# watch of the default atol still sees one that grows again.
_QUICK_RANGE = 0.1
# It takes this one of the spans, since steps at rest cost little, and samples it at these shares.
_QUICK_SPAN = 2
_QUICK_WINDOW = np.array([0.5, 0.71, 1.0])
# It is never coarser than this, so that a coarse solve cannot damp what keeps a layer moving.
_COARSEST = 1e-5


@dataclass(frozen=True)
class Layers:
    """A layer `problem` in runs whose values differ from those of the `layer` that is known.

    Each method takes the runs' values, their starts, and their faults so far. It gives the constant
    of each term's tail, and the faults with NO_REST for a run that does not come to rest. The
    sizes of the states follow from those in the `layer`, unless each run has its own `scales`.
    """

    problem: Model
    layer: Layer
    engine: Engine
    rtol: float
    scales: Values | None = None

    @cached_property
    def _form(self) -> NumericalForm:
        return NumericalForm(self.problem)

    def quickly(self, rows: Design, start: Values, faults: np.ndarray) -> tuple[Values, np.ndarray]:
        """At order 0: one long span, to the tolerance with which the full model would pass it."""
        span = tails.spans(self.layer.duration)[_QUICK_SPAN]
        rtol = min(self.rtol, _COARSEST)
        batch = batch_of(self._form, rows, start, span * _QUICK_WINDOW, rtol, None, tails.MAX_STEPS)
        batch = deeper(batch, _QUICK_RANGE / RELATIVE_RANGE)

        ends, is_at_rest, _ = self._judged(batch, rows, start, self.scales, _QUICK_WINDOW)
        return ends, np.where((faults == 0) & ~is_at_rest, Status.NO_REST, faults)

    def carefully(
        self, rows: Design, start: Values, faults: np.ndarray
    ) -> tuple[Values, np.ndarray]:
        """At any order: over longer and longer spans, to a much finer tolerance."""
        rtol = tails.fine_rtol(self.rtol)
        ends = {name: np.full(start[name].shape, np.nan) for name in self.layer.tails}
        is_usable = faults == 0
        faults = np.where(is_usable, Status.NO_REST, faults)

        def follow(waiting: np.ndarray, atol: Atol) -> None:
            for span in tails.spans(self.layer.duration):
                if not len(waiting):
                    return
                runs = rows_of(rows, waiting), rows_of(start, waiting)
                scales = self.scales and rows_of(self.scales, waiting)
                times = span * tails.WINDOW
                batch = batch_of(self._form, *runs, times, rtol, atol, tails.MAX_STEPS)
                found, is_at_rest, has_arrived = self._judged(batch, *runs, scales, tails.WINDOW)

                for name, values in found.items():
                    ends[name][..., waiting] = values
                faults[waiting[is_at_rest]] = 0
                waiting = waiting[has_arrived & ~is_at_rest]

        # Only the default atol can follow a seed, or sizes that differ between the runs.
        known = self.layer.scales
        seeds = [tails.is_seed(largest(start[name]), known[name]) for name in self.layer.tails]
        needs_watch = np.any(seeds, axis=0) | (self.scales is not None)
        atol = {
            name: _ATOL_SHARE * rtol * EASE ** (len(tail) - 1) * known[name]
            for name, tail in self.layer.tails.items()
        }
        follow(np.flatnonzero(is_usable & ~needs_watch), atol)
        follow(np.flatnonzero(is_usable & needs_watch), None)
        return ends, faults

    def _judged(
        self, batch: Batch, rows: Design, start: Values, scales: Values | None, window: np.ndarray
    ) -> tuple[Values, np.ndarray, np.ndarray]:
        """Solve a batch. For each run: its ends, whether it is at rest, and whether it arrived."""
        outcome = self.engine.solve(self._form.system, batch).outcome
        has_arrived = outcome.status == Status.ARRIVED
        paths = self._form.system.unpack(outcome.saved)
        samples = {name: np.ascontiguousarray(np.moveaxis(v, -2, 0)) for name, v in paths.items()}

        last = {name: values[-1] for name, values in samples.items()}
        evaluate = Evaluator(self.problem, constants_of(self.problem, rows) | last)
        is_at_rest = has_arrived & tails.has_had_time(
            self.layer, evaluate, batch.times[-1], largest
        )

        ends = {}
        sizes = scales or sizes_of(self.layer, start, last)
        for name, tail in self.layer.tails.items():
            degree = len(tail) - 1
            size = tails.size_for_rest(largest(start[name]), sizes[name], degree)
            ends[name], fits = tails.fitted(samples[name], degree, size, self.rtol, window)
            is_at_rest &= ~in_any_cell(~fits)
        return ends, is_at_rest, has_arrived


def largest(values: Any) -> np.ndarray:
    """The magnitude in each run of values that broadcast to (cells, runs)."""
    return np.abs(np.atleast_2d(values)).max(axis=0)


def sizes_of(layer: Layer, start: Values, end: Values) -> Values:
    first, last = ({name: largest(at[name]) for name in layer.tails} for at in (start, end))
    return tails.sizes_in_runs(layer, first, last)
