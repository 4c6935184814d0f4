"""The kernel for stratified models, with the cells of one run in the lanes of a vector."""

from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from multiscale.solvers.arithmetic.graph import upstream
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.drivers import layout
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.program import Couplings, Program
from multiscale.solvers.drivers.rows import RowCode, RowMemory
from multiscale.solvers.native.library import has_wide_registers
from multiscale.solvers.native.loops import Extent
from multiscale.solvers.native.vectors import WIDTH
from multiscale.solvers.numeric.system import Constants, System

# In the padding of a row of classes.
_NO_CLASS = -1
# Rows with no more than so many values in all are kept for the next call.
_KEPT_VALUES = 2**20


class Cells:
    """The field, the linear algebra and the step are fused into a loop for each round of totals."""

    def __init__(self, system: System, watched: bool) -> None:
        self._system = system
        simpler, self._folded = layout.folded(system)
        self._order = upstream(self._folded)

        links = layout.links_in_steps(simpler)
        chain = layout.chain_of(links)
        by_class = [link for link in links if link is not chain and not layout.is_total(link)]
        # A loop holds many values at once, so each gets a single register.
        width = WIDTH if has_wide_registers() else WIDTH // 2
        self._layout = laid_out = layout.layout_of(system.size, chain, width)
        self._is_real = laid_out.is_real

        couplings = Couplings(by_class, chain, has_padding=not self._is_real.all())
        program = Program.of(simpler, watched, couplings)
        vectors = len(laid_out.cells) // width
        extent = Extent(vectors, level=vectors // laid_out.levels)
        self._code = RowCode(program, width, level=2, extent=extent)
        self._spare_memory: SimpleQueue[RowMemory] = SimpleQueue()

    def _memory(self) -> RowMemory:
        """That of an earlier call if one is free, since fresh pages cost several steps."""
        with suppress(Empty):
            return self._spare_memory.get_nowait()

        program, laid_out = self._code.program, self._layout
        places = None if laid_out.is_in_order and self._is_real.all() else laid_out.places
        memory = RowMemory(self._code, len(laid_out.cells), places=places)
        memory.write(program.real, self._is_real)
        for link, source, target in program.classes:
            memory.write((source, target), (self._classes(link.source), self._classes(link.target)))
        return memory

    def __call__(self, batch: Batch, into: Outcome) -> None:
        program, memory = self._code.program, self._memory()
        memory.write(program.settings, batch.settings)

        for run in range(len(batch)):
            constants, start = batch.one(run)
            stops = constants.switches
            columns = [self._as_row(column) for column in self._columns(constants)]
            y = State(start.shared, [self._as_row(values) for values in start.cells])
            memory.begin(stops[0], y, batch.guess_of(run))
            memory.write(program.constants[:2], (constants.parameters, columns))
            memory.advance(stops, batch.times, into.saved_of(run))
            memory.finish(into, run)
        if self._code.rows * len(self._layout.cells) <= _KEPT_VALUES:
            self._spare_memory.put(memory)

    def _as_row(self, values: Any) -> Any:
        return values[self._layout.cells] if np.ndim(values) else values

    def _classes(self, classes: np.ndarray) -> np.ndarray:
        return np.where(self._is_real, self._as_row(classes), _NO_CLASS)

    def _columns(self, constants: Constants) -> list[Any]:
        """The model's own, and those that have been folded."""
        equations = self._system.formulas.equations
        inputs = [*equations.parameters, *equations.columns]
        given = dict(zip(inputs, [*constants.parameters, *constants.columns], strict=True))
        values = equations.replay(NUMPY, self._order, given)
        return [values[node] for node in (*equations.columns, *self._folded)]
