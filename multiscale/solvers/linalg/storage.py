"""Whether the matrix of a written-out model is factorised as dense, as banded or as sparse.

Each of the three is an LU with row pivoting: LAPACK's dgetrf and dgbtrf, and SuperLU. The choice
follows from the pattern of non-zeros alone: it is the one whose step is estimated to cost least.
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
# SuperLU keeps a pivot on the diagonal unless another in its column is this many times larger.
# Each pivot that leaves the diagonal spoils the ordering, and adds fill. The rows come scaled.
PIVOT_THRESHOLD = 1000.0

# The costs of a step, in multiplications by LAPACK. They were measured on networks, grids and trees
# of 200 to 2,000 states, and need only be right within a factor of two.
# An entry of the factors is fetched from memory for each of the step's substitutions.
ENTRY_COST = 170
# SuperLU follows indices, where LAPACK runs along columns.
SPARSE_SLOWDOWN = 3.5
# With SuperLU the step runs on NumPy, and not as machine code.
SPARSE_OVERHEAD = 1e7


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
    # Ones, with a diagonal that outweighs the rest of its column, so that no pivot leaves it.
    weights = np.where(rows == columns, np.bincount(columns)[columns], -1.0)
    pattern = sparse.csc_array((weights, (rows, columns)))

    band = _banded(rows, columns, np.argsort(reverse_cuthill_mckee(pattern)))
    band_cost = size * band.lower * band.upper + ENTRY_COST * band.length
    dense_cost = size**3 / 3 + ENTRY_COST * size**2
    lapack_cost = min(band_cost, dense_cost)

    if lapack_cost > SPARSE_OVERHEAD:
        # Minimum degree, found once here and not again for each step.
        trial = _superlu(pattern, "MMD_AT_PLUS_A")
        if _sparse_cost(trial) < lapack_cost:
            return _sparse(rows, columns, trial.perm_c)
    return band if band_cost < dense_cost else _dense(rows, columns, size)


def _sparse_cost(factors: sparse.linalg.SuperLU) -> float:
    """Eliminating an unknown multiplies its column of L by its row of U."""
    in_columns = np.diff(factors.L.indptr).astype(float)
    in_rows = np.bincount(factors.U.indices)
    multiplications = float(in_columns @ in_rows)
    return SPARSE_OVERHEAD + SPARSE_SLOWDOWN * (multiplications + ENTRY_COST * factors.nnz)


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
