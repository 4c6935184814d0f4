"""One equilibrium of a model: reaching it, refining it, and its leading eigenvalue."""

from collections.abc import Iterable, Mapping

import numpy as np

from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.scales import inlined_field
from multiscale.reduction.conservation import conserved_states, without_states
from multiscale.reduction.invariants import linear_invariants
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.rightmost import rightmost
from multiscale.solvers.numeric.form import NumericalForm, Values

# The guess is from a nearby eps, so a few iterations do or none will.
_NEWTON_ITERATIONS = 25
# Newton's method aims at this relative step.
_CONVERGED = 1e-10
# Rounding may make a step longer than the one before. Below this, that is taken for convergence.
_ACCEPTABLE = 1e-7


def conservation_laws(model: Model) -> list[str]:
    """The sums that the equations conserve, as text."""
    if model.constraints or not model.derivatives:
        return []
    invariants = linear_invariants([inlined_field(model)], cell_symbols(model))
    return [to_text(invariant.expression) for invariant in invariants]


def without_conservation_laws(model: Model) -> Model:
    """The model with one state fewer for each law, so that no law makes its Jacobian singular."""
    gone = {} if model.constraints else conserved_states(model, inlined_field(model))
    if not gone or len(gone) == len(model.states):
        return model
    return without_states(model, gone, model.states)


def newton(form: NumericalForm, guess: Values, scales: Mapping[str, float]) -> Values | None:
    """The equilibrium near `guess`, or None if the iteration does not contract to one."""
    point = {name: guess[name] for name in form.model.states}
    last = np.inf
    for _ in range(_NEWTON_ITERATIONS):
        steps = form.newton_step(point)
        if steps is None:
            return None
        point = {name: point[name] - steps[name] for name in point}

        shares = (np.abs(steps[name]) / (scales[name] + np.abs(point[name])) for name in point)
        size = max(map(np.max, shares))
        if size < _CONVERGED or last < size < _ACCEPTABLE:
            return point
        if not size < last:
            return None
        last = size
    return None


def dense_jacobian(form: NumericalForm, point: Values, t: float = 0.0) -> np.ndarray:
    """Of the differential states, with the algebraic ones following their constraints."""
    matrix = form.jacobian(point, t)
    if isinstance(matrix, LowRank):
        matrix = matrix.apply(np.eye(matrix.shape[0]))

    # The Schur complement of the block of the constraints.
    x = form.positions(form.model.derivatives)
    z = form.positions(form.model.constraints)
    through = np.linalg.solve(matrix[np.ix_(z, z)], matrix[np.ix_(z, x)])
    return matrix[np.ix_(x, x)] - matrix[np.ix_(x, z)] @ through


def rightmost_eigenvalue(form: NumericalForm, point: Values, t: float = 0.0) -> complex:
    matrix = form.jacobian(point, t)
    if isinstance(matrix, LowRank) and not form.model.constraints:
        return rightmost(matrix, len(form.system.shared))
    spectrum = np.linalg.eigvals(dense_jacobian(form, point, t))
    return complex(spectrum[np.argmax(spectrum.real)])


def totals(model: Model, point: Values, names: Iterable[str]) -> dict[str, float]:
    """States or definitions at a point. A per-cell one is given as "sum(name)"."""
    evaluate = Evaluator(model, constants(model) | point | {"t": np.float64(0)})
    result = {}
    for name in names:
        value = evaluate(symbol(name))
        label = f"sum({name})" if np.ndim(value) else name
        result[label] = float(np.sum(value))
    return result
