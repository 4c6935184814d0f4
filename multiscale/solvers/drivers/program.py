"""The step recorded as a graph that works in place on memory, ready to be written as LLVM."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import Node
from multiscale.solvers.arithmetic.rows import ClassRows, RecordingRows
from multiscale.solvers.arithmetic.state import State, leaves
from multiscale.solvers.native.elementary import VectorGraph
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.step.attempt import Run, attempt, state_at
from multiscale.solvers.step.control import Settings
from multiscale.solvers.step.dynamics import Dynamics, FormulaDynamics
from multiscale.solvers.step.sizes import Watch

_CACHE_LINE = 64


class Shape(NamedTuple):
    """How many states, parameters and columns a program has.

    It is `watched` for the default atol. With `wide_settings` they vary along a row.
    """

    shared: int
    per_cell: int
    parameters: int
    columns: int
    watched: bool
    wide_settings: bool = False


class Couplings(NamedTuple):
    """Those of a stratified model that are `by_class`, and the one along a `chain`."""

    by_class: Sequence[CellMap] = ()
    chain: CellMap | None = None
    has_padding: bool = False


_NO_COUPLINGS = Couplings()


class Program:
    """Each value has an input of the graph, labelled with its slot or, if it is wide, its row.

    Parameters
    ----------
    shape : Shape
    dynamics_of : callable
        Takes the namespace and the Constants, and gives the Dynamics to record.
    couplings : Couplings, optional

    Attributes
    ----------
    due, constants, run, settings, shown, real, classes
        The inputs, whose slots are in this order. `constants.switches` holds the two ends of the
        present stretch. `shown` is the state at the time `due`. `real` and `classes` are those
        of RecordingRows.
    attempt, observe : dict
        The new values of `run` after an attempt at a step, and those of `shown`.
    slots, rows : int
        How many there are.
    """

    def __init__(
        self,
        shape: Shape,
        dynamics_of: Callable[[RecordingRows, Constants], Dynamics],
        couplings: Couplings = _NO_COUPLINGS,
    ) -> None:
        self._graph = VectorGraph()
        self._shape = shape
        self.slots = 0
        self.rows = 0

        slot, state = self._slot, self._state
        self.due = slot()
        parameters = self._vector(shape.parameters)
        columns = tuple(self._row() for _ in range(shape.columns))
        self.constants = Constants(parameters, columns, self._vector(2))
        numbers, y = self._vector(6), state()
        watch = Watch(slot(), slot(), state(), state()) if shape.watched else None
        self.run = Run._make([*numbers, y, watch, slot(), state(), (state(), state(), state())])
        wide = shape.wide_settings
        self.settings = Settings._make([*self._vector(10), state(wide), state(wide)])
        self.shown = state()
        self.real = self._row()
        self.classes = [ClassRows(link, self._row(), self._row()) for link in couplings.by_class]

        real = self.real if couplings.has_padding else None
        xp = RecordingRows(self._graph, real, self.classes, couplings.chain)
        dynamics = dynamics_of(xp, self.constants)
        stop = self.constants.switches[1]
        self.attempt = self._paired(self.run, attempt(dynamics, self.run, stop, self.settings))
        shown = state_at(xp, self.run, self.due, self.settings, dynamics.has_events)
        self.observe = self._paired(self.shown, shown)

    @classmethod
    def of(cls, system: System, watched: bool, couplings: Couplings = _NO_COUPLINGS) -> "Program":
        """With the model's field and linear algebra fused into the step."""
        counts = map(len, (system.shared, system.cells, system.parameters, system.columns))
        shape = Shape._make([*counts, watched, False])
        return cls(
            shape, lambda xp, given: FormulaDynamics(xp, system, given, unrolled=True), couplings
        )

    def _slot(self) -> Node:
        self.slots += 1
        return self._graph.input(self.slots - 1)

    def _row(self) -> Node:
        self.rows += 1
        return self._graph.input(("row", self.rows - 1), wide=True)

    def _vector(self, count: int) -> Any:
        return np.array([self._slot() for _ in range(count)], object)

    def _state(self, wide: bool = True) -> State:
        shared = self._vector(self._shape.shared)
        per_cell = self._row if wide else self._slot
        return State(shared, [per_cell() for _ in range(self._shape.per_cell)])

    def _paired(self, inputs: Any, values: Any) -> dict[Node, Node]:
        targets, results = (np.hstack(leaves(tree)) for tree in (inputs, values))
        return dict(zip(targets, map(self._graph.constant, results), strict=True))


def slots_of(inputs: Any) -> list[int]:
    """The slots of some inputs that are not wide, in the order of their tuples and arrays."""
    return [node.label for node in np.hstack(leaves(inputs))]


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    spare = np.zeros(size + _CACHE_LINE // 8)
    first = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[first : first + size].reshape(shape)
