"""Lyapunov matrices and a test of definiteness, for matrices of blocks plus low rank."""

from itertools import cycle, islice

import numpy as np
from scipy import sparse
from scipy.linalg import solve_continuous_lyapunov

from multiscale.solvers.linalg.blocks import assembled, diagonal_blocks, padding_of
from multiscale.solvers.linalg.lowrank import LowRank

# So many rows at most may belong to blocks that the low-rank part alone makes stable or definite.
_MOST_MOVED = 60
# A Lyapunov equation is solved until its residual has this norm, beside the 1 of the identity.
_RESIDUAL = 0.05
# Its shifts are this factor apart, and are gone through so many times at most.
_SHIFT_RATIO, _CYCLES = 3.0, 12
# The steps of the power iteration for a norm, and those of balancing.
_POWER_STEPS, _BALANCING_STEPS = 12, 20


def norm(matrix: LowRank) -> float:
    """The 2-norm, roughly, by power iteration from a fixed vector with no pattern."""
    transposed = matrix.transposed()
    vector = np.cos(np.arange(matrix.shape[1]) ** 2)
    size = 0.0
    for _ in range(_POWER_STEPS):
        image = matrix.apply(vector / (np.linalg.norm(vector) or 1.0))
        size = float(np.linalg.norm(image))
        vector = transposed.apply(image)
    return size


def balancing_units(matrix: LowRank) -> np.ndarray:
    """Units in which each row has about the size of its column (Osborne's iteration)."""
    sizes = LowRank(abs(matrix.blocks), np.abs(matrix.left), np.abs(matrix.right))
    transposed = sizes.transposed()
    units = np.ones(matrix.shape[0])
    for _ in range(_BALANCING_STEPS):
        rows = sizes.apply(units) / units
        columns = transposed.apply(1 / units) * units
        # Half of Osborne's step, since all the units move at once.
        units *= np.divide(rows, columns, np.ones(len(units)), where=rows * columns > 0) ** 0.25
    return units


def is_positive_definite(matrix: LowRank) -> bool:
    """For a symmetric matrix with symmetric blocks. This is exact but for rounding."""
    sets, blocks = _padded_blocks(matrix, 1.0)
    if not np.isfinite(blocks).all():
        return False
    if (bad := np.linalg.eigvalsh(blocks)[:, 0] <= 0).any():
        moved = _with_diagonal(matrix, sets[bad], float(np.abs(blocks[bad]).max()) or 1.0)
        return moved is not None and is_positive_definite(moved)

    # In the coordinates in which the blocks are the identity, the rest acts on a small space.
    whiten = assembled(sets, np.linalg.inv(np.linalg.cholesky(blocks)), matrix.shape[0])
    basis, left = np.linalg.qr(whiten @ matrix.left)
    small = left @ ((whiten @ matrix.right.T).T @ basis)
    # The identity plus its symmetric part must be positive definite.
    return bool(np.linalg.eigvalsh(small + small.T).min(initial=0.0) > -2)


def lyapunov_matrix(matrix: LowRank) -> LowRank | None:
    """A symmetric P for which A'P + PA is near -I, or None if none is found.

    The blocks get their own exact solutions. What the low-rank part then leaves is of low rank,
    and so is its solution, which comes from the ADI iteration (Li and White, 2002).
    """
    size = matrix.shape[0]
    sets, blocks = _padded_blocks(matrix, -1.0)
    spectra = np.linalg.eigvals(blocks)
    if (bad := spectra.real.max(axis=1) >= 0).any():
        moved = _with_diagonal(matrix, sets[bad], -float(np.abs(spectra).max()) or -1.0)
        return None if moved is None else lyapunov_matrix(moved)
    if blocks.shape[1] == 1:
        solutions = -0.5 / blocks
    else:
        identity = np.eye(blocks.shape[1])
        solutions = np.array([solve_continuous_lyapunov(block.T, -identity) for block in blocks])
    result = LowRank.of_blocks(assembled(sets, (solutions + solutions.mT) / 2, size))

    half = result @ matrix
    residual = (half + half.transposed()).compressed()
    left, right = residual.left, residual.right.T
    largest = norm(matrix)
    shifts = _shifted_inverses(matrix.transposed(), largest)
    for shift, inverse in islice(cycle(shifts), _CYCLES * len(shifts)):
        if np.linalg.norm(left) * np.linalg.norm(right) < _RESIDUAL:
            symmetric = (result + result.transposed()).scaled(0.5)
            return symmetric.compressed(_RESIDUAL / largest)
        lefts = inverse.apply(left)
        rights = inverse.apply(right)
        result += LowRank(sparse.csr_array((size, size)), 2 * shift * lefts, rights.T)
        left = left - 2 * shift * lefts
        right = right - 2 * shift * rights
    return None


def _shifted_inverses(matrix: LowRank, largest: float) -> list[tuple[float, LowRank]]:
    """(shift - matrix)^-1, for shifts across the singular values."""
    least = min(1 / norm(matrix.inverse()), largest)
    count = 2 + int(np.log(largest / least) / np.log(_SHIFT_RATIO))
    identity = LowRank.of_blocks(sparse.eye_array(matrix.shape[0], format="csr"))
    shifts = np.geomspace(least, largest, count)
    return [(shift, (identity.scaled(shift) - matrix).inverse()) for shift in shifts]


def _padded_blocks(matrix: LowRank, sign: float) -> tuple[np.ndarray, np.ndarray]:
    """A smaller block is filled up with a diagonal of this sign, and of its own size."""
    sets, blocks = diagonal_blocks(matrix.blocks)
    sizes = np.abs(blocks).max(axis=(1, 2), keepdims=True)
    return sets, blocks + sign * sizes * padding_of(sets, matrix.shape[0])


def _with_diagonal(matrix: LowRank, sets: np.ndarray, value: float) -> LowRank | None:
    """The same matrix, with some blocks moved to the low-rank part and `value` I in their place."""
    size = matrix.shape[0]
    rows = sets[sets < size]
    if len(rows) > _MOST_MOVED:
        return None
    chosen = np.isin(np.arange(size), rows)
    blocks = sparse.diags_array(1.0 - chosen) @ matrix.blocks + sparse.diags_array(value * chosen)
    units = (np.arange(size)[:, None] == rows).astype(float)
    moved = matrix.blocks[rows].toarray() - value * units.T
    left, right = np.hstack([matrix.left, units]), np.vstack([matrix.right, moved])
    return LowRank(sparse.csr_array(blocks), left, right)
