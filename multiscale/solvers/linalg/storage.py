"""Whether the matrix of a written-out model is factorised as dense, as banded or as sparse.

Each of the three is an LU with row pivoting: LAPACK's dgetrf and dgbtrf, and SuperLU. The choice
follows from the pattern of non-zeros alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

# Below this size a dense LU takes less than the rest of a step, so nothing else is considered.
SMALL = 32
# Up to this size a dense LU takes less than the overhead of calling SuperLU from Python.
LARGEST_DENSE = 200
# LAPACK's banded routines do about a third as many operations in a second as its dense ones.
BAND_SHARE = 1 / 3
# A band that is wider than this is mostly zeros, which SuperLU skips.
WIDEST_BAND = 100
# Factors that fill this share of the matrix are quicker to compute as dense ones.
FILLED = 0.3
# SuperLU keeps a pivot on the diagonal unless another in its column is this many times larger.
PIVOT_THRESHOLD = 10.0


class Kind(Enum):
    DENSE = "dense"
    BANDED = "banded"
    SPARSE = "sparse"


@dataclass(frozen=True)
class Storage:
    """Where the entries of a matrix go, in a flat array of `length` numbers.

    Attributes
    ----------
    position : ndarray, shape (size,)
        The new number of each row and column.
    places : ndarray, shape (entries,)
        The place of each entry of the pattern.
    lower, upper, leading : int
        The diagonals of a band below and above the main one, and LAPACK's leading dimension.
    pattern : csc_array or None
        For a sparse matrix, the renumbered pattern, whose data the flat array is.
    """

    kind: Kind
    position: np.ndarray
    places: np.ndarray
    length: int
    leading: int = 1
    lower: int = 0
    upper: int = 0
    pattern: sparse.csc_array | None = None

    def sparse_solver(self, entries: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Factorise a sparse matrix. The solution is NaN if it is singular."""
        assert self.pattern is not None
        stored = (entries, self.pattern.indices, self.pattern.indptr)
        try:
            factors = _superlu(sparse.csc_array(stored, self.pattern.shape), "NATURAL")
        except RuntimeError:
            return lambda rhs: np.full_like(rhs, np.nan)
        return factors.solve


def storage_for(rows: np.ndarray, columns: np.ndarray, size: int) -> Storage:
    """The cheapest storage for a pattern, which holds the diagonal and has no entry twice."""
    if size < SMALL:
        return _dense(rows, columns, size)
    # Ones, with a diagonal so large that no pivot leaves it.
    pattern = sparse.csc_array((np.where(rows == columns, 2.0 * size, 1.0), (rows, columns)))

    band = _banded(rows, columns, np.argsort(reverse_cuthill_mckee(pattern)))
    if band.leading <= min(BAND_SHARE * size, WIDEST_BAND):
        return band
    if size <= LARGEST_DENSE:
        return _dense(rows, columns, size)
    # Minimum degree, found once here and not again for each step.
    trial = _superlu(pattern, "MMD_AT_PLUS_A")
    if trial.nnz > FILLED * size**2:
        return _dense(rows, columns, size)
    return _sparse(rows, columns, trial.perm_c)


def _superlu(matrix: sparse.csc_array, ordering: str) -> sparse.linalg.SuperLU:
    return splu(matrix, ordering, 1 / PIVOT_THRESHOLD, options={"SymmetricMode": True})


def _dense(rows: np.ndarray, columns: np.ndarray, size: int) -> Storage:
    return Storage(Kind.DENSE, np.arange(size), columns * size + rows, size**2, max(size, 1))


def _banded(rows: np.ndarray, columns: np.ndarray, position: np.ndarray) -> Storage:
    """LAPACK's band storage, with room above the band for the fill that pivoting brings."""
    rows, columns = position[rows], position[columns]
    lower = int(np.max(rows - columns))
    upper = int(np.max(columns - rows))
    leading = 2 * lower + upper + 1
    places = columns * leading + (lower + upper + rows - columns)
    return Storage(Kind.BANDED, position, places, leading * len(position), leading, lower, upper)


def _sparse(rows: np.ndarray, columns: np.ndarray, position: np.ndarray) -> Storage:
    rows, columns = position[rows], position[columns]
    pattern = sparse.csc_array((np.ones(len(rows)), (rows, columns)))
    pattern.sort_indices()
    places = np.argsort(np.lexsort((rows, columns)))
    return Storage(Kind.SPARSE, position, places, len(places), pattern=pattern)
