"""The Dynamics of a written-out model, from its tapes: for machine code to call, and for NumPy."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_lapack

from multiscale.solvers.arithmetic.graph import Node
from multiscale.solvers.arithmetic.namespace import NUMPY, Arithmetic
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.drivers.program import Shape
from multiscale.solvers.drivers.surface_tapes import NUMBERS, SurfaceTapes
from multiscale.solvers.linalg.storage import Kind
from multiscale.solvers.native.library import Library, template
from multiscale.solvers.native.loops import call
from multiscale.solvers.native.tape import interpreter
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.numeric.written_out import WrittenOut
from multiscale.solvers.step.dynamics import Solve, finite_or_zero, off_the_switches
from multiscale.solvers.step.firing import Fired
from multiscale.solvers.step.switching import Span

# The fields of the context in taped.ll. `Context` says what each holds.
_COUNTS = ("states", "unknowns", "matrix_bytes")
_POINTERS = (
    *("interpreter", "memory", "field_tape", "slope_tape", "rates", "drift", "entries"),
    *("masses", "row_ends", "columns", "places", "position", "weights", "matrix", "work"),
    *("scales", "factorise", "substitute", "gross_tape", "gross_rates"),
    *("surface_memory", "settle_tape", "settled", "review_tape", "reviewed"),
)
_MOST_LAPACK_ARGUMENTS = 11

_PYTHON = ctypes.pythonapi
_CAPSULE_NAME = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", _PYTHON))
_CAPSULE_POINTER = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", _PYTHON)
)


def taped_functions() -> str:
    """The LLVM text of the functions that CalledDynamics calls."""
    values: dict[str, Any] = {name: i for i, name in enumerate(_COUNTS + _POINTERS)}
    values["numbers"] = NUMBERS
    values["fields"] = ", ".join(["i64"] * len(_COUNTS) + ["ptr"] * len(_POINTERS))
    places = range(1 + _MOST_LAPACK_ARGUMENTS)
    values["unpacked"] = "\n".join(f"%a{i} = extractvalue [12 x ptr] %a, {i}" for i in places)
    values["arguments"] = ", ".join(f"ptr %a{i}" for i in places[1:])
    return template(__package__, "taped.ll", values)


class Features(NamedTuple):
    """The parts of the step that only some models need, by their names in `Dynamics`."""

    has_surfaces: bool
    has_events: bool
    allows_rounding: bool

    @classmethod
    def of(cls, system: System) -> "Features":
        return cls(bool(system.surfaces), system.memories is not None, system.allows_rounding)


class CalledDynamics:
    """Records calls to those functions, so the step that is recorded serves every model.

    All states lie in one row. The only column is the mass, and the only parameter is 1 if the
    model switches in time.
    """

    def __init__(self, xp: Arithmetic, constants: Constants, features: Features) -> None:
        self.xp = xp
        self.has_surfaces, self.has_events, self.allows_rounding = features
        self.mass: State | None = self._as_state(constants.columns[0])
        self._constants = constants

    @staticmethod
    def shape(watched: bool) -> Shape:
        return Shape(0, per_cell=1, parameters=1, columns=1, watched=watched, wide_settings=True)

    def _as_state(self, row: Node) -> State:
        return State(self.xp.vector([]), [row])

    def _time(self, t: Node) -> Node:
        inside = off_the_switches(self.xp, t, self._constants.switches)
        return self.xp.where(self._constants.parameters[0] > 0, inside, t)

    def field(self, t: Node, y: State) -> State:
        return self._as_state(call("field", y.cells[0], self._time(t)))

    def gross(self, t: Node, y: State) -> State:
        return self._as_state(call("gross", y.cells[0], self._time(t)))

    def settle(self, t: Node, y: State, tolerance: State) -> State:
        handed = self._handed([tolerance])
        return self._as_state(call("settle", y.cells[0], self._time(t), after=handed))

    def fire(self, t: Node, y: State, tolerance: State) -> Fired:
        y = self.settle(t, y, tolerance)
        row = y.cells[0]
        until, status = (call("also_settled", row, row.graph.constant(place)) for place in (1, 2))
        return Fired(y, self.xp.largest(until), self.xp.largest(status))

    def review(self, span: Span) -> tuple[State, Node]:
        handed = self._handed([span.y0, *span.bends])
        numbers = self._time(span.t0), self._time(span.t1), span.instant
        y1 = call("review", span.y1.cells[0], *numbers, after=handed)
        return self._as_state(y1), self.xp.largest(call("excess", y1))

    def _handed(self, states: list[State]) -> Node | None:
        """Hand some rows to the tapes of the surfaces. The last call stands for them all."""
        last = None
        for place, state in enumerate(states, 1):
            row = state.cells[0]
            last = call("hand", row, row.graph.constant(place), after=last)
        return last

    def linearise(
        self, t: Node, y: State, shift: Node, scales: State | None
    ) -> tuple[Solve, State]:
        assert scales is not None
        scaled = call("scale", scales.cells[0])
        drift = call("linearise", y.cells[0], self._time(t), shift, after=scaled)

        def solve(rhs: State) -> State:
            return self._as_state(call("solve", rhs.cells[0], after=drift))

        return solve, self._as_state(finite_or_zero(self.xp, drift))


class Context:
    """All that taped.ll reads and writes for one run. It keeps alive what `address` points to."""

    def __init__(
        self, written: WrittenOut, surfaces: SurfaceTapes | None, constants: Constants
    ) -> None:
        tapes, storage = written.tapes, written.storage
        memory = written.memory(constants)
        slopes = memory[tapes.results["slopes"]]
        mass = np.pad(written.mass, (0, written.unknowns - written.states))
        self._interpreter = interpreter()
        self._lapack_arguments: list[np.ndarray] = []

        self.matrix = np.empty(storage.length)
        self.weights = np.empty(written.unknowns)
        self.scales = np.ones(written.unknowns)
        work = np.empty(written.unknowns)
        factorise, substitute = self._lapack_calls(written, work)
        self._arrays = {
            "memory": memory,
            "field_tape": tapes.tapes["field"],
            "slope_tape": tapes.tapes["slopes"],
            # Where the tapes leave their results.
            "rates": memory[tapes.results["field"]],
            "drift": slopes,
            "entries": slopes[written.states :],
            # The mass matrix on the same entries, and where each row of them begins and ends.
            "masses": mass[written.rows] * (written.rows == written.columns),
            "row_ends": np.cumsum([0, *np.bincount(written.rows)], dtype=np.int64),
            "columns": written.columns,
            "places": storage.places.astype(np.int64),
            "position": storage.position.astype(np.int64),
            "weights": self.weights,
            "matrix": self.matrix,
            "work": work,
            "scales": self.scales,
            "factorise": factorise,
            "substitute": substitute,
        }
        self._arrays |= surfaces.arrays(constants) if surfaces else {}
        if "gross" in tapes.tapes:
            self._arrays["gross_tape"] = tapes.tapes["gross"]
            self._arrays["gross_rates"] = memory[tapes.results["gross"]]
        pointers = dict.fromkeys(_POINTERS, 0)
        pointers |= {name: array.ctypes.data for name, array in self._arrays.items()}
        pointers["interpreter"] = self._interpreter.address
        counts = [written.states, written.unknowns, self.matrix.nbytes]
        self._fields = np.array([*counts, *(pointers[name] for name in _POINTERS)], np.uint64)
        self.address = self._fields.ctypes.data

    def _lapack_calls(self, written: WrittenOut, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        storage, n = written.storage, written.unknowns
        if storage.kind is Kind.SPARSE:
            return self._call(None), self._call(None)
        factors = (self.matrix, storage.leading, np.zeros(n, np.int64))
        band = (storage.lower, storage.upper) if storage.kind is Kind.BANDED else ()
        prefix = "dgb" if band else "dge"
        # A singular matrix leaves a solution that is not finite, so `info` is never read.
        info = 0
        factorise = self._call(f"{prefix}trf", n, n, *band, *factors, info)
        substitute = self._call(f"{prefix}trs", ord("N"), n, *band, 1, *factors, work, n, info)
        return factorise, substitute

    def _call(self, routine: str | None, *arguments: int | np.ndarray) -> np.ndarray:
        """The address of a routine of SciPy's LAPACK, and those of its arguments."""
        table = np.zeros(1 + _MOST_LAPACK_ARGUMENTS, np.uint64)
        if routine is not None:
            capsule = cython_lapack.__pyx_capi__[routine]
            # On a little-endian processor, 64 bits also read as a C int and as a character.
            arrays = [np.array([a], np.int64) if isinstance(a, int) else a for a in arguments]
            self._lapack_arguments += arrays
            table[0] = _CAPSULE_POINTER(capsule, _CAPSULE_NAME(capsule))
            table[1 : 1 + len(arrays)] = [array.ctypes.data for array in arrays]
        return table


class TapedDynamics:
    """The same functions on NumPy arrays, with all states in `shared`. SuperLU comes in here.

    `switches` has the two ends of the present stretch, if the model switches in time.
    """

    def __init__(
        self,
        library: Library,
        written: WrittenOut,
        context: Context,
        switches: np.ndarray | None,
        features: Features,
    ) -> None:
        self.xp = NUMPY
        self.mass = None if written.mass.all() else State(written.mass, [])
        self.has_surfaces, self.has_events, self.allows_rounding = features
        self._switches = switches
        self._written = written
        self._context = context

        pointer, number = ctypes.c_void_p, ctypes.c_double
        self._field = library.function("field", pointer, pointer, number)
        self._gross = library.function("gross", pointer, pointer, number)
        self._linearise = library.function("linearise", pointer, pointer, number, number)
        self._solve = library.function("solve", pointer, pointer)
        self._hand = library.function("hand", pointer, pointer, number)
        self._settle = library.function("settle", pointer, pointer, number)
        self._also_settled = library.function("also_settled", pointer, pointer, number)
        self._review = library.function("review", pointer, pointer, *[number] * NUMBERS)
        self._excess = library.function("excess", pointer, pointer)

    def _in_place(self, function: Any, values: State, *numbers: float) -> State:
        row = np.array(values.shared, float)
        function(self._context.address, row.ctypes.data, *numbers)
        return State(row, [])

    def _time(self, t: float) -> float:
        return float(t if self._switches is None else off_the_switches(NUMPY, t, self._switches))

    def field(self, t: float, y: State) -> State:
        return self._in_place(self._field, y, self._time(t))

    def gross(self, t: float, y: State) -> State:
        return self._in_place(self._gross, y, self._time(t))

    def settle(self, t: float, y: State, tolerance: State) -> State:
        self._in_place(self._hand, tolerance, 1.0)
        return self._in_place(self._settle, y, self._time(t))

    def fire(self, t: float, y: State, tolerance: State) -> Fired:
        y = self.settle(t, y, tolerance)
        until, status = (self._in_place(self._also_settled, y, place) for place in (1.0, 2.0))
        return Fired(y, until.shared[0], status.shared[0])

    def review(self, span: Span) -> tuple[State, float]:
        for place, state in enumerate([span.y0, *span.bends], 1):
            self._in_place(self._hand, state, float(place))
        numbers = self._time(span.t0), self._time(span.t1), float(span.instant)
        y1 = self._in_place(self._review, span.y1, *numbers)
        return y1, self._in_place(self._excess, y1).shared[0]

    def linearise(
        self, t: float, y: State, shift: float, scales: State | None
    ) -> tuple[Solve, State]:
        storage, states = self._written.storage, self._written.states
        self._context.scales[:states] = 1.0 if scales is None else scales.shared
        drift = self._in_place(self._linearise, y, self._time(t), float(shift))
        drift = State(finite_or_zero(NUMPY, drift.shared), [])
        if storage.kind is not Kind.SPARSE:
            return lambda rhs: self._in_place(self._solve, rhs), drift

        superlu = storage.sparse_solver(self._context.matrix)
        position = storage.position[:states]

        def solve(rhs: State) -> State:
            work = np.zeros(self._written.unknowns)
            work[position] = self._context.weights[:states] * rhs.shared
            return State(superlu(work)[position], [])

        return solve, drift
