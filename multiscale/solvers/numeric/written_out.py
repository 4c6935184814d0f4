"""A model with every cell written out: one vector of states, and tapes for its field and slopes."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from multiscale.solvers.arithmetic.derivatives import differentiate
from multiscale.solvers.arithmetic.graph import Graph
from multiscale.solvers.arithmetic.recording import Recording
from multiscale.solvers.arithmetic.state import State, leaves
from multiscale.solvers.linalg.storage import LARGEST_DENSE, Storage, storage_for
from multiscale.solvers.native.tape import Tapes, interpreter
from multiscale.solvers.numeric.formulas import Point
from multiscale.solvers.numeric.system import Constants, System


class WrittenOut:
    """The memory of the tapes begins with t, the states, the parameters and the columns.

    The tape "field" leaves the rate of each state. The tape "slopes" leaves the slope of each rate
    by t, and then the entries of the matrix, row by row. If the System allows for rounding,
    the tape "gross" leaves the gross rates.

    The matrix is the Jacobian, with the whole of its diagonal. In a large model it has a border: a
    total w = g(y) that many rates share is one more unknown, with the row of g(y) - w.

    Attributes
    ----------
    states, unknowns : int
        The size of the matrix without its border, and with it.
    rows, columns : ndarray, shape (entries,)
    mass : ndarray, shape (states,)
    """

    def __init__(self, system: System) -> None:
        graph = Graph()
        xp = Recording(graph)

        def inputs(name: str, count: int) -> np.ndarray:
            return xp.vector([graph.input((name, i)) for i in range(count)])

        self._system = system
        self.states = system.states
        time = graph.input("t")
        y = inputs("y", self.states)
        parameters = inputs("parameters", len(system.parameters))
        columns = [inputs(f"column {name}", system.size) for name in system.columns]
        point = Point(time, self.split(y), parameters, columns)
        rates = list(np.concatenate(leaves(system.formulas.field(xp, point))))

        zero = graph.constant(0.0)
        drift = [zero] * self.states
        if system.depends_on_time:
            drift = [row.get(0, zero) for row in differentiate(rates, [time])]
        still = {node.label for node in system.formulas.still}
        flags = system.by_state({name: name in still for name in system.shared + system.cells})
        moving = y.copy()
        for place in np.flatnonzero(self.joined(flags)):
            moving[place] = graph.input(("unread", place))
        slopes = differentiate(rates, list(moving), border=self.states > LARGEST_DENSE)
        for i, row in enumerate(slopes):
            row.setdefault(i, zero if i < self.states else graph.constant(-1.0))

        self.unknowns = len(slopes)
        self.rows = np.array([i for i, row in enumerate(slopes) for _ in row], np.int64)
        self.columns = np.array([j for row in slopes for j in row], np.int64)
        self.mass = self.joined(system.mass)
        entries = [slope for row in slopes for slope in row.values()]
        fixed = list(np.concatenate([parameters, *columns]))
        outputs = {"field": rates, "slopes": drift + entries}
        if system.allows_rounding:
            outputs["gross"] = list(np.concatenate(leaves(system.formulas.gross(xp, point))))
        self.tapes = Tapes([time, *y], fixed, outputs)

    @cached_property
    def storage(self) -> Storage:
        return storage_for(self.rows, self.columns, self.unknowns)

    def split(self, vector: np.ndarray) -> State:
        """Views of the parts of a vector of states."""
        shared, size = len(self._system.shared), self._system.size
        firsts = [shared + i * size for i in range(len(self._system.cells))]
        return State(vector[:shared], [vector[first : first + size] for first in firsts])

    def joined(self, y: State) -> np.ndarray:
        """One vector of states. A single number serves for all the cells."""
        cells = [np.broadcast_to(values, self._system.size) for values in y.cells]
        return np.concatenate([y.shared, *cells])

    def memory(self, constants: Constants) -> np.ndarray:
        """Memory for the tapes, with all that depends on the constants alone worked out."""
        memory = self.tapes.memory.copy()
        fixed = np.concatenate([constants.parameters, *constants.columns])
        memory[1 + self.states :][: len(fixed)] = fixed
        interpreter().run(self.tapes.tapes["setup"], memory)
        return memory

    def entries(self, memory: np.ndarray, t: float, y: State) -> np.ndarray:
        """The entries of the matrix at a point, as a view of `memory`."""
        memory[0] = t
        memory[1 : 1 + self.states] = self.joined(y)
        interpreter().run(self.tapes.tapes["slopes"], memory)
        return memory[self.tapes.results["slopes"]][self.states :]

    def jacobian(self, entries: np.ndarray) -> np.ndarray:
        """The dense Jacobian, shape (states, states), with the border eliminated."""
        size = self.states
        if self.unknowns == size:
            matrix = np.zeros((size, size))
            matrix[self.rows, self.columns] = entries
            return matrix
        whole: Any = sparse.csc_array((entries, (self.rows, self.columns)))
        through = spsolve(whole[size:, size:], whole[size:, :size].toarray()).reshape(-1, size)
        return whole[:size, :size].toarray() - whole[:size, size:] @ through


def written_out(system: System) -> WrittenOut:
    return system.code("written out", lambda: WrittenOut(system))
