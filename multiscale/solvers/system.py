"""A Model as JAX functions: its right-hand side, and the partial derivatives of one cell."""

from collections.abc import Callable, Hashable, Mapping
from copy import copy
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from multiscale import limits
from multiscale.model.evaluate import Evaluator, cell_map
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, Coupling, symbol
from multiscale.model.strata import CellMap
from multiscale.solvers.blocks import is_local
from multiscale.solvers.switches import time_switches

# Distinct subexpressions, past which a model is compiled with less optimisation.
MANY_PARTS = 600


class State(NamedTuple):
    """The states that the whole model shares, (shared,), and one (cells,) array for each other."""

    shared: Any
    cells: list[Any]


class Constants(NamedTuple):
    """What a compiled model takes as arguments, so that new values need no new compilation.

    `switches` is None, or the sorted times at which the field may jump, both ends included.
    """

    parameters: Any
    columns: tuple[Any, ...]
    switches: Any = None


class _Structure:
    """A key that is equal for models which differ in their numbers, starts or names alone."""

    def __init__(self, model: Model) -> None:
        sections = (model.derivatives, model.constraints, model.definitions)
        self.model = model
        self.key = (
            *(tuple(section.items()) for section in sections),
            *(model.states, model.outputs, tuple(model.parameters), model.flows),
        )
        if strata := model.strata:
            labels = tuple((axis, strata._codes(axis).tobytes()) for axis in strata.axes)
            mixing = tuple((n, m, *strata.classes(m.axis)) for n, m in strata.matrices.items())
            self.key += (strata.states, tuple(strata.columns), labels, mixing)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.key == other.key


@lru_cache(maxsize=32)
def _recent_system(structure: _Structure) -> "System":
    return System(structure.model)


def system_of(model: Model) -> "System":
    """A model that is loaded or derived again finds the compiled code of the first."""
    if "system" not in model._memo:
        model._memo["system"] = _recent_system(_Structure(model))
    return model._memo["system"]


def _compiler_options(wide: bool, parts: int) -> dict[str, Any]:
    """Options for one compilation on a CPU. They are local to it, unlike XLA_FLAGS."""
    if jax.default_backend() != "cpu":
        return {}
    # YNNPACK's threads cost more than these short sums and products.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    if parts > MANY_PARTS:
        # Above this level LLVM's scheduler takes time and memory in the square of a block's length.
        options["xla_backend_optimization_level"] = 1
    if wide:
        return options | {"xla_cpu_prefer_vector_width": 512}
    # A small model's time goes into compiling, which the older emitters halve.
    return options | {"xla_cpu_use_fusion_emitters": False}


class System:
    """The structure of a model, without its numbers.

    Its `inputs` are the shared states, the per-cell states and the couplings between cells, inner
    ones first. Each input has a `row`: the derivative or constraint of a state, or the operand of
    a coupling. With the couplings held fixed, a row in one cell depends on that cell alone.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.compiled: dict[Hashable, Any] = {}
        in_cells = model.strata.states if model.strata else ()
        self.size = len(model.strata) if model.strata else 0
        self.shared = tuple(name for name in model.states if name not in in_cells)
        self.cells = tuple(name for name in model.states if name in in_cells)
        self.columns = tuple(model.strata.columns) if model.strata else ()
        formulas = {**model.derivatives, **model.constraints}
        self.rows: dict[sp.Expr, sp.Expr] = {
            symbol(name): formulas[name] for name in self.shared + self.cells
        }
        self._uses: dict[sp.Basic, frozenset[sp.Expr]] = {}
        for name, expr in model.definitions.items():
            self._uses[symbol(name)] = self.uses(expr)
        for name in self.shared + self.cells:
            self._add_couplings(formulas[name])
        self.inputs, self.parts = tuple(self.rows), len(self._uses)
        self.couplings = self.inputs[len(model.states) :]
        self.links = {node: cell_map(model, node) for node in self.couplings}
        self.depends_on_time = any(TIME in self.uses(row) for row in self.rows.values())
        totals = sum(1 if is_local(link) else link.classes for link in self.links.values())
        values = (len(model.states) + totals) * model.size
        advice = "Use fewer cells, or sums over fewer classes."
        limits.check(values, limits.COUPLED_VALUES, "values in the Jacobian", advice)

    def jitted(self, key: Hashable, function: Callable[..., Any], batched: bool = False) -> Any:
        """The compiled form of the first `function` that was given with this key."""
        if key not in self.compiled:
            self.compiled[key] = self.jit(function, batched)
        return self.compiled[key]

    def jit(self, function: Callable[..., Any], batched: bool = False) -> Any:
        options = _compiler_options(batched or self.size > 100, self.parts)
        return jax.jit(function, compiler_options=options)

    def uses(self, expr: sp.Basic) -> frozenset[sp.Expr]:
        """The symbols and couplings in an expression, through definitions but not couplings."""
        if expr not in self._uses:
            leaf = expr.is_Symbol or isinstance(expr, Coupling)
            found = [expr] if leaf else [used for a in expr.args for used in self.uses(a)]
            self._uses[expr] = frozenset(found)
        return self._uses[expr]

    def _add_couplings(self, expr: sp.Expr) -> None:
        for node in sorted((u for u in self.uses(expr) if isinstance(u, Coupling)), key=str):
            if node not in self.rows:
                self._add_couplings(node.operand)
                self.rows[node] = node.operand

    @cached_property
    def time_switches(self) -> list[sp.Expr]:
        return time_switches(self.model, self.rows.values())

    def longest_step(self, span: Any) -> Any:
        """A field that is quiet at first may have a forcing later."""
        return span / (50 if self.depends_on_time else 1)

    def resized(self, size: int) -> "System":
        """With another number of cells, for tracing. Its couplings must be plain totals."""
        other, cells = copy(self), np.zeros(size, np.intp)
        other.size, other.links = size, dict.fromkeys(self.links, CellMap(cells, cells, 1))
        return other

    @cached_property
    def mass(self) -> State:
        """1 for a differential state and 0 for an algebraic one."""
        flag = {name: float(name in self.model.derivatives) for name in self.model.states}
        return State(np.array([flag[n] for n in self.shared]), [flag[n] for n in self.cells])

    def constants(self, model: Model, switches: Any = None) -> Constants:
        columns = model.strata.columns if model.strata else {}
        parameters = np.array([model.parameters[name] for name in self.model.parameters], float)
        return Constants(parameters, tuple(columns[name] for name in self.columns), switches)

    def tolerances(self, atol: float | Mapping[str, float]) -> State:
        each = atol if isinstance(atol, Mapping) else dict.fromkeys(self.model.states, atol)
        cells = [np.float64(each[name]) for name in self.cells]
        return State(np.array([each[name] for name in self.shared], float), cells)

    def pack(self, values: Mapping[str, Any]) -> State:
        cells = (np.broadcast_to(np.asarray(values[n], float), self.size) for n in self.cells)
        return State(np.array([values[name] for name in self.shared], float), list(cells))

    def unpack(self, y: State) -> dict[str, Any]:
        """Values by name. Leading axes of runs and times go last, in reverse."""
        values = dict(zip(self.shared, np.asarray(y.shared).T, strict=True))
        values |= {name: np.asarray(v).T for name, v in zip(self.cells, y.cells, strict=True)}
        return {name: values[name] for name in self.model.states}

    def values(self, t: Any, y: State, constants: Constants) -> dict[str, Any]:
        if constants.switches is not None:
            t = _off_the_switches(t, constants.switches)
        return {
            "t": t,
            **{name: constants.parameters[i] for i, name in enumerate(self.model.parameters)},
            **dict(zip(self.columns, constants.columns, strict=True)),
            **{name: y.shared[i] for i, name in enumerate(self.shared)},
            **dict(zip(self.cells, y.cells, strict=True)),
        }

    def _per_cell(self, value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), (self.size,))

    def _field(self, evaluate: Evaluator) -> State:
        shared = [evaluate(self.rows[symbol(name)]) for name in self.shared]
        cells = (self._per_cell(evaluate(self.rows[symbol(name)])) for name in self.cells)
        return State(jnp.array(shared, float), list(cells))

    def field(self, t: Any, y: State, constants: Constants) -> State:
        """The derivative of each differential state, and the residual of each constraint."""
        return self._field(Evaluator(self.model, self.values(t, y, constants), jnp, self.links))

    def partials(self, t: Any, y: State, constants: Constants) -> State:
        """The derivative of each row by each input, with the other inputs held fixed.

        `shared` has shape (inputs, shared). `cells` has an (inputs, cells) array for each per-cell
        state, and then for each coupling.
        """
        values = self.values(t, y, constants)
        point = Evaluator(self.model, values, jnp, self.links)
        base = [point(node) for node in self.inputs]

        def moved(step: Array) -> State:
            evaluate = Evaluator(self.model, values, jnp, self.links)
            evaluate.known |= {node: base[i] + step[i] for i, node in enumerate(self.inputs)}
            shared, cells = self._field(evaluate)
            operands = (self._per_cell(evaluate(node.operand)) for node in self.couplings)
            return State(shared, [*cells, *operands])

        count = len(self.inputs)
        return jax.vmap(lambda v: jax.jvp(moved, (jnp.zeros(count),), (v,))[1])(jnp.eye(count))


def stretch(t: Any, switches: Array) -> tuple[Any, Any]:
    """The two switches between which t lies."""
    after = 1 if len(switches) == 2 else jnp.clip(jnp.sum(switches <= t), 1, len(switches) - 1)
    return switches[after - 1], switches[after]


def _off_the_switches(t: Any, switches: Array) -> Any:
    """Move t a few units in the last place away from a switch, on the side where it already is.

    The switch was located with numpy's rounding, and the compiled test may round otherwise.
    """
    low, high = stretch(t, switches)
    inside = jnp.clip(t, low * (1 + 4e-15) + 1e-100, high * (1 - 4e-15))
    return jax.lax.stop_gradient(inside) + (t - jax.lax.stop_gradient(t))
