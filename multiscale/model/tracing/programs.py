"""Running the program that JAX has traced from a function, with Terms in place of its numbers."""

import string
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from multiscale.model.tracing.terms import (
    FUNCTIONS,
    NO_FLOATS,
    Untraceable,
    applied,
    no_function,
)

# JAX's primitives by the names of NumPy's ufuncs, where those differ.
_UFUNCS = {
    **{"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power"},
    **{"abs": "absolute", "max": "maximum", "min": "minimum", "logistic": "expit"},
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal", "add_any": "add"},
    **{name: f"logical_{name}" for name in ("and", "or", "not")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
_REDUCTIONS = {
    **{"reduce_sum": np.add, "reduce_prod": np.multiply},
    **{"reduce_max": np.maximum, "reduce_min": np.minimum},
    **{"reduce_and": np.logical_and, "reduce_or": np.logical_or},
}
# These only move entries about. Their integer arguments say where to.
_MOVES = (
    *("slice", "squeeze", "reshape", "transpose", "rev", "broadcast_in_dim", "concatenate", "pad"),
    *("gather", "scatter", "dynamic_slice", "dynamic_update_slice", "split", "stack", "unstack"),
    *("tile", "copy", "stop_gradient"),
)
_LINEAR = ("scatter-add", "scatter-sub", "cumsum")
# Functions of jax.numpy that are read whole, since their insides handle cases of floats.
_WHOLE = ("remainder", "floor_divide", "heaviside", "hypot")


def run(program: ClosedJaxpr, arguments: Sequence[Any]) -> list[np.ndarray]:
    """Its results. An array has objects if it depends on a Term, and else numbers."""
    jaxpr = program.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(variables, [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        return np.asarray(variable.val if isinstance(variable, Literal) else known[variable])

    for equation in jaxpr.eqns:
        results = _results(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _results(equation: JaxprEqn, inputs: list[np.ndarray]) -> Sequence[Any]:
    name, options = equation.primitive.name, equation.params
    if name == "jit" and options["name"] in _WHOLE:
        return [applied(options["name"], *inputs)]
    if name in ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call"):
        return run(options.get("jaxpr") or options["call_jaxpr"], inputs)
    if all(values.dtype != object for values in inputs):
        return _on_numbers(equation, inputs)

    if name == "cond":
        index, *operands = inputs
        branches = [run(branch, operands) for branch in options["branches"]]
        return [_selected(index, *cases) for cases in zip(*branches, strict=True)]
    if name in _MOVES:
        return _moved(equation, inputs)
    if name in _LINEAR:
        return [_linear(equation, inputs)]
    return [_computed(equation, inputs)]


def _on_numbers(equation: JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    found = equation.primitive.bind(*inputs, **equation.params)
    return found if equation.primitive.multiple_results else [found]


def _computed(equation: JaxprEqn, inputs: list[np.ndarray]) -> Any:
    name, options = equation.primitive.name, equation.params
    if name in _REDUCTIONS:
        pairwise = np.frompyfunc(partial(applied, _REDUCTIONS[name].__name__), 2, 1)
        return reduce(pairwise.reduce, sorted(options["axes"], reverse=True), inputs[0])
    match name:
        case "select_n":
            return _selected(*inputs)
        case "integer_pow":
            return applied("power", inputs[0], options["y"])
        case "rsqrt":
            return applied("power", inputs[0], -0.5)
        case "clamp":
            return applied("clip", inputs[1], inputs[0], inputs[2])
        case "dot_general":
            return _contracted(*inputs, *options["dimension_numbers"])
        case "convert_element_type":
            return _converted(inputs[0], equation.invars[0].aval.dtype, options["new_dtype"])

    ufunc = _UFUNCS.get(name, name)
    # A quotient of whole numbers would be rounded.
    if ufunc not in FUNCTIONS or (name == "div" and not _is_real(equation.outvars[0])):
        raise no_function(name)
    return applied(ufunc, *inputs)


def _is_real(variable: Any) -> bool:
    return bool(variable.aval.dtype.kind == "f")


def _selected(index: np.ndarray, *cases: np.ndarray) -> Any:
    if len(cases) == 2:
        return applied("where", index, cases[1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = applied("where", applied("equal", index, number), case, chosen)
    return chosen


def _converted(values: np.ndarray, old: np.dtype, new: np.dtype) -> Any:
    if new.kind == "b" and old.kind != "b":
        return applied("not_equal", values, 0)
    if old.kind == "f" and new.kind != "f":
        raise Untraceable(NO_FLOATS)
    return values


def _contracted(a: np.ndarray, b: np.ndarray, summed: Any, shared: Any) -> Any:
    """`lax.dot_general`: the result has the shared axes, then the rest of a's, then of b's."""
    letters = iter(string.ascii_letters)
    of_a, of_b = ([next(letters) for _ in values.shape] for values in (a, b))
    for axes_of_a, axes_of_b in (summed, shared):
        for i, j in zip(axes_of_a, axes_of_b, strict=True):
            of_b[j] = of_a[i]

    kept = [of_a[i] for i in shared[0]]
    kept += [letter for letter in of_a + of_b if (letter in of_a) != (letter in of_b)]
    formula = f"{''.join(of_a)},{''.join(of_b)}->{''.join(kept)}"
    return np.einsum(formula, a.astype(object), b.astype(object))


def _numbered(equation: JaxprEqn, inputs: list[np.ndarray]) -> tuple[np.ndarray, Any]:
    """All entries of the data in one vector, and the primitive as a function of such a vector."""
    kind = equation.outvars[0].aval.dtype
    places = [i for i, variable in enumerate(equation.invars) if variable.aval.dtype == kind]
    if any(inputs[i].dtype == object for i in range(len(inputs)) if i not in places):
        raise Untraceable("An index cannot depend on a state or a parameter. Use jnp.where.")
    entries = np.concatenate([inputs[i].astype(object).ravel() for i in places])

    def on_vector(vector: Any) -> Sequence[Any]:
        arguments, first = list(inputs), 0
        for i in places:
            arguments[i] = vector[first : first + inputs[i].size].reshape(inputs[i].shape)
            first += inputs[i].size
        return _on_numbers(equation, arguments)

    return entries, on_vector


def _moved(equation: JaxprEqn, inputs: list[np.ndarray]) -> list[Any]:
    """Move the numbers of the entries, and look up the entries by those."""
    entries, on_vector = _numbered(equation, inputs)
    # Halves, so that a value which JAX fills in is not taken for the number of an entry.
    moved = [np.asarray(part) - 0.5 for part in on_vector(np.arange(len(entries)) + 0.5)]
    if not all(np.isin(numbers, np.arange(len(entries))).all() for numbers in moved):
        raise Untraceable("An index is out of range.")
    return [entries[numbers.astype(int)] for numbers in moved]


def _linear(equation: JaxprEqn, inputs: list[np.ndarray]) -> Any:
    entries, on_vector = _numbered(equation, inputs)
    matrix = np.asarray(jax.jacfwd(on_vector)(np.zeros(len(entries)))[0])
    rows = matrix.reshape(-1, len(entries))
    sums = [sum(row[i] * entries[i] for i in np.flatnonzero(row)) for row in rows]
    return np.array(sums, object).reshape(matrix.shape[:-1])
