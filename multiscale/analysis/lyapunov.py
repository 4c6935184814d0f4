"""Khalil's composite Lyapunov function, for the Jacobian at an equilibrium as eps grows.

Let x run along the manifold and y across it, so that the Jacobian has the blocks A_xx, A_xy, A_yx
and A_yy. With V = x^T P x and W = y^T Q y,

    V' <= -a |x|^2 + 2 |P A_xy| |x| |y|    and    W' <= -b |y|^2 + 2 |Q A_yx| |x| |y|.

Some (1 - d) V + d W then decreases if a b > 4 |P A_xy| |Q A_yx| (Khalil, Nonlinear Systems, third
edition, section 11.5).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_continuous_lyapunov

from multiscale.solvers.linalg.blocks import dense_blocks, members
from multiscale.solvers.linalg.lowrank import LowRank

# The work is dense, and is done again at each eps that is tried.
MAX_STATES = 300
# At ten times the eps, a fast eigenvalue is ten times smaller and a slow one is the same. One that
# shrinks by less than this is slow.
_FAST_SHRINKS = 3
# A singular value of the weights of some cells counts as zero below this.
_DEPENDENT = 1e-11
# The lumps are closed under a matrix if it takes them out of their span by less than this share.
_CLOSED = 1e-9
# Keeps a column of zeros finite when it is scaled.
_TINY = 1e-300

Matrix = np.ndarray | LowRank


def certificate(limit: Matrix, nearby: Matrix) -> Callable[[Matrix], bool] | None:
    """The test that some (1 - d) V(x) + d W(y) decreases. None if the model is too large.

    V and W are the quadratic Lyapunov functions of the reduced system and of the layer. They come
    from the Jacobian `limit`, at a tiny eps, and stay fixed. `nearby` is the Jacobian at ten times
    that eps.
    """
    lumps = _lumps(limit) if isinstance(limit, LowRank) else np.eye(len(limit))
    if lumps is None or len(lumps) > MAX_STATES:
        return None
    basis, slow = _slow_and_fast(_lumped(limit, lumps), _lumped(nearby, lumps))
    x = slice(None, slow)
    y = slice(slow, None)

    def in_basis(matrix: Matrix) -> np.ndarray:
        return np.linalg.solve(basis, _lumped(matrix, lumps) @ basis)

    at_limit = in_basis(limit)
    p = _lyapunov_matrix(at_limit[x, x])
    q = _lyapunov_matrix(at_limit[y, y])

    def test(matrix: Matrix) -> bool:
        if isinstance(matrix, LowRank) and not _is_closed(matrix, lumps):
            return False
        a = in_basis(matrix)
        slow_decay = _least_decay(p @ a[x, x])
        fast_decay = _least_decay(q @ a[y, y])
        coupling = 4 * _norm(p @ a[x, y]) * _norm(q @ a[y, x])
        return bool(min(slow_decay, fast_decay) > 0 and slow_decay * fast_decay > coupling)

    return test


def _slow_and_fast(limit: np.ndarray, nearby: np.ndarray) -> tuple[np.ndarray, int]:
    """In columns, a basis of the slow invariant subspace and then of the fast one.

    The number of the slow columns comes with it. Each part is from an ordered Schur form.
    """
    balanced, units = matrix_balance(limit, permute=False)
    sizes = np.sort(abs(np.linalg.eigvals(balanced)))
    sizes_nearby = np.sort(abs(np.linalg.eigvals(nearby)))
    slow = int(np.sum(sizes < _FAST_SHRINKS * sizes_nearby))
    fast = len(sizes) - slow

    # The cut is in the middle of the gap. The padding serves if either side is empty.
    padded = [0.0, *sizes, 4 * sizes[-1]]
    cut = np.sqrt(padded[slow] * padded[slow + 1])
    _, along, _ = schur(balanced, sort=lambda re, im: np.hypot(re, im) < cut)
    _, across, _ = schur(balanced, sort=lambda re, im: np.hypot(re, im) > cut)
    return units @ np.hstack([along[:, :slow], across[:, :fast]]), slow


def _lyapunov_matrix(a: np.ndarray) -> np.ndarray:
    """The P with A^T P + P A = -I."""
    return solve_continuous_lyapunov(a.T, -np.eye(len(a)))


def _least_decay(product: np.ndarray) -> float:
    """For the product P A: the largest a with (x^T P x)' <= -a |x|^2."""
    eigenvalues = np.linalg.eigvalsh(product + product.T)
    return -eigenvalues.max(initial=-np.inf)


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def _lumps(matrix: LowRank) -> np.ndarray | None:
    """Orthonormal rows, (lumps, states), whose values obey a closed linear system.

    Cells with equal blocks act on the rest through a few weighted sums. Their other combinations
    all decay as that block does and act on nothing, so one of them stands for all.
    """
    size = matrix.shape[0]
    if size <= MAX_STATES:
        return np.eye(size)

    # The states of each block, padded with `size`. Blocks are equal if they agree in single
    # precision, which passes over their rounding.
    sets = members(matrix.blocks)
    entries = dense_blocks(matrix.blocks, sets).reshape(len(sets), -1)
    signatures = np.hstack([entries, sets == size]).astype(np.float32)
    _, kinds = np.unique(signatures, axis=0, return_inverse=True)

    rows: list[np.ndarray] = []
    for kind in range(kinds.max() + 1):
        # Shape (cells of this kind, states of a block).
        alike = sets[kinds == kind]
        alike = alike[:, alike[0] < size]
        for combination in _combinations(matrix, alike):
            rows += [np.bincount(places, combination, size) for places in alike.T]
        if len(rows) > MAX_STATES:
            return None
    return np.array(rows)


def _combinations(matrix: LowRank, alike: np.ndarray) -> np.ndarray:
    """In rows, a basis of the weights with which some cells enter the couplings, and one more."""
    weights = matrix.right.T[alike].reshape(len(alike), -1)
    weights = weights / np.maximum(np.linalg.norm(weights, axis=0), _TINY)
    # It has no pattern, so it lies outside the span of the others if anything does.
    other = np.cos(np.arange(len(alike)) ** 2)
    vectors, singular, _ = np.linalg.svd(np.column_stack([weights, other]), full_matrices=False)
    return vectors.T[singular > _DEPENDENT]


def _lumped(matrix: Matrix, lumps: np.ndarray) -> np.ndarray:
    """The matrix in the coordinates of the lumps."""
    if isinstance(matrix, LowRank):
        return lumps @ matrix.apply(lumps.T)
    return lumps @ (matrix @ lumps.T)


def _is_closed(matrix: LowRank, lumps: np.ndarray) -> bool:
    """Whether the lumps of the limit still obey a closed system under this matrix."""
    rows = np.vstack([lumps @ matrix.blocks, matrix.right])
    projected = rows @ lumps.T @ lumps
    outside = np.linalg.norm(rows - projected, axis=1)
    return bool(np.all(outside <= _CLOSED * np.linalg.norm(rows, axis=1)))
