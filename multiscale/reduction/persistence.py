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
from multiscale.solvers.numeric.form import Values

# A sum vanishes if it is below this share of its terms, which is well above the solver's errors.
_CANCELLED = 1e-6
# A state that the layer takes below this share of its size has died out.
_DIED_OUT = 1e-9
# In the size of a term, a state counts for at least this share of its own size.
_LEAST_SHARE = 1e-3
# About so many points of a path are checked. A path that leaves the manifold stays off it.
_CHECKED_POINTS = 24


def pinned_parameters(model: Model, layer: Layer, fast: Sequence[str]) -> list[str]:
    """The parameters that the manifold needs at their present values, as I = 0 needs alpha_S = 0.

    A manifold survives a change of p only if dh0/dp lies in the range of the layer's Jacobian.
    With z for the fast rows and x for the others, that is dh_x/dp = J_xz J_zz^-1 dh_z/dp.
    """
    problem = layer.problem
    if all(rate == 0 for name, rate in problem.derivatives.items() if name not in fast):
        return []

    end = {}
    for name, value in layer.end().items():
        is_alive = np.abs(value).max() > _DIED_OUT * layer.scales[name]
        end[name] = value if is_alive else 0.0 * value
    evaluate = Evaluator(problem, constants(problem) | end | {"t": np.float64(0)})
    jacobian = layer.form.jacobian(end)
    z = layer.form.positions(fast)
    x = np.delete(np.arange(jacobian.shape[0]), z)

    def through_fast(vectors: np.ndarray) -> np.ndarray:
        """J_xz J_zz^-1 times the fast rows."""
        if isinstance(jacobian, np.ndarray):
            # Elimination keeps the zeros between parts that do not act on each other.
            solved = np.linalg.solve(jacobian[np.ix_(z, z)], vectors[z])
            return jacobian[np.ix_(x, z)] @ solved
        solved = jacobian.part(z, z).inverse().apply(vectors[z])
        return jacobian.part(x, z).apply(solved)

    def moves_off(parameter: sp.Symbol) -> bool:
        slopes = _slopes_by(parameter, layer, end, evaluate)
        own, own_size = slopes[x].T
        passed = through_fast(slopes).T
        size = own_size + np.abs(passed).sum(0)
        return bool(np.any(np.abs(own - passed[0]) > _CANCELLED * size))

    formulas = (*problem.derivatives.values(), *problem.definitions.values())
    used = {s.name for formula in formulas for s in formula.free_symbols}
    candidates = (name for name in model.parameters if name in used and name not in model.small)
    return [name for name in candidates if moves_off(symbol(name))]


def _slopes_by(parameter: sp.Symbol, layer: Layer, end: Values, evaluate: Evaluator) -> np.ndarray:
    """dh0/dp and the size of its terms, in two columns, with a row for each state and cell."""
    problem = layer.problem
    system = layer.form.system

    def tangent(name: sp.Symbol) -> sp.Expr:
        defined = problem.definitions.get(name.name)
        if defined is None:
            return sp.Integer(name == parameter)
        return differential(defined, tangent)

    rows = []
    for state in system.shared + system.cells:
        slope = differential(problem.derivatives[state], tangent)
        zeros = np.zeros_like(end[state])
        values = evaluate(slope) + zeros
        sizes = _size_of_terms(slope, evaluate, layer.scales) + zeros
        rows.append(np.column_stack([values, sizes]))
    return np.vstack(rows)


def check_on_manifold(model: Model, layer: Layer, path: Path, count: int) -> None:
    """Every fast term must vanish at the first `count` points of the reduced path."""
    field = {x: rate for x, rate in layer_field(model).items() if rate != 0}
    stride = max(1, count // _CHECKED_POINTS)
    for i in range(0, count, stride):
        point = path.at(i)
        t = path.times[i]
        states = {name: point[name] for name in model.states}
        evaluate = Evaluator(model, constants(model) | states | {"t": t})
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
    def size_of(part: sp.Expr) -> Any:
        if isinstance(part, Coupling):
            cells = len(evaluate.model.strata or ())
            return cells * np.max(size_of(part.operand))
        if part.is_Pow and part.exp.is_Rational and part.exp > 0:
            return size_of(part.base) ** float(part.exp)

        magnitude = np.abs(evaluate(part))
        sizes = list(map(size_of, part.args))
        if part.is_Symbol:
            return magnitude + _LEAST_SHARE * scales.get(part.name, 0.0)
        if part.is_Mul:
            return np.prod(np.broadcast_arrays(*sizes), 0)

        # An infinite magnitude gives NaN here, so that no comparison with it holds.
        of_arguments = sum(sizes, 0 * magnitude)
        if part.is_Add:
            return of_arguments
        # A function may vanish where its argument does not, as log(1) does.
        weight = 1 if isinstance(part, sp.Function) else 0
        return magnitude + weight * of_arguments

    return size_of(expr)
