"""The structure of a model without its numbers, and the code that has been made for it."""

import threading
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from multiscale import limits
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.linalg.blocks import is_local
from multiscale.solvers.numeric.formulas import Formulas
from multiscale.solvers.numeric.switches import time_switches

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

    Attributes
    ----------
    model : Model
        The first of those models. Its numbers mean nothing here.
    shared, cells : tuple of str
        The states that the whole model shares, and those that each cell has.
    size : int
        The number of cells, which is 0 without strata.
    formulas : Formulas
    """

    def __init__(self, model: Model) -> None:
        in_cells = model.strata.states if model.strata else ()
        self.model = model
        self.size = len(model.strata or ())
        self.shared = tuple(name for name in model.states if name not in in_cells)
        self.cells = tuple(name for name in model.states if name in in_cells)
        self.columns = tuple(model.strata.columns) if model.strata else ()
        self.formulas = Formulas(model, self.shared, self.cells)
        self.depends_on_time = self.formulas.depends_on_time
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

    @cached_property
    def time_switches(self) -> list[sp.Expr]:
        """The tests in the equations that depend on t and on no state."""
        if not self.depends_on_time:
            return []
        equations = [*self.model.derivatives.values(), *self.model.constraints.values()]
        return time_switches(self.model, equations)

    @cached_property
    def mass(self) -> State:
        """1 for a differential state and 0 for an algebraic one."""
        return self.by_state({n: float(n in self.model.derivatives) for n in self.model.states})

    def longest_step(self, span: Any) -> Any:
        return span / (FEWEST_FORCED_STEPS if self.depends_on_time else 1)

    def by_state(self, values: float | Mapping[str, float]) -> State:
        """One number for each state, such as a tolerance, which all its cells share."""
        named = values if isinstance(values, Mapping) else dict.fromkeys(self.model.states, values)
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
    return System(structure.model)


def system_of(model: Model) -> System:
    """A model that is loaded or derived again finds the System, and the code, of the first."""
    return remembered(model, "system", lambda: _recent_system(_Structure(model)))
