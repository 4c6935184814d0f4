"""Matrices that are block diagonal plus low rank, and their rightmost eigenvalue, in O(cells)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from multiscale.solvers.linalg.blocks import dense_blocks, members


@dataclass(frozen=True)
class LowRank:
    """`blocks + left @ right`. `blocks` is sparse, and couples only a few cells at a time."""

    blocks: sparse.csr_array
    left: np.ndarray
    right: np.ndarray

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks.shape

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "LowRank":
        left, right = self.left[rows], self.right[:, columns]
        used = left.any(axis=0) & right.any(axis=1)
        return LowRank(self.blocks[rows][:, columns], left[:, used], right[used])

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        return self.blocks @ vectors + self.left @ (self.right @ vectors)

    def __add__(self, other: "LowRank") -> "LowRank":
        left, right = np.hstack([self.left, other.left]), np.vstack([self.right, other.right])
        return LowRank(self.blocks + other.blocks, left, right)

    def __matmul__(self, other: "LowRank") -> "LowRank":
        left = np.hstack([self.apply(other.left), self.left])
        right = np.vstack([other.right, self.right @ other.blocks])
        return LowRank(self.blocks @ other.blocks, left, right)

    def inverse(self) -> "LowRank":
        """By the Woodbury identity. Raises LinAlgError if it or its blocks are singular."""
        size = self.shape[0]
        sets = members(self.blocks)
        padding = np.eye(sets.shape[1]) * (sets == size)[:, None, :]
        inverses = np.linalg.inv(dense_blocks(self.blocks, sets) + padding)
        rows, columns = np.broadcast_arrays(sets[:, :, None], sets[:, None, :])
        real = (rows < size) & (columns < size)
        blocks = sparse.csr_array((inverses[real], (rows[real], columns[real])), self.shape)
        left = blocks @ self.left
        core = np.eye(len(self.right)) + self.right @ left
        return LowRank(blocks, -left, np.linalg.solve(core, self.right @ blocks))

    def rightmost(self, shared: int = 0) -> complex:
        """The eigenvalue of largest real part. The first `shared` rows are not those of cells.

        A term of rank k moves at most k eigenvalues away from any cluster of the blocks' own. So
        the rightmost blocks are kept exactly, and the rest enter through a rational Krylov space
        with poles to their right, where the eigenvalue sought must lie.
        """
        size, rank = self.left.shape
        sets = members(self.blocks)
        values = _block_eigenvalues(self.blocks, sets)
        edges = values[np.arange(len(sets)), values.real.argmax(axis=1)]
        ranking = np.argsort(-np.where(sets[:, 0] < shared, np.inf, edges.real), kind="stable")
        kept, rest = np.split(ranking, [shared + 2 * rank + 2])
        exact = sets[kept][sets[kept] < size]
        basis = np.zeros((size, len(exact)))
        basis[exact, np.arange(len(exact))] = 1
        if not len(rest):
            return _rightmost(np.linalg.eigvals(basis.T @ self.apply(basis)))
        edge = edges[rest[0]]
        others = np.setdiff1d(np.arange(size), exact)
        space = _krylov(self.blocks[others][:, others], self.left[others], values[rest], edge.real)
        extra = np.zeros((size, space.shape[1]))
        extra[others] = space
        basis = np.hstack([basis, extra])
        return _rightmost(np.append(np.linalg.eigvals(basis.T @ self.apply(basis)), edge))


def solve(matrix: np.ndarray | LowRank, vectors: np.ndarray) -> np.ndarray:
    if isinstance(matrix, LowRank):
        return matrix.inverse().apply(vectors)
    return np.linalg.solve(matrix, vectors)


def _rightmost(values: np.ndarray) -> complex:
    return complex(values[np.argmax(values.real)])


def _block_eigenvalues(matrix: sparse.csr_array, sets: np.ndarray) -> np.ndarray:
    """Shape (sets, largest size), with -inf for padding."""
    blocks = dense_blocks(matrix, sets)
    sizes = (sets < matrix.shape[0]).sum(axis=1)
    values = np.full(sets.shape, -np.inf, dtype=complex)
    for size in np.unique(sizes):
        alike = blocks[sizes == size, :size, :size]
        values[sizes == size, :size] = alike[:, 0] if size == 1 else np.linalg.eigvals(alike)
    return values


def _krylov(
    matrix: sparse.csr_array, seeds: np.ndarray, values: np.ndarray, edge: float
) -> np.ndarray:
    """An orthonormal basis for `seeds` and their images under (pole - matrix)^-1."""
    basis = _extend(seeds[:, :0], seeds)
    reach = float(np.abs(values[np.isfinite(values)] - edge).max()) + abs(edge) or 1.0
    near = 1e-3 * (abs(edge) or reach)
    poles = edge + np.geomspace(3 * reach, near, int(2 * np.log(3 * reach / near)))
    fresh = basis
    for pole in poles:
        # The space closes early when the cells have only a few distinct blocks.
        if not fresh.shape[1] or _extend(basis, matrix @ basis).shape[1] == basis.shape[1]:
            break
        shifted = sparse.csc_array(pole * sparse.eye_array(matrix.shape[0]) - matrix)
        count = basis.shape[1]
        basis = _extend(basis, splu(shifted).solve(fresh))
        fresh = basis[:, count:]
    return basis


def _extend(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    for vector in vectors.T:
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > 1e-12 * length:
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
    return basis
