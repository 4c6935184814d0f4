"""The structure of a model without its numbers, and the code that has been made for it."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from multiscale import limits
from multiscale.model.evaluate import cell_map
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, Total
from multiscale.solvers.arithmetic.graph import upstream
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.linalg.blocks import is_local
from multiscale.solvers.numeric.equations import Equations, downstream, read_equations
from multiscale.solvers.numeric.formulas import Formulas
from multiscale.solvers.numeric.groups import Groups, with_logarithms
from multiscale.solvers.numeric.memory import Memories, with_memories
from multiscale.solvers.numeric.peaks import peaks_of
from multiscale.solvers.numeric.poles import poles_of
from multiscale.solvers.numeric.rules import blur_of, lands
from multiscale.solvers.numeric.signs import Signs, roots_of, with_safe_roots
from multiscale.solvers.numeric.surfaces import Surface, switches_of, with_modes
from multiscale.solvers.numeric.switches import has_constant_rate, time_switches

T = TypeVar("T")

# Systems that outlive their models, since a model is often loaded or derived again.
RECENT_SYSTEMS = 32
# A field that depends on t may be quiet at first and forced later, so no step spans more of the
# horizon than one part in this many.
FEWEST_FORCED_STEPS = 50


class Constants(NamedTuple):
    """The numbers of a model. Code takes them as arguments, so new values need no new code.

    `parameters` has shape (parameters,), and each of `columns` (cells,). `switches` is None, or
    the sorted times at which the field may jump, with both ends of the solve.
    """

    parameters: Any
    columns: tuple[Any, ...]
    switches: Any = None


class System:
    """What all models with the same equations and the same cells have in common.

    Parameters
    ----------
    model : Model
    equations : Equations
        The model's own, or those of `for_steps`.
    surfaces : sequence of Surface
    allows_rounding : bool
        Whether the step raises a tolerance to what rounding does to the state.
    memories : Memories, optional
        Those of the events, in a System from `for_steps`.

    Attributes
    ----------
    model : Model
        The first of those models. Its numbers mean nothing here.
    shared, cells : tuple of str
        The states that the whole model shares, and those that each cell has.
    size : int
        The number of cells, which is 0 without strata.
    states : int
        Their number, with each cell counted.
    formulas : Formulas
    halts : bool
        Whether a driver hands a run back after each event: see `legs.py`.
    """

    def __init__(
        self,
        model: Model,
        equations: Equations,
        surfaces: Sequence[Surface] = (),
        allows_rounding: bool = False,
        memories: Memories | None = None,
    ) -> None:
        self.model = model
        self.size = len(model.strata or ())
        self.shared = tuple(node.label for node in equations.shared)
        self.cells = tuple(node.label for node in equations.per_cell)
        self.parameters = tuple(node.label for node in equations.parameters)
        self.columns = tuple(node.label for node in equations.columns)
        self.states = len(self.shared) + len(self.cells) * self.size
        self.formulas = Formulas(equations, self.size, equations.held if memories else frozenset())
        self.memories = memories
        self.halts = bool(model.events and model.constraints) or lands(model)
        self.surfaces = surfaces
        self.allows_rounding = allows_rounding
        timed = equations.time in upstream(surface.level for surface in surfaces)
        self.blur = blur_of(model.begin) if timed else 0.0
        self.depends_on_time = self.formulas.depends_on_time or timed
        self._code: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

        links = self.formulas.inputs.links
        totals = sum(1 if is_local(link) else link.classes for link in links)
        values = (len(model.states) + totals) * model.size
        advice = "Use fewer cells, or sums over fewer classes."
        limits.check(values, limits.COUPLED_VALUES, "values in the Jacobian", advice)

    def code(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, called once however many threads ask, and freed with this System."""
        with self._lock:
            if key not in self._code:
                self._code[key] = make()
            return self._code[key]

    def for_steps(
        self, groups: Groups = (), allows_rounding: bool = False, slots: int = 1
    ) -> "System":
        """The System that the drivers integrate: with safe roots, modes and memories of events.

        `groups` are put in logarithmic form. A delayed event has room for so many `slots`. What is
        added comes after the model's own states and parameters.
        """
        key = ("for steps", groups, allows_rounding, slots)
        return self.code(key, lambda: self._for_steps(groups, allows_rounding, slots))

    def _for_steps(self, groups: Groups, allows_rounding: bool, slots: int) -> "System":
        own = self.formulas.equations
        has_surfaces = switches_of(own) or peaks_of(own) or poles_of(own)
        if not (groups or allows_rounding or own.rules or roots_of(own) or has_surfaces):
            return self
        # A graph of its own, since other threads may be adding to the first.
        equations = with_safe_roots(read_equations(self.model))
        if groups:
            total = cell_map(self.model, Total(TIME)) if self.size else None
            equations = with_logarithms(equations, groups, total)
        memories = None
        if equations.rules:
            equations, memories = with_memories(equations, slots)
        return System(self.model, *with_modes(equations), allows_rounding, memories)

    @cached_property
    def signs(self) -> Signs:
        return Signs(self.formulas.equations)

    @cached_property
    def clocks(self) -> list[str]:
        """The model's states with a constant rate that some equation reads, and no event sets."""
        equations = self.formulas.equations
        # The graph rules out nearly every state, and is quicker to search than the expressions.
        moving = downstream(equations.nodes, [equations.time, *equations.states])
        targets = {name for event in self.model.events for name in event.targets}
        rates = equations.rates.items()
        steady = (y for y, rate in rates if rate not in moving and y.label not in targets)
        read = moving.intersection(equations.nodes)
        return [y.label for y in steady if y in read and has_constant_rate(self.model, y.label)]

    @cached_property
    def time_switches(self) -> list[sp.Expr]:
        """The tests in the equations that depend on t and on no state, and the pulses."""
        if not (self.depends_on_time or self.clocks):
            return []
        equations = [*self.model.derivatives.values(), *self.model.constraints.values()]
        return time_switches(self.model, equations, self.clocks)

    @cached_property
    def mass(self) -> State:
        """1 for a differential state and 0 for an algebraic one."""
        names = self.shared + self.cells
        return self.by_state({name: float(name not in self.model.constraints) for name in names})

    def longest_step(self, span: Any) -> Any:
        is_forced = self.depends_on_time or self.time_switches
        return span / (FEWEST_FORCED_STEPS if is_forced else 1)

    def by_state(self, values: float | Mapping[str, float]) -> State:
        """One number for each state, such as a tolerance, which all its cells share."""
        names = self.shared + self.cells
        named = values if isinstance(values, Mapping) else dict.fromkeys(names, values)
        shared = np.array([named[name] for name in self.shared], float)
        return State(shared, [np.float64(named[name]) for name in self.cells])

    def pack(self, values: Mapping[str, Any]) -> State:
        """Values by name as a State."""
        shared = np.array([values[name] for name in self.shared], float)
        cells = [np.broadcast_to(np.asarray(values[n], float), self.size) for n in self.cells]
        return State(shared, cells)

    def unpack(self, y: State) -> dict[str, Any]:
        """Values by name. Leading axes of runs and times go last, in reverse."""
        values = dict(zip(self.shared, np.asarray(y.shared).T, strict=True))
        values |= {name: np.asarray(v).T for name, v in zip(self.cells, y.cells, strict=True)}
        return {name: values[name] for name in self.model.states}


class _Structure:
    """A key that is equal for models which differ in their numbers, starts or names alone."""

    def __init__(self, model: Model) -> None:
        self.model = model
        sections = (model.derivatives, model.constraints, model.definitions)
        self.key: tuple[Any, ...] = tuple(tuple(section.items()) for section in sections)
        self.key += (model.states, model.outputs, tuple(model.parameters), model.flows)
        self.key += (model.begin, model.events)
        if strata := model.strata:
            labels = tuple(
                (axis, strata.table[axis].itemsize, strata.table[axis].tobytes())
                for axis in strata.axes
            )
            self.key += (strata.states, tuple(strata.columns), labels, *strata.matrices.items())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.key == other.key


@lru_cache(maxsize=RECENT_SYSTEMS)
def _recent_system(structure: _Structure) -> System:
    return System(structure.model, read_equations(structure.model))


def system_of(model: Model) -> System:
    """A model that is loaded or derived again finds the System, and the code, of the first."""
    return remembered(model, "system", lambda: _recent_system(_Structure(model)))
