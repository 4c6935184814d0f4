"""The eigenvalues at a root, and which of their signs are beyond doubt.

An eigenvalue is judged by its own sensitivity, and not against the largest. The Jacobian is
disturbed by somewhat more than its rounding and the error of the root, and the eigenvalues are
worked out again (the perturbation method of La Porte and Vignes, Numer. Math. 23, 1974).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from multiscale.analysis.steady.problem import Problem
from multiscale.analysis.steady.roots import Root
from multiscale.model import nodes

# Each entry is disturbed by this share of the parts that it is the sum of.
_DISTURBANCE = 1e-14
# A part of an eigenvalue is taken for zero within this multiple of how far it moves.
_MARGIN = 5
# So many disturbances are tried, but only one on a matrix over the next size.
_TRIALS = 4
_COSTLY = 200
# A switch is probed at so many points, which are this share of the scales away.
_PROBES = 16
_PROBE_STEP = 1e-9
# There is a kink if the slopes differ by this share.
_KINK = 1e-4


class Spectrum(NamedTuple):
    """Eigenvalues, and for each a distance within which it is in doubt."""

    values: np.ndarray
    doubts: np.ndarray


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Block by block of the triangular form, so that a chain of equal stages loses no digits."""
    count, labels = connected_components(sparse.csr_array(matrix != 0), connection="strong")
    blocks = [np.flatnonzero(labels == label) for label in range(count)]
    spectra = [np.linalg.eigvals(matrix[np.ix_(block, block)]) for block in blocks]
    return np.concatenate([np.zeros(0, complex), *spectra])


def spectrum_at(problem: Problem, root: Root, is_count: np.ndarray) -> Spectrum | None:
    """Without the zeros of the conservation laws. None if the equations have no Jacobian there."""
    point = _smooth_side(problem, root, is_count)
    if point is None:
        return None

    def jacobian(point: np.ndarray) -> np.ndarray:
        return problem.jacobian(problem.at(point), problem.rates).toarray()

    matrix = jacobian(point)
    gross = problem.gross_jacobian(problem.at(point), problem.rates).toarray()
    rounding = _DISTURBANCE * gross
    # What the error of the root does to the Jacobian. It is tried with either sign.
    shift = jacobian(point + root.error) - matrix
    random = np.random.default_rng(0)
    try:
        values = _of_differential_states(problem, matrix, root.scales)
        doubts = np.zeros(len(values))
        for trial in range(_TRIALS if problem.size <= _COSTLY else 1):
            noise = random.uniform(1, 2, matrix.shape)
            noise *= random.choice([-1, 1], matrix.shape)
            disturbed = matrix + (-1) ** trial * shift + noise * rounding
            moved = _of_differential_states(problem, disturbed, root.scales)
            doubts = np.maximum(doubts, _MARGIN * _distances(values, moved))
    except np.linalg.LinAlgError:
        return None

    # The zeros of the laws and of a continuum are those that are most in doubt.
    is_certain = np.abs(values) > doubts
    order = np.lexsort((np.abs(values), is_certain))
    kept = order[len(problem.laws) :]
    values = values[kept]
    values[: root.dimension] = 0
    return Spectrum(values, doubts[kept])


def _distances(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each value to the nearest of the others."""
    if not len(values):
        return np.zeros(0)
    tree = KDTree(np.column_stack([others.real, others.imag]))
    distances, _ = tree.query(np.column_stack([values.real, values.imag]), p=np.inf)
    return distances


def _of_differential_states(problem: Problem, matrix: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The eigenvalues, with the algebraic states following their constraints."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError
    matrix = matrix * scales / scales[:, None]

    # The Schur complement of the block of the constraints.
    x = problem.is_differential
    z = ~x
    through = np.linalg.solve(matrix[np.ix_(z, z)], matrix[np.ix_(z, x)])
    return eigenvalues(matrix[np.ix_(x, x)] - matrix[np.ix_(x, z)] @ through)


def _smooth_side(problem: Problem, root: Root, is_count: np.ndarray) -> np.ndarray | None:
    """Where to take the Jacobian. None if the root is on a kink or a jump of the equations.

    The Jacobian must predict the rates at random points nearby. A count that is zero is probed
    from above only, so max(I, 0) makes no kink at I = 0.
    """
    if not any(isinstance(calls.head, nodes.Switch) for calls in problem.flat.terms.calls):
        return root.point
    is_zero = root.point == 0
    directions = np.random.default_rng(0).uniform(-1, 1, (_PROBES, problem.size))
    directions = np.where(is_count & is_zero, np.abs(directions), directions)
    steps = directions * _PROBE_STEP * root.scales
    rates = problem.at(root.point + steps).summed(problem.rates)

    # At zero itself a switch may take the slope of the wrong side.
    just_inside = root.point + steps[0] * is_zero * _PROBE_STEP
    for point in (root.point, just_inside):
        at = problem.at(point)
        predicted = (problem.jacobian(at, problem.rates) @ steps.T).T
        gross_change = problem.gross_jacobian(at, problem.rates) @ root.scales
        tolerance = _KINK * _PROBE_STEP * gross_change
        tolerance += _DISTURBANCE * at.rounding(problem.rates)[0]
        agrees = np.abs(rates - predicted) <= tolerance

        # An equation with no slope at all is of second order here.
        is_tiny = np.abs(rates) <= _KINK * np.abs(steps) / problem.sizes.time
        is_flat = (tolerance == 0) & is_tiny
        if (agrees | is_flat).all():
            return point
    return None
