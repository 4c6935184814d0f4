"""Khalil's composite Lyapunov function, for the Jacobian at an equilibrium as eps grows."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_continuous_lyapunov

from multiscale.solvers.linalg.blocks import dense_blocks, members
from multiscale.solvers.linalg.lowrank import LowRank

MAX_STATES = 300

Matrix = np.ndarray | LowRank


def certificate(limit: Matrix, nearby: Matrix) -> Callable[[Matrix], bool] | None:
    """The test that some (1 - d) V(x) + d W(y) decreases. None if the model is too large.

    x runs along the manifold and y across it. V and W are the quadratic Lyapunov functions of the
    reduced system and of the layer. They come from the Jacobian `limit`, at a tiny eps, and stay
    fixed. `nearby` is the Jacobian at ten times that eps.
    """
    lumps = _lumps(limit) if isinstance(limit, LowRank) else np.eye(len(limit))
    if lumps is None or len(lumps) > MAX_STATES:
        return None
    balanced, units = matrix_balance(_lumped(limit, lumps), permute=False)
    sizes, later = (np.sort(abs(np.linalg.eigvals(m))) for m in (balanced, _lumped(nearby, lumps)))
    slow = int(np.sum(sizes < 3 * later))
    bounds = [0.0, *sizes, 4 * sizes[-1]]
    cut = np.sqrt(bounds[slow] * bounds[slow + 1])
    along = schur(balanced, sort=lambda re, im: np.hypot(re, im) < cut)[1][:, :slow]
    across = schur(balanced, sort=lambda re, im: np.hypot(re, im) > cut)[1][:, : len(sizes) - slow]
    basis = units @ np.hstack([along, across])
    x, y = slice(None, slow), slice(slow, None)

    def blocks(matrix: Matrix) -> np.ndarray:
        return np.linalg.solve(basis, _lumped(matrix, lumps) @ basis)

    first = blocks(limit)
    p, q = (solve_continuous_lyapunov(first[s, s].T, -np.eye(len(first[s]))) for s in (x, y))

    def test(matrix: Matrix) -> bool:
        if isinstance(matrix, LowRank) and not _is_closed(matrix, lumps):
            return False
        a = blocks(matrix)
        decay = [
            -np.linalg.eigvalsh(m + m.T).max(initial=-np.inf) for m in (p @ a[x, x], q @ a[y, y])
        ]
        pulls = [np.linalg.norm(m, 2) if m.size else 0.0 for m in (p @ a[x, y], q @ a[y, x])]
        return bool(min(decay) > 0 and decay[0] * decay[1] > 4 * pulls[0] * pulls[1])

    return test


def _lumps(matrix: LowRank) -> np.ndarray | None:
    """Orthonormal rows, (lumps, states), whose values obey a closed linear system.

    Cells with equal blocks act on the rest through a few weighted sums. Their other combinations
    all decay as that block does and act on nothing, so one of them stands for all.
    """
    size, sets = matrix.shape[0], members(matrix.blocks)
    if size <= MAX_STATES:
        return np.eye(size)
    entries = np.hstack([dense_blocks(matrix.blocks, sets).reshape(len(sets), -1), sets == size])
    kinds = np.unique(entries.astype(np.float32), axis=0, return_inverse=True)[1]
    rows: list[np.ndarray] = []
    for kind in range(kinds.max() + 1):
        alike = sets[kinds == kind]
        alike = alike[:, alike[0] < size]
        weights = matrix.right.T[alike].reshape(len(alike), -1)
        weights = weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)
        other = np.cos(np.arange(len(alike)) ** 2)
        vectors, strengths, _ = np.linalg.svd(np.column_stack([weights, other]), False)
        for vector in vectors.T[strengths > 1e-11]:
            for places in alike.T:
                rows.append(np.bincount(places, vector, size))
        if len(rows) > MAX_STATES:
            return None
    return np.array(rows)


def _lumped(matrix: Matrix, lumps: np.ndarray) -> np.ndarray:
    return lumps @ (matrix.apply(lumps.T) if isinstance(matrix, LowRank) else matrix @ lumps.T)


def _is_closed(matrix: LowRank, lumps: np.ndarray) -> bool:
    rows = np.vstack([lumps @ matrix.blocks, matrix.right])
    outside = np.linalg.norm(rows - rows @ lumps.T @ lumps, axis=1)
    return bool(np.all(outside <= 1e-9 * np.linalg.norm(rows, axis=1)))
