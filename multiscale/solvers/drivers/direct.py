"""The driver that starts at once: nothing is compiled for the model.

The step is compiled once for all models, and calls each one's tapes and LAPACK. Where the matrix
is large and sparse, the same step runs on NumPy instead, since SuperLU is reached from Python.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np

from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.program import Program
from multiscale.solvers.drivers.rows import RowCode, RowMemory
from multiscale.solvers.drivers.surface_tapes import surface_tapes
from multiscale.solvers.drivers.taped import (
    CalledDynamics,
    Context,
    Features,
    TapedDynamics,
    taped_functions,
)
from multiscale.solvers.linalg.storage import Kind
from multiscale.solvers.numeric.system import System
from multiscale.solvers.numeric.written_out import written_out
from multiscale.solvers.step.attempt import attempt, started, state_at
from multiscale.solvers.step.constraints import consistent
from multiscale.solvers.step.control import Status

# Short vectors, since the rows are short. The least effort, since this is compiled while the user
# waits: more would double that wait, and save a tenth of a step.
_WIDTH, _LEVEL = 4, 0

OnStep = Callable[[float], None] | None


@cache
def _step_for_all_models(watched: bool, features: Features) -> RowCode:
    program = Program(CalledDynamics.shape(watched), partial(CalledDynamics, features=features))
    return RowCode(program, _WIDTH, _LEVEL, taped_functions())


class Direct:
    """Makes the runs of a batch one after another."""

    def __init__(self, system: System, watched: bool) -> None:
        self._written = written_out(system)
        self._switches = bool(system.time_switches)
        self._features = features = Features.of(system)
        self._surfaces = surface_tapes(system) if system.surfaces or system.memories else None
        self._code = _step_for_all_models(watched, features)

    def __call__(self, batch: Batch, into: Outcome, on_step: OnStep = None) -> None:
        """`on_step` is told the time at which each step that is kept ends."""
        if not self._written.states:
            into.status[:] = Status.ARRIVED
            into.reached[:] = batch.stops[:, -1]
            return
        make = self._on_numpy if self._written.storage.kind is Kind.SPARSE else self._compiled
        with np.errstate(all="ignore"):
            for run in range(len(batch)):
                make(batch, run, into, on_step)

    def _dynamics(self, context: Context, stretch: np.ndarray) -> TapedDynamics:
        switches = stretch if self._switches else None
        return TapedDynamics(self._code.library, self._written, context, switches, self._features)

    def _compiled(self, batch: Batch, run: int, into: Outcome, on_step: OnStep) -> None:
        written, program = self._written, self._code.program
        constants, start = batch.one(run)
        context = Context(written, self._surfaces, constants)
        stops = np.unique(constants.switches)

        # In the padding of a row, y and the field stay 0.
        memory = RowMemory(self._code, written.states, lambda y: written.split(y.cells[0]))
        y = State(np.empty(0), [written.joined(start)])
        memory.begin(stops[0], y, batch.guess_of(run), padding=0.0)
        memory.write(program.constants[:2], (self._switches, written.mass), padding=0.0)
        memory.write(program.settings[:-2], batch.settings[:-2])
        for row, values in zip(program.settings[-2:], batch.settings[-2:], strict=True):
            memory.write(row.cells, written.joined(values))

        # Algebraic states may jump at a switch, so with them each stretch is a call of its own.
        algebraic = not written.mass.all()
        parts = list(map(np.array, pairwise(stops))) if algebraic and self._switches else [stops]
        for part in parts:
            if algebraic:
                y = State(written.joined(memory.y), [])
                y = consistent(self._dynamics(context, part), part[0], y)
                memory.write(program.run.y.cells, y.shared, padding=0.0)
            status = memory.advance(part, batch.times, into.saved_of(run), context.address, on_step)
            if status is not Status.ARRIVED:
                break
        memory.finish(into, run)

    def _on_numpy(self, batch: Batch, number: int, into: Outcome, on_step: OnStep) -> None:
        written, times = self._written, batch.times
        constants, start = batch.one(number)
        context = Context(written, self._surfaces, constants)
        atol, lowest = (State(written.joined(values), []) for values in batch.settings[-2:])
        settings = batch.settings._replace(atol=atol, lowest=lowest)
        saved, count = into.saved_of(number), 0

        run = started(
            State(written.joined(start), []), constants.switches[0], batch.guess_of(number)
        )
        for low, high in pairwise(np.unique(constants.switches)):
            dynamics = self._dynamics(context, np.array([low, high]))
            run = run._replace(status=Status.RUNNING, y=consistent(dynamics, low, run.y))
            while run.status == Status.RUNNING:
                run = attempt(dynamics, run, high, settings)
                if run.kept and on_step:
                    on_step(float(run.t))
                while run.kept and count < len(times) and times[count] <= run.t:
                    y = state_at(NUMPY, run, times[count], settings, dynamics.has_events)
                    shown = written.split(y.shared)
                    each(lambda rows, values, i=count: np.copyto(rows[i], values), saved, shown)
                    count += 1
            if run.status != Status.ARRIVED:
                break
        alarm = 0.0 if run.watch is None else run.watch.alarm
        into.finish(number, count, run.status, run.steps, run.t, alarm, written.split(run.y.shared))
