"""Matrices that are block diagonal plus low rank, with arithmetic in O(cells)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from multiscale.solvers.linalg.blocks import assembled, diagonal_blocks, padding_of

# A singular value below this share of the largest is rounding.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class LowRank:
    """`blocks + left @ right`. `blocks` is sparse, and couples only a few cells at a time.

    `left` has the shape (rows, rank), and `right` (rank, columns).
    """

    blocks: sparse.csr_array
    left: np.ndarray
    right: np.ndarray

    __array_ufunc__ = None

    @classmethod
    def of_blocks(cls, blocks: sparse.csr_array) -> "LowRank":
        return cls(blocks, np.empty((blocks.shape[0], 0)), np.empty((0, blocks.shape[1])))

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks.shape

    def is_zero(self) -> bool:
        terms = self.left.any(axis=0) & self.right.any(axis=1)
        return not (self.blocks.data.any() or terms.any())

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "LowRank":
        """The submatrix on some rows and columns, each in rising order."""
        i, j = _as_slice(rows), _as_slice(columns)
        contiguous = isinstance(i, slice) and isinstance(j, slice)
        blocks = self.blocks[i, j] if contiguous else self.blocks[rows][:, columns]
        left, right = self.left.T[:, i], self.right[:, j]
        used = left.any(axis=1) & right.any(axis=1)
        return LowRank(blocks, left[used].T, right[used])

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        return self.blocks @ vectors + self.left @ (self.right @ vectors)

    def __add__(self, other: "LowRank") -> "LowRank":
        left = np.hstack([self.left, other.left])
        right = np.vstack([self.right, other.right])
        return LowRank(self.blocks + other.blocks, left, right)

    def __sub__(self, other: "LowRank") -> "LowRank":
        return self + other.scaled(-1.0)

    def transposed(self) -> "LowRank":
        return LowRank(sparse.csr_array(self.blocks.T), self.right.T, self.left.T)

    def scaled(self, rows: float | np.ndarray, columns: float | np.ndarray = 1.0) -> "LowRank":
        """With a factor on each row and on each column, or one for all."""
        rows = np.full(self.shape[0], rows)
        columns = np.full(self.shape[1], columns)
        blocks = self.blocks.copy()
        blocks.data *= np.repeat(rows, np.diff(blocks.indptr)) * columns[blocks.indices]
        return LowRank(blocks, rows[:, None] * self.left, self.right * columns)

    def compressed(self, tolerance: float = 0.0) -> "LowRank":
        """With no singular value in the low-rank part that is rounding or below `tolerance`."""
        # Between orthonormal bases of its columns and its rows, that part is a small matrix.
        column_basis, left = np.linalg.qr(self.left)
        row_basis, right = np.linalg.qr(self.right.T)
        u, values, v = np.linalg.svd(left @ right.T, full_matrices=False)

        kept = values > max(tolerance, _ROUNDING * values.max(initial=0.0))
        roots = np.sqrt(values[kept])
        left = column_basis @ u[:, kept] * roots
        right = roots[:, None] * v[kept] @ row_basis.T
        return LowRank(self.blocks, left, right)

    def __matmul__(self, other: "LowRank") -> "LowRank":
        left = np.hstack([self.apply(other.left), self.left])
        right = np.vstack([other.right, self.right @ other.blocks])
        return LowRank(self.blocks @ other.blocks, left, right)

    def inverse(self) -> "LowRank":
        """By the Woodbury identity. Raises LinAlgError if it or its blocks are singular."""
        size = self.shape[0]
        sets, dense = diagonal_blocks(self.blocks)
        inverses = np.linalg.inv(dense + padding_of(sets, size))
        blocks = assembled(sets, inverses, size)

        left = blocks @ self.left
        core = np.eye(len(self.right)) + self.right @ left
        return LowRank(blocks, -left, np.linalg.solve(core, self.right @ blocks))


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """SciPy takes a slice of a sparse matrix several times as fast as a list of its rows."""
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return slice(indices[0], indices[-1] + 1)
    return indices
