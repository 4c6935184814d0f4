"""The kernel for stratified models, with the cells of one run in the lanes."""

import ctypes
from typing import Any

import jax
import numpy as np

from multiscale.solvers.kernel.llvm import WIDTH, Library
from multiscale.solvers.kernel.loops import Loops
from multiscale.solvers.kernel.program import Program, aligned
from multiscale.solvers.runs import ARRIVED, RUNNING, Batch, Outcome
from multiscale.solvers.system import State, System


class Cells:
    def __init__(self, system: System) -> None:
        program = Program(system)
        self.slots, self.size, self.cells = program.slots, program.size, system.size
        self.rows = {slot: row for row, slot in enumerate(sorted(program.wide))}
        loops = {
            n: Loops(getattr(program, n), self.rows, len(self.rows)) for n in ("attempt", "observe")
        }
        self.count = max(function.count for function in loops.values())
        self._library = Library("".join(function.text(name) for name, function in loops.items()))
        types = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64
        self._attempt, self._observe = (self._library.function(name, *types) for name in loops)

    def __call__(self, batch: Batch, into: Outcome) -> State:
        """Also returns where each run stopped."""
        # An odd length keeps the rows from meeting in the same lines of the cache.
        vectors = -(-self.cells // WIDTH) | 1
        memory = aligned(self.size, WIDTH), aligned(self.count, vectors * WIDTH)
        ends = [self._run(batch.take(slice(i, i + 1)), into, i, *memory) for i in range(len(batch))]
        return jax.tree.map(lambda *values: np.stack(values), *ends)

    def _run(
        self, one: Batch, into: Outcome, i: int, shared: np.ndarray, rows: np.ndarray
    ) -> State:
        slots, run, times, stops = self.slots, self.slots.run, one.times, one.stops[0]

        def write(slot: np.ndarray, value: Any) -> None:
            if slot.size == 1 and slot.item() in self.rows:
                row = rows[self.rows[slot.item()]]
                # The padding repeats the last cell, so that it stays finite.
                row[: self.cells], row[self.cells :] = value, np.ravel(value)[-1]
            else:
                shared[slot] = np.reshape(value, (*slot.shape, 1))

        def view(state: State) -> State:
            first = state.shared[0] if len(state.shared) else 0
            cells = [rows[self.rows[slot.item()], : self.cells] for slot in state.cells]
            return State(shared[first : first + len(state.shared), 0], cells)

        shared[:] = 0
        places = slots.constants, slots.settings, run.y, run.t, slots.cells, slots.real
        given = (one.parameters, *one.columns, stops[:2]), one.settings, one.start, stops[0]
        values = [*jax.tree.leaves(given), self.cells, np.ones(self.cells)]
        for slot, value in zip(jax.tree.leaves(places), values, strict=True):
            write(slot, value)
        rows[self.rows[slots.real.item()], self.cells :] = 0
        status, kept, t = (shared[int(slot)] for slot in (run.status, run.kept, run.t))
        arguments = shared.ctypes.data, rows.ctypes.data, rows.shape[1] // WIDTH
        copies = list(zip(*map(jax.tree.leaves, (into.saved, view(slots.shown))), strict=True))
        saved, stop = 0, 1
        while status[0] == RUNNING:
            self._attempt(*arguments)
            while kept[0] and saved < len(times) and times[saved] <= t[0]:
                shared[slots.due] = times[saved]
                self._observe(*arguments)
                for out, shown in copies:
                    out[i, saved] = shown
                saved += 1
            if status[0] == ARRIVED and t[0] < stops[-1]:
                status[:], stop = RUNNING, stop + 1
                write(slots.constants.switches, stops[stop - 1 : stop + 1])
        for out, _ in copies:
            out[i, saved:] = np.nan
        into.status[i], into.steps[i], into.reached[i] = status[0], shared[run.steps, 0], t[0]
        return jax.tree.map(np.copy, view(run.y))
