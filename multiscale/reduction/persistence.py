"""Whether the layer's equilibria really form a manifold: along the path, and as parameters move."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from multiscale.model.calculus import differential
from multiscale.model.clock import shown_time
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import Coupling, symbol
from multiscale.model.scales import layer_field
from multiscale.reduction.spectrum import not_hyperbolic
from multiscale.solvers.integrate import Path
from multiscale.solvers.layer import Layer

_CANCELLED = 1e-6


def pinned_parameters(model: Model, layer: Layer, fast: Sequence[str]) -> list[str]:
    """The parameters that the manifold needs at their present values, as I = 0 needs alpha_S = 0.

    A manifold survives a change of p only if dh0/dp lies in the range of the layer's Jacobian.
    """
    problem, system = layer.problem, layer.form.system
    if all(rate == 0 for name, rate in problem.derivatives.items() if name not in fast):
        return []
    end = {n: v * (np.abs(v).max() > 1e-9 * layer.scales[n]) for n, v in layer.end().items()}
    evaluate = Evaluator(problem, constants(problem) | end | {"t": np.float64(0)})
    matrix, z = layer.form.jacobian(end), layer.form.positions(fast)
    x = np.delete(np.arange(matrix.shape[0]), z)

    def through_fast(vectors: np.ndarray) -> np.ndarray:
        if isinstance(matrix, np.ndarray):
            # Elimination keeps the zeros between parts that do not act on each other.
            return matrix[np.ix_(x, z)] @ np.linalg.solve(matrix[np.ix_(z, z)], vectors[z])
        return matrix.part(x, z).apply(matrix.part(z, z).inverse().apply(vectors[z]))

    def moves_off(parameter: sp.Symbol) -> bool:
        def tangent(s: sp.Symbol) -> sp.Expr:
            defined = problem.definitions.get(s.name)
            return sp.Integer(s == parameter) if defined is None else differential(defined, tangent)

        columns = []
        for name in system.shared + system.cells:
            slope = differential(problem.derivatives[name], tangent)
            both = evaluate(slope), _size_of_terms(slope, evaluate, layer.scales)
            columns.append(np.column_stack([value + 0 * end[name] for value in both]))
        stacked = np.vstack(columns)
        own, passed = stacked[x].T, through_fast(stacked).T
        return bool(
            np.any(np.abs(own[0] - passed[0]) > _CANCELLED * (own[1] + np.abs(passed).sum(0)))
        )

    used = {
        s
        for e in (*problem.derivatives.values(), *problem.definitions.values())
        for s in e.free_symbols
    }
    return [
        n
        for n in model.parameters
        if symbol(n) in used and n not in model.small and moves_off(symbol(n))
    ]


def check_on_manifold(model: Model, layer: Layer, path: Path, count: int) -> None:
    """Every fast term must vanish at the first `count` points of the reduced path."""
    field = {x: rate for x, rate in layer_field(model).items() if rate != 0}
    for i in range(0, count, max(1, count // 24)):
        point, t = path.at(i), path.times[i]
        evaluate = Evaluator(
            model, constants(model) | {n: point[n] for n in model.states} | {"t": t}
        )
        for state, rate in field.items():
            with np.errstate(invalid="ignore"):
                size = _size_of_terms(rate, evaluate, layer.scales)
            if np.any(np.abs(evaluate(rate)) > _CANCELLED * size):
                raise not_hyperbolic(
                    "where the layer ends, its Jacobian has more zero eigenvalues than the "
                    f"manifold has dimensions. The fast terms of {state} no longer vanish at "
                    f"t = {shown_time(model, t)}."
                )


def _size_of_terms(expr: sp.Expr, evaluate: Evaluator, scales: Mapping[str, float]) -> Any:
    """What an expression would be if nothing in it cancelled, and no state were near zero."""

    @cache
    def size_of(e: sp.Expr) -> Any:
        if isinstance(e, Coupling):
            return len(evaluate.model.strata or ()) * np.max(size_of(e.operand))
        if e.is_Pow and e.exp.is_Rational and e.exp > 0:
            return size_of(e.base) ** float(e.exp)
        size, parts = np.abs(evaluate(e)), list(map(size_of, e.args))
        if e.is_Symbol:
            return size + 1e-3 * scales.get(e.name, 0.0)
        if e.is_Add or e.is_Mul:
            return np.prod(np.broadcast_arrays(*parts), 0) if e.is_Mul else sum(parts, 0 * size)
        return size + sum(parts, 0 * size) * isinstance(e, sp.Function)

    return size_of(expr)
