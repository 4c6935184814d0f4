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
# were an early pivot. Its equation is multiplied by a small power of 2, which changes no solution.
LONG_ROW, _LATE_PIVOT = 100, 2.0**-20
# A step that leaves less than this share of a state's scale has made it zero.
_VANISHED = 1e-13
# A state's scale is at most this multiple of its value or its size, however little it matters.
_WIDEST_SCALE = 1e6
# A step changes no state by more than this multiple of the largest size known for it.
_LONGEST_STEP = 3.0

# Far from its source, a state may fall over hundreds of decades along a chain of patches. So with
# more unknowns than this, a rate is measured against at least the first share of its usual size,
# and is zero below the second.
_LONG_CHAIN, _LEAST_BOUND, _NEGLIGIBLE_RATE = 40, 1e-9, 1e-20

# A triple root gains a digit in six steps, and has five to gain.
_ITERATIONS = 60
# A state that each of so many steps shrinks by this factor is heading for a multiple root at 0.
_SHRINKING_STEPS, _SHRINKING = 25, 0.95

# In logarithms: the steps, the longest of them, and the imbalance at which to hand over.
_LOG_ITERATIONS, _LONGEST_LOG_STEP, _BALANCED = 30, 12.0, 1e-3


def scaled(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """With its rows and columns multiplied by these, and 0 for an entry that is not finite."""
    data = matrix.data * np.repeat(rows.ravel(), np.diff(matrix.indptr))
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
        return self._solve(np.append(right, np.zeros(self.width)))[self.height :]

    def amplified(self, vector: np.ndarray) -> np.ndarray:
        """A step of inverse iteration, toward the right singular vector of the least value."""
        return self._solve(np.append(np.zeros(self.height), vector))[self.height :]


def block(matrix: sparse.csr_array, index: int, count: int) -> sparse.csr_array:
    """One of the `count` blocks on the diagonal."""
    height, width = (length // count for length in matrix.shape)
    return matrix[index * height : (index + 1) * height, index * width : (index + 1) * width]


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
        self._bounds = (abs(problem.rows) @ self.at.bounds.T).T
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
        effects = scaled(self._gross, _reciprocal(self._bounds), np.ones(self.points.shape))
        largest = np.zeros(self.points.shape)
        np.maximum.at(largest.reshape(-1), effects.indices, effects.data)

        size = np.maximum(np.abs(self.points), self.problem.sizes.near_start)
        return np.where(largest > 0, np.minimum(1 / largest, _WIDEST_SCALE * size), size)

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
        sizes = np.maximum(problem.sizes.near_start, problem.sizes.balanced)
        length = (np.abs(steps) / np.maximum(np.abs(points), sizes)).max(axis=1, keepdims=True)
        moved = points - steps / np.maximum(1, length / _LONGEST_STEP)

        shrunk = np.where(np.abs(moved) < _SHRINKING * np.abs(points), shrunk + 1, 0)
        moved[(np.abs(moved) <= _VANISHED * local.scales) | (shrunk >= _SHRINKING_STEPS)] = 0
        points, active, shrunk, was_root = (a[going] for a in (moved, active, shrunk, is_root))
    return roots


def balance(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Move points toward roots of the same signs, across any number of decades.

    This is Newton's method on log(gains / losses) in the logarithms of the states. It is exact
    where one gain and one loss rule each equation (Savageau, Appl. Math. Comput. 55, 1993).
    """
    rows = problem.rows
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

        side = np.where(parts > 0, gains[:, row_of], losses[:, row_of])
        slopes = problem.by_unknowns(block_diagonal(rows, rows.data / side) @ at.slopes, at.count)
        matrix = scaled(slopes, usable.astype(float), points[active])
        steps = _steps(matrix, imbalance)
        length = np.abs(steps).max(axis=1)
        points[active] *= np.exp(-steps / np.maximum(1, length / radius[active])[:, None])

        active = active[np.minimum(length, radius[active]) > _BALANCED]
        if not len(active):
            break
    return points
