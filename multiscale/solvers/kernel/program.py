"""The step and its dense output as two functions that work in place on numbered slots."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from multiscale.solvers import runs
from multiscale.solvers.kernel.graph import Graph
from multiscale.solvers.kernel.tracing import CELLS, Tracer, narrow
from multiscale.solvers.system import Constants, State, System


class Memory(NamedTuple):
    """`shown` is the state at the time `due`. `real` is 1 in a cell and 0 in the padding."""

    due: Any
    constants: Constants
    run: runs.Run
    settings: runs.Settings
    shown: State
    cells: Any
    real: Any


class Program:
    """`slots` has the number of each value of the Memory, and `wide` those that each cell has.

    `attempt` and `observe` map slots to the nodes that are to be stored in them.
    """

    def __init__(self, system: System) -> None:
        system = system.resized(CELLS if system.size else 0)
        zero, cell = np.float64(0), np.zeros(system.size or ())
        y = system.pack(dict.fromkeys(system.model.states, 0.0))
        atol = State(y.shared, [zero] * len(y.cells))
        parameters, columns = np.zeros(len(system.model.parameters)), (cell,) * len(system.columns)
        self._example = Memory(
            zero,
            Constants(parameters, columns, np.zeros(2)),
            runs.started(y),
            runs.Settings(zero, zero, zero, zero, atol),
            y,
            zero,
            cell,
        )
        self.size, self.wide = 0, set[int]()
        self.slots: Memory = jax.tree.map(self._number, self._example)

        def attempt(m: Memory) -> runs.Run:
            return runs.attempt(system, m.run, m.constants, m.settings, scalar=True)

        self.attempt = self._traced(attempt, self.slots.run)
        self.observe = self._traced(lambda m: runs.state_at(m.run, m.due), self.slots.shown)

    def _number(self, example: np.ndarray) -> np.ndarray:
        shape = narrow(example.shape)
        slots = self.size + np.arange(int(np.prod(shape))).reshape(shape)
        self.size += slots.size
        if CELLS in example.shape:
            self.wide |= set(slots.ravel().tolist())
        return np.asarray(slots)

    def _traced(self, function: Callable[[Memory], Any], targets: Any) -> dict[int, Any]:
        graph = Graph()
        pool = [graph.node("input", slot, wide=slot in self.wide) for slot in range(self.size)]
        inputs = [np.array(pool, object)[slots, ...] for slots in jax.tree.leaves(self.slots)]
        tracer = Tracer(graph, pool[self.slots.cells.item()], pool[self.slots.real.item()])
        with jax.enable_x64(True):
            results = tracer.run(jax.make_jaxpr(function)(self._example), inputs)
        pairs = zip(jax.tree.leaves(targets), results, strict=True)
        return {
            int(s): v
            for slots, values in pairs
            for s, v in zip(slots.flat, values.flat, strict=True)
        }


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)
