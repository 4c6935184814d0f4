"""Newton's method on many points at once, with every measure taken from the point itself.

A residual is measured against the terms that it is the sum of. A state is measured against the
change in it that would first matter to some equation. Neither depends on any unit.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from multiscale.analysis.steady.problem import Problem
from multiscale.analysis.steady.terms import block_diagonal

# A root has no residual above this share of the bound on its terms: some twenty roundings.
RESIDUAL = 2e-15
# Least squares ignores the directions whose singular value is below this.
_DAMPING = 1e-13
# A row with more entries than this, such as a law over all patches, would fill the factors if it
# were an early pivot.
LONG_ROW = 100
# So its equation is multiplied by this power of 2, which changes no solution.
_LATE_PIVOT = 2.0**-20
# A step that leaves less than this share of a state's scale has made it zero.
_VANISHED = 1e-13
# A state's scale is at most this multiple of its value or its size, however little it matters.
_WIDEST_SCALE = 1e6
# A step changes no state by more than this multiple of the largest size known for it.
_LONGEST_STEP = 3.0

# Far from its source, a state may fall over hundreds of decades along a chain of so many patches.
_LONG_CHAIN = 40
# There a rate is measured against at least this share of its usual size, and is 0 below the next.
_LEAST_BOUND = 1e-9
_NEGLIGIBLE_RATE = 1e-20

# A triple root gains a digit in six steps, and has five to gain.
_ITERATIONS = 60
# A state that each of so many steps shrinks by this factor is heading for a multiple root at 0.
_SHRINKING_STEPS = 25
_SHRINKING = 0.95

# In logarithms: the number of steps, and the longest of them, which is about five decades.
_LOG_ITERATIONS = 30
_LONGEST_LOG_STEP = 12.0
# After a shorter step than this, the point is handed over to the method in the states themselves.
_BALANCED = 1e-3


def scaled(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """With its rows and columns multiplied by these, and 0 for an entry that is not finite."""
    entries_by_row = np.diff(matrix.indptr)
    data = matrix.data * np.repeat(rows.ravel(), entries_by_row)
    data *= columns.ravel()[matrix.indices]
    data[~np.isfinite(data)] = 0
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, 1 / values, 0.0)


class LeastSquares:
    """Damped least squares by the augmented system, which does not square the condition number.

    See Bjorck, Numerical Methods for Least Squares Problems, 1996, section 2.5.3.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.height, self.width = matrix.shape
        size = self.height + self.width

        # The matrix [[d I, A], [A^T, -d I]], with the damping d, as lists of its entries.
        entries = matrix.tocoo()
        diagonal = np.arange(size)
        rows = np.concatenate([entries.row, self.height + entries.col, diagonal])
        columns = np.concatenate([self.height + entries.col, entries.row, diagonal])
        damping = np.where(diagonal < self.height, _DAMPING, -_DAMPING)
        values = np.concatenate([entries.data, entries.data, damping])
        self._weights = np.where(np.bincount(rows) > LONG_ROW, _LATE_PIVOT, 1.0)

        def factored() -> SuperLU:
            weighted = values * self._weights[rows]
            return splu(sparse.csc_array((weighted, (rows, columns)), (size, size)))

        try:
            self._factors = factored()
        except RuntimeError:
            # Rounding cancelled a pivot. A damping that it cannot cancel takes its place.
            values[-size:] = np.sign(damping) * _DAMPING**0.5
            self._factors = factored()

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._weights * right)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The x with the least |A x - right|^2 + d^2 |x|^2."""
        padded = np.append(right, np.zeros(self.width))
        return self._solve(padded)[self.height :]

    def amplified(self, vector: np.ndarray) -> np.ndarray:
        """A step of inverse iteration, toward the right singular vector of the least value."""
        padded = np.append(np.zeros(self.height), vector)
        return self._solve(padded)[self.height :]


def block(matrix: sparse.csr_array, index: int, count: int) -> sparse.csr_array:
    """One of the `count` blocks on the diagonal."""
    height, width = (length // count for length in matrix.shape)
    rows = slice(index * height, (index + 1) * height)
    columns = slice(index * width, (index + 1) * width)
    return matrix[rows, columns]


def _steps(matrix: sparse.csr_array, residuals: np.ndarray) -> np.ndarray:
    """Least squares for each point, given one block and one row of `residuals` for each."""
    count = len(residuals)
    if np.diff(matrix.indptr).max() <= LONG_ROW:
        return LeastSquares(matrix).solve(residuals).reshape(count, -1)
    # SuperLU sets a row aside as dense only if it is long for the whole matrix.
    solvers = (LeastSquares(block(matrix, i, count)) for i in range(count))
    return np.array([solver.solve(row) for solver, row in zip(solvers, residuals, strict=True)])


class Linearised:
    """The equations at some points, without units.

    Attributes
    ----------
    residuals : ndarray, shape (points, rows)
        Each as a share of the bound on its terms.
    scales : ndarray, shape (points, unknowns)
    matrix : sparse array
        The slopes of `residuals` by the unknowns over `scales`, with one block for each point.
    """

    def __init__(self, problem: Problem, points: np.ndarray) -> None:
        self.problem = problem
        self.points = points
        self.at = problem.at(points)
        self._bounds = self.at.rounding(problem.rows)
        sums = self.at.summed(problem.rows)
        if problem.size > _LONG_CHAIN:
            usual = problem.sizes.balanced / problem.sizes.time * problem.is_differential
            usual = np.append(usual, np.zeros(len(problem.laws)))
            self._bounds += _LEAST_BOUND * usual
            sums[np.abs(sums) <= _NEGLIGIBLE_RATE * usual] = 0
        self.residuals = np.where(sums == 0, 0.0, sums / self._bounds)

    @cached_property
    def _gross(self) -> sparse.csr_array:
        return self.problem.gross_jacobian(self.at, self.problem.rows)

    @cached_property
    def scales(self) -> np.ndarray:
        """The change in each unknown that would change some equation by the bound on its terms."""
        effects = scaled(self._gross, _reciprocal(self._bounds), np.ones(self.points.shape))
        largest = np.zeros(self.points.shape)
        np.maximum.at(largest.reshape(-1), effects.indices, effects.data)

        size = np.maximum(np.abs(self.points), self.problem.sizes.near_start)
        scales = np.minimum(1 / largest, _WIDEST_SCALE * size)
        return np.where(largest > 0, scales, size)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        # An equation whose terms are all zero is measured by its slopes.
        reach = scaled(self._gross, np.ones(self._bounds.shape), self.scales).sum(axis=1)
        bounds = np.where(self._bounds > 0, self._bounds, reach.reshape(self._bounds.shape))
        jacobian = self.problem.jacobian(self.at, self.problem.rows)
        return scaled(jacobian, _reciprocal(bounds), self.scales)


def solve(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The root that Gauss-Newton reaches from each point, or a row of NaN.

    In a continuum it takes the shortest steps, and so finds a root near the point.
    """
    roots = np.full(points.shape, np.nan)
    sizes = np.maximum(problem.sizes.near_start, problem.sizes.balanced)
    # Of the points that are still going: their places among all, for how many steps in a row each
    # state has shrunk, and whether the last point was a root already.
    active = np.arange(len(points))
    shrunk = np.zeros(points.shape, int)
    was_root = np.zeros(len(points), bool)

    for _ in range(_ITERATIONS):
        local = Linearised(problem, points)
        worst = np.abs(local.residuals).max(axis=1)
        is_root = worst <= RESIDUAL
        roots[active[is_root]] = points[is_root]
        # One more step from a root takes it to full accuracy, and clears what should be zero.
        going = np.isfinite(worst) & ~(is_root & was_root)
        if not going.any():
            break

        residuals = np.where(going[:, None], local.residuals, 0.0)
        steps = _steps(local.matrix, residuals) * local.scales
        relative = np.abs(steps) / np.maximum(np.abs(points), sizes)
        length = relative.max(axis=1, keepdims=True)
        moved = points - steps / np.maximum(1, length / _LONGEST_STEP)

        has_shrunk = np.abs(moved) < _SHRINKING * np.abs(points)
        shrunk = np.where(has_shrunk, shrunk + 1, 0)
        has_vanished = np.abs(moved) <= _VANISHED * local.scales
        moved[has_vanished | (shrunk >= _SHRINKING_STEPS)] = 0

        points = moved[going]
        active = active[going]
        shrunk = shrunk[going]
        was_root = is_root[going]
    return roots


def balance(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Move points toward roots of the same signs, across any number of decades.

    This is Newton's method on log(gains / losses) in the logarithms of the states. It is exact
    where one gain and one loss rule each equation (Savageau, Appl. Math. Comput. 55, 1993).
    """
    rows = problem.rows
    # The row of each entry, and the matrix that adds the entries up by rows.
    row_of = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    gather = sparse.csr_array((np.ones(rows.nnz), np.arange(rows.nnz), rows.indptr))

    points = points.copy()
    active = np.arange(len(points))
    radius = np.full(len(points), _LONGEST_LOG_STEP)
    previous = np.full(len(points), np.inf)
    for _ in range(_LOG_ITERATIONS if rows.nnz else 0):
        at = problem.at(points[active])
        parts = rows.data * at.values[:, rows.indices]
        gains = (gather @ np.maximum(parts, 0).T).T
        losses = (gather @ np.maximum(-parts, 0).T).T
        imbalance = np.log(gains) - np.log(losses)
        usable = np.isfinite(imbalance)
        imbalance[~usable] = 0

        # A step that did not lessen the imbalance halves the longest step allowed.
        norm = np.linalg.norm(imbalance, axis=1)
        radius[active] /= np.where(norm < previous[active], 1, 2)
        previous[active] = norm

        # In the slope of the imbalance, each term is divided by the total of its own side.
        side = np.where(parts > 0, gains[:, row_of], losses[:, row_of])
        by_terms = block_diagonal(rows, rows.data / side)
        by_states = problem.by_unknowns(by_terms @ at.slopes, at.count)
        by_logarithms = scaled(by_states, usable.astype(float), points[active])

        steps = _steps(by_logarithms, imbalance)
        length = np.abs(steps).max(axis=1)
        damping = np.maximum(1, length / radius[active])
        points[active] *= np.exp(-steps / damping[:, None])

        active = active[np.minimum(length, radius[active]) > _BALANCED]
        if not len(active):
            break
    return points
