"""The spectral radius of a next-generation matrix F V^-1."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from multiscale.analysis.steady.spectrum import eigenvalues
from multiscale.errors import ReductionError
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.rightmost import rightmost

# A pivot below this share of its diagonal entry is zero, and so is an entry of F beside V's.
_NEGLIGIBLE = 1e-13
# The radius is confirmed to this share of itself.
_ACCURACY = 1e-9
# Arnoldi's method keeps so many vectors, and restarts so often.
_ARNOLDI_VECTORS = 60
_ARNOLDI_RESTARTS = 300


def _lasting() -> ReductionError:
    return ReductionError(
        "Without new infections the infected do not die out, so R0 is not finite. Give every "
        "infected state a way out, in a term of its own."
    )


def radius(f: np.ndarray, v: np.ndarray) -> float:
    """For dense F and V, where F - V is the Jacobian of the infected states."""
    if not np.isfinite([f, v]).all():
        raise ReductionError(
            "The equations have no slope where nobody is infected, so they have no R0. Look for "
            "a root of an infected state, or a division by a total that is zero there."
        )
    between = v - np.diag(np.diag(v))
    if (f < 0).any() or (between > 0).any():
        return _radius_with_mixed_signs(f, v)

    solver = _factors_if_m_matrix(v, _NEGLIGIBLE)
    if solver is None:
        raise _lasting()
    # Only the states that new infections enter have rows in F V^-1.
    entered = np.flatnonzero(f.any(axis=1))
    generation = f[entered] @ solver.solve(np.eye(len(v))[:, entered])
    estimate = float(np.abs(eigenvalues(generation)).max(initial=0.0))
    return _confirmed(sparse.csc_array(f), sparse.csc_array(v), estimate) if estimate else 0.0


def _factors_if_m_matrix(matrix: Any, least: float = 0.0) -> Any:
    """The LU factors without pivoting, if all pivots are positive. No units change that test."""
    matrix = sparse.csc_array(matrix)
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    try:
        factors = splu(matrix, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = factors.U.diagonal()[factors.perm_c]
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if on_diagonal and (pivots > least * diagonal).all() else None


def _confirmed(f: sparse.csc_array, v: sparse.csc_array, estimate: float) -> float:
    """The estimate if it is right, as it may not be on a long chain. Otherwise, by bisection.

    The radius is below s exactly if V - F/s is a nonsingular M-matrix (Berman and Plemmons,
    Nonnegative Matrices in the Mathematical Sciences, chapter 6).
    """

    def is_above(s: float) -> bool:
        return _factors_if_m_matrix(v - f / s) is not None

    low = estimate * (1 - _ACCURACY)
    high = estimate * (1 + _ACCURACY)
    if is_above(high) and not is_above(low):
        return estimate
    while not is_above(high):
        high *= 2
    while is_above(low):
        low /= 2
    while high - low > _NEGLIGIBLE * high:
        middle = (low + high) / 2
        if is_above(middle):
            high = middle
        else:
            low = middle
    return high


def _radius_with_mixed_signs(f: np.ndarray, v: np.ndarray) -> float:
    """The theory no longer makes the radius a threshold, so that is checked."""
    if not eigenvalues(v).real.min() > 0:
        raise _lasting()
    value = float(np.abs(eigenvalues(np.linalg.solve(v, f))).max())
    grows = eigenvalues(f - v).real.max() > 0
    if grows != (value > 1) and abs(value - 1) > _ACCURACY:
        raise ReductionError(
            "Some new infections or transitions are negative, and the next-generation matrix "
            "does not tell whether infection grows. Check the signs, or use [[flows]]."
        )
    return value


def radius_with_cells(f: LowRank, minus_v: LowRank, shared: int) -> float:
    """By Arnoldi's method, in O(cells). The first `shared` rows are those of shared states."""
    if not rightmost(minus_v, shared).real < 0:
        raise _lasting()
    product = f @ minus_v.inverse()
    generation = LinearOperator(f.shape, lambda vector: -product.apply(vector), dtype=float)
    ones = np.ones(f.shape[0])
    if not (generation @ ones).any():
        return 0.0
    try:
        # The radius of a non-negative matrix is its rightmost eigenvalue, and no other is there.
        (value,), _ = eigs(
            generation, 1, which="LR", v0=ones, ncv=_ARNOLDI_VECTORS, maxiter=_ARNOLDI_RESTARTS
        )
    except ArpackNoConvergence:
        raise ReductionError(
            "The largest eigenvalues of the next-generation matrix are too close to tell apart "
            "with so many cells. Use fewer classes."
        ) from None
    return float(abs(value))
