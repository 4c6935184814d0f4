"""The kernel for stratified models, with the cells of one run in the lanes of a vector."""

from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.program import Program
from multiscale.solvers.drivers.rows import RowCode, RowMemory
from multiscale.solvers.native.vectors import WIDTH
from multiscale.solvers.numeric.system import System


class Cells:
    """The field, the linear algebra and the step are fused into a loop for each round of totals."""

    def __init__(self, system: System, watched: bool) -> None:
        self._cells = system.size
        self._code = RowCode(Program.of(system, watched), WIDTH, level=2)

    def __call__(self, batch: Batch, into: Outcome) -> None:
        program = self._code.program
        memory = RowMemory(self._code, self._cells)
        memory.write((program.cells, program.real), (self._cells, 1.0), padding=0.0)
        memory.write(program.settings, batch.settings)

        for run in range(len(batch)):
            (parameters, columns, stops), start = batch.one(run)
            # The padding repeats the last cell, so that it stays finite.
            memory.begin(stops[0], start, batch.guess_of(run))
            memory.write(program.constants[:2], (parameters, columns))
            memory.advance(stops, batch.times, into.saved_of(run))
            memory.finish(into, run)
