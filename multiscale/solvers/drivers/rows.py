"""One run at a time, with its states in rows of memory and the step as loops over those rows.

The kernel for strata has a row for each per-cell state. The direct driver has all states in one.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from multiscale.solvers.arithmetic.graph import Node
from multiscale.solvers.arithmetic.state import State, leaves
from multiscale.solvers.drivers.batch import Outcome
from multiscale.solvers.drivers.program import Program, aligned
from multiscale.solvers.native.library import Library, template
from multiscale.solvers.native.loops import Extent, Loops, stride_of
from multiscale.solvers.native.vectors import Writer
from multiscale.solvers.step.control import Status
from multiscale.solvers.step.sizes import Watch

# Machine code hands back to Python, to let Ctrl-C through, after this many attempts, or after as
# many as make this many values in a row.
_ATTEMPTS_IN_A_CALL, _VALUES_IN_A_CALL = 1000, 4_000_000


class RowCode:
    """A Program compiled with rows.ll, and with the functions in `more` that it calls."""

    def __init__(
        self, program: Program, width: int, level: int, more: str = "", extent: Extent | None = None
    ) -> None:
        self.program = program
        self.width = width
        self.extent = extent
        # Each has scratch rows of its own, since those of a recurrence must keep their zeros.
        parts = {"attempt": program.attempt, "observe": program.observe, "newton": program.newton}
        functions = []
        self.rows = program.rows
        for name, results in parts.items():
            loops = Loops(results, self.rows, width, extent)
            functions.append(loops.text(name))
            self.rows = loops.rows

        writer, run = Writer(width), program.run
        low, high = program.constants.switches
        named = {"due": program.due, "low": low, "high": high}
        named |= {"status": run.status, "kept": run.kept, "t": run.t, "left": program.left}
        values: dict[str, Any] = {name: width * node.label for name, node in named.items()}
        values |= {"width": width, "vector": writer.vector, "arrived": float(Status.ARRIVED)}
        values["iterations"] = program.iterations
        text = template(__package__, "rows.ll", values)
        text += "".join([*functions, more])
        self.library = Library(writer.module(text), level)

        pointer, count = ctypes.c_void_p, ctypes.c_int64
        types = (pointer, pointer, count, *[pointer] * 5, count, count)
        self.advance = self.library.function("advance", *types)


class RowMemory:
    """The slots and rows in which one thread makes its runs.

    Parameters
    ----------
    code : RowCode
    length : int
        The values in a row, before its padding.
    as_state : callable
        Turns views of the program's states into views of the model's.
    places : ndarray, optional
        Where each of the model's cells is in a row, if there is padding or another order.
    """

    def __init__(
        self,
        code: RowCode,
        length: int,
        as_state: Callable[[State], State] = lambda y: y,
        places: np.ndarray | None = None,
    ) -> None:
        self._code = code
        self._program = code.program
        self._length = length
        self._places = places
        vectors = -(-length // code.width)
        # Without an extent the loops run over a row's padding too, so that is kept short.
        self._vectors = stride_of(vectors, code.width) if code.extent else vectors | 1
        self._slots = aligned(code.program.slots, code.width)
        self._rows = aligned(code.rows, self._vectors * code.width)
        self.y = as_state(self._view(code.program.run.y))
        self._shown = as_state(self._view(code.program.shown))
        self._cursor = np.zeros(2, np.int64)

    def _view(self, inputs: State) -> State:
        first = inputs.shared[0].label if len(inputs.shared) else 0
        cells = [self._rows[node.label[1], : self._length] for node in inputs.cells]
        return State(self._slots[first : first + len(inputs.shared), 0], cells)

    def read(self, node: Node) -> float:
        return float(self._slots[node.label, 0])

    def write(self, inputs: Any, values: Any, padding: float | None = None) -> None:
        """Give values to a tree of inputs. By default a row's padding repeats its last value."""
        for node, value in zip(leaves(inputs), leaves(values), strict=True):
            if isinstance(node, np.ndarray):
                self._slots[[part.label for part in node]] = np.reshape(value, (-1, 1))
            elif node.wide:
                row = self._rows[node.label[1]]
                row[: self._length] = value
                row[self._length :] = row[self._length - 1] if padding is None else padding
            else:
                self._slots[node.label] = value

    def begin(self, t: float, y: State, guess: Any, padding: float | None = None) -> None:
        """Make ready for a new run from y at t, whose constants are then to be written."""
        run = self._program.run
        self.write((run.status, run.steps, run.kept, run.size, run.reach, run.t), (*[0] * 5, t))
        watch = None if guess is None else Watch.at_start(y, guess)
        self.write((run.y, run.watch), (y, watch), padding)
        self._cursor[0] = 0

    def advance(
        self,
        stops: np.ndarray,
        times: np.ndarray,
        saved: State,
        context: int = 0,
        on_step: Callable[[float], None] | None = None,
    ) -> Status:
        """Go on from the first of `stops` to the last, and write the `times` passed into `saved`.

        `saved` has contiguous arrays with the times first. `on_step` is told where each step ends.
        """
        run = self._program.run
        self.write((run.status, self._program.constants.switches), (0, stops[:2]))
        self.write(self._program.left, self._program.iterations)
        self._cursor[1] = 1
        stops = np.append(stops, stops[-1])
        times = np.append(times, np.inf)
        copies = self._copies(saved)

        memory = (self._slots.ctypes.data, self._rows.ctypes.data, self._vectors, context)
        tables = [table.ctypes.data for table in (times, stops, self._cursor, copies)]
        attempts = 1 if on_step else min(_ATTEMPTS_IN_A_CALL, 1 + _VALUES_IN_A_CALL // self._length)
        while self.read(run.status) == Status.RUNNING:
            self._code.advance(*memory, *tables, len(copies), attempts)
            if on_step and self.read(run.kept):
                on_step(self.read(run.t))
        return Status(int(self.read(run.status)))

    def _copies(self, saved: State) -> np.ndarray:
        """The fields of %Copy in rows.ll, for each array that has values."""
        places = 0 if self._places is None else self._places.ctypes.data
        copies = [(saved.shared, self._shown.shared, 0)]
        copies += [(to, y, places) for to, y in zip(saved.cells, self._shown.cells, strict=True)]
        return np.array(
            [
                (to.ctypes.data, y.ctypes.data, to.shape[1], y.strides[0] // y.itemsize, order)
                for to, y, order in copies
                if y.size
            ]
        )

    def finish(self, into: Outcome, number: int) -> None:
        run = self._program.run
        status, steps, t = map(self.read, (run.status, run.steps, run.t))
        alarm = 0.0 if run.watch is None else self.read(run.watch.alarm)
        y = self.y
        if self._places is not None:
            y = State(y.shared, [row[self._places] for row in y.cells])
        into.finish(number, self._cursor[0], status, steps, t, alarm, y)
