"""Running a jaxpr on arrays of graph nodes, which unrolls it and drops its structural zeros."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from multiscale.solvers.kernel.graph import LIBRARY, TESTS, Graph

# A function is traced with this many cells. That axis then has length 1, and its nodes are wide.
CELLS = 10_007

_SAME = {*LIBRARY, *TESTS, "add", "sub", "mul", "div", "neg", "abs", "sqrt", "floor", "max", "min"}
_SAME |= {"exp", "log", "pow"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# What only moves values, and how many of its operands are values and not indices.
_MOVES = {"gather": 1, "scatter": 3, "pad": 2, "dynamic_update_slice": 2, "rev": 1}


def narrow(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(1 if length == CELLS else length for length in shape)


def _constant(value: Any) -> np.ndarray:
    value = np.asarray(value, float)
    return value[(*(slice(1 if n == CELLS else None) for n in value.shape), ...)].astype(object)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


class Tracer:
    """Raises NotImplementedError for a primitive that it does not know."""

    def __init__(self, graph: Graph, cells: Any, real: Any) -> None:
        """`cells` is their number, and `real` is 1 in a cell and 0 in the padding."""
        self.graph, self.cells, self.real = graph, cells, real

    def run(self, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, map(_constant, closed.consts), strict=True))
        values |= dict(zip(jaxpr.invars, arguments, strict=True))

        def read(name: Any) -> np.ndarray:
            return _constant(name.val) if isinstance(name, Literal) else values[name]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(name) for name in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            for name, result in zip(equation.outvars, results, strict=True):
                values[name] = np.broadcast_to(np.asarray(result, object), narrow(name.aval.shape))
        return [read(name) for name in jaxpr.outvars]

    def _apply(self, equation: Any, xs: list[np.ndarray]) -> Any:
        name, p, do = equation.primitive.name, equation.params, self.graph.apply
        if name in _CALLS:
            return self.run(p[_CALLS[name]], xs)
        if name in _SAME:
            return _each(partial(do, name), *xs)
        if name in _MOVES:
            return _moved(equation, xs)
        match name:
            case "scan":
                return self._loop(p, xs)
            case "add_any":
                return _each(partial(do, "add"), *xs)
            case "select_n":
                return _each(partial(do, "select"), xs[0], xs[2], xs[1])
            case "integer_pow" | "square":
                return _each(lambda x: self.graph.power(x, p.get("y", 2)), *xs)
            case "rsqrt":
                return _each(lambda x: do("div", 1.0, do("sqrt", x)), *xs)
            case "is_finite":
                return _each(lambda x: do("lt", do("abs", x), np.inf), *xs)
            case "sign":
                return _each(
                    lambda x: do(
                        "select", do("gt", x, 0.0), 1.0, do("select", do("lt", x, 0.0), -1.0, x)
                    ),
                    *xs,
                )
            case "convert_element_type" if equation.invars[0].aval.dtype == p["new_dtype"]:
                return xs[0]
            case "convert_element_type" if equation.invars[0].aval.dtype == bool:
                return _each(lambda x: do("select", x, 1.0, 0.0), *xs)
            case "convert_element_type" if p["new_dtype"] == np.bool_:
                return _each(lambda x: do("ne", x, 0.0), *xs)
            case "reduce_sum" | "reduce_max":
                return self._reduce(name == "reduce_sum", xs[0], equation.invars[0].aval, p["axes"])
            case "dot_general" if p["dimension_numbers"][1] == ((), ()):
                return self._dot(*xs, *p["dimension_numbers"][0])
        return _reshaped(name, p, xs, narrow(equation.outvars[0].aval.shape))

    def _loop(self, p: dict[str, Any], xs: list[np.ndarray]) -> list[np.ndarray]:
        fixed, carry = xs[: p["num_consts"]], xs[p["num_consts"] :]
        for _ in range(p["length"]):
            carry = self.run(p["jaxpr"], fixed + carry)
        return carry

    def _reduce(self, adds: bool, x: np.ndarray, aval: Any, axes: Sequence[int]) -> np.ndarray:
        graph = self.graph

        def over_cells(value: Any) -> Any:
            if not getattr(value, "wide", False):
                return graph.apply("mul", value, self.cells) if adds else value
            value = graph.apply("mul", value, self.real) if adds else value
            return graph.node("total" if adds else "largest", value, wide=False)

        for axis in sorted(axes, reverse=True):
            if aval.shape[axis] == CELLS:
                x = _each(over_cells, x)
            pair = partial(_each, partial(graph.apply, "add" if adds else "max"))
            parts = [
                part.squeeze(axis) for part in np.split(x, x.shape[axis] or 1, axis) if part.size
            ]
            shape = np.delete(x.shape, axis)
            x = reduce(pair, parts) if parts else np.full(shape, 0.0 if adds else -np.inf, object)
        return x

    def _dot(self, a: np.ndarray, b: np.ndarray, left: Any, right: Any) -> np.ndarray:
        (i,), (j,), do = left, right, self.graph.apply
        a, b = np.moveaxis(a, i, 0), np.moveaxis(b, j, 0)
        total = _constant(0.0)
        for k in range(len(a)):
            row = a[k, ...].reshape(a.shape[1:] + (1,) * (b.ndim - 1))
            total = _each(lambda s, u, v: do("add", s, do("mul", u, v)), total, row, b[k, ...])
        return total


def _reshaped(name: str, p: dict[str, Any], xs: list[np.ndarray], shape: tuple[int, ...]) -> Any:
    match name:
        case "convert_element_type" | "stop_gradient" | "copy" | "copy_p":
            return xs[0]
        case "reshape" | "squeeze" if name == "squeeze" or p["dimensions"] is None:
            return xs[0].reshape(shape)
        case "broadcast_in_dim":
            lengths = dict(zip(p["broadcast_dimensions"], xs[0].shape, strict=True))
            return xs[0].reshape([lengths.get(axis, 1) for axis in range(len(shape))])
        case "transpose":
            return xs[0].transpose(p["permutation"])
        case "concatenate":
            return np.concatenate(xs, p["dimension"])
        case "stack":
            return np.stack(xs, p["axis"])
        case "unstack":
            return [np.asarray(part, object) for part in np.moveaxis(xs[0], p["axis"], 0)]
        case "split":
            return np.split(xs[0], np.cumsum(p["sizes"])[:-1], p["axis"])
        case "slice":
            strides = p["strides"] or [1] * len(shape)
            return xs[0][tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]
        case "dynamic_slice":
            starts = [int(index.item()) for index in xs[1:]]
            return xs[0][tuple(slice(i, i + n) for i, n in zip(starts, shape, strict=True))]
        case "iota":
            return _constant(np.indices(shape)[p["dimension"]])
    raise NotImplementedError(name)


def _moved(equation: Any, xs: list[np.ndarray]) -> np.ndarray:
    """JAX itself moves the positions of the values."""
    count, pool, operands = _MOVES[equation.primitive.name], list[Any](), []
    for i, (x, name) in enumerate(zip(xs, equation.invars, strict=True)):
        if i < count and (count, i) != (3, 1):
            operands.append(np.arange(len(pool), len(pool) + x.size).reshape(x.shape))
            pool += list(x.flat)
        else:
            operands.append(x.astype(float).astype(name.aval.dtype))
    params = dict(equation.params)
    if "slice_sizes" in params:
        params["slice_sizes"] = narrow(params["slice_sizes"])
    with jax.default_device(jax.devices("cpu")[0]):
        places = equation.primitive.bind(*operands, **params)
    return np.array(pool, object)[np.asarray(places)]
