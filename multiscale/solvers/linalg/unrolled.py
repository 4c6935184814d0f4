"""Small linear systems, with the elimination written out over the non-zero entries.

There is no loop over values and no call to LAPACK here, so the same code serves one matrix, a
matrix in each cell, or a matrix in each lane of a vector.
"""

from collections.abc import Callable, Sequence
from typing import Any

from multiscale.solvers.arithmetic.namespace import Arithmetic

# A row maps column numbers to entries. What it lacks is zero.
Row = dict[int, Any]
ListSolve = Callable[[Sequence[Any]], list[Any]]

# Up to this size, writing out the inverse of a dense matrix is quicker than LAPACK.
_TINY = 4
# A pivot below this share of the shift has lost three digits, and may have lost them all.
_CANCELLED = 1e-3


def inverse(xp: Arithmetic, rows: Sequence[Row]) -> ListSolve:
    """Gauss-Jordan elimination. Rows are exchanged by `where`, so each cell pivots on its own."""
    size = len(rows)
    # The columns from `size` on start as the identity, and end as the inverse.
    work = [{**row, size + i: 1.0} for i, row in enumerate(rows)]
    for k in range(size):
        for i in (i for i in range(k + 1, size) if k in work[i]):
            upper, lower = work[k], work[i]
            swap = xp.abs(lower[k]) > xp.abs(upper.get(k, 0.0))
            pairs = {j: (upper.get(j, 0.0), lower.get(j, 0.0)) for j in sorted(upper | lower)}
            work[k] = {j: xp.where(swap, b, a) for j, (a, b) in pairs.items()}
            work[i] = {j: xp.where(swap, a, b) for j, (a, b) in pairs.items()}

        scale = xp.divide(1.0, work[k].pop(k, 0.0))
        work[k] = {j: value * scale for j, value in work[k].items()}
        for row in (row for row in work if k in row):
            factor = row.pop(k)
            for j, value in work[k].items():
                row[j] = row.get(j, 0.0) - factor * value
    return lambda rhs: [sum(v * rhs[j - size] for j, v in row.items()) for row in work]


def diagonal_lu(xp: Arithmetic, matrix: Sequence[Row], shift: Any) -> ListSolve:
    """LU of shift - Jacobian with pivots on the diagonal, in Markowitz's order of least fill.

    A pivot that has cancelled makes the solution NaN. That rejects the step, and a shorter step
    has a larger shift.
    """
    rows = {i: dict(row) for i, row in enumerate(matrix)}

    def fill(k: int) -> int:
        return (len(rows[k]) - 1) * (sum(k in row for row in rows.values()) - 1)

    lower, upper = [], []
    while rows:
        k = min(rows, key=fill)
        row = rows.pop(k)
        pivot = row.pop(k)
        reciprocal = xp.where(xp.abs(pivot) > _CANCELLED * shift, 1 / pivot, xp.nan)
        upper.append((k, reciprocal, row))
        for i in (i for i in rows if k in rows[i]):
            factor = rows[i].pop(k) * reciprocal
            lower.append((i, k, factor))
            rows[i] |= {j: rows[i].get(j, 0.0) - factor * value for j, value in row.items()}

    def solve(rhs: Sequence[Any]) -> list[Any]:
        x = list(rhs)
        for i, k, factor in lower:
            x[i] = x[i] - factor * x[k]
        for k, reciprocal, row in reversed(upper):
            x[k] = (x[k] - sum(value * x[j] for j, value in row.items())) * reciprocal
        return x

    return solve


def constrained_lu(
    xp: Arithmetic, matrix: Sequence[Row], algebraic: Sequence[int], shift: Any, scales: Any
) -> ListSolve:
    """`diagonal_lu` for a matrix whose `algebraic` rows have no shift, and maybe no diagonal.

    Those rows are first multiplied by the shift over their own square block, which is inverted
    with pivoting. That leaves the shift on their diagonal, as on that of the others. `scales` is
    that of `dense_solver`.
    """

    def weight(row: Row) -> Any:
        terms = [row[j] * (1.0 if scales is None else scales[j]) for j in algebraic if j in row]
        return xp.without_slope(1 / xp.maximum(xp.largest(terms), 1e-300))

    weights = [weight(matrix[i]) for i in algebraic]
    block = [
        {k: by * matrix[i][j] for k, j in enumerate(algebraic) if j in matrix[i]}
        for i, by in zip(algebraic, weights, strict=True)
    ]
    solve_block = inverse(xp, block)

    def premultiplied(column: Sequence[Any]) -> list[Any]:
        weighted = [by * value for by, value in zip(weights, column, strict=True)]
        return [shift * value for value in solve_block(weighted)]

    rows = [{i: shift} if i in algebraic else row for i, row in enumerate(matrix)]
    for j in sorted({j for i in algebraic for j in matrix[i]}.difference(algebraic)):
        column = premultiplied([matrix[i].get(j, 0.0) for i in algebraic])
        for i, entry in zip(algebraic, column, strict=True):
            rows[i][j] = entry
    factors = diagonal_lu(xp, rows, shift)

    def solve(rhs: Sequence[Any]) -> list[Any]:
        changed = dict(zip(algebraic, premultiplied([rhs[i] for i in algebraic]), strict=True))
        return factors([changed.get(i, value) for i, value in enumerate(rhs)])

    return solve


def dense_solver(
    xp: Arithmetic, matrix: Any, unrolled: bool, scales: Any = None
) -> Callable[[Any], Any]:
    """Solves with an array of shape (size, size), pivoting. `unrolled` rules out LAPACK.

    `scales` has a size for each unknown, so that the pivots do not depend on their units.
    """
    size = range(len(matrix))
    # Without equal rows, pivoting would carry the rounding of fast equations into slow ones.
    terms = matrix if scales is None else matrix * scales
    weights = xp.without_slope(1 / xp.maximum(xp.map_rows(xp.largest, terms), 1e-300))
    matrix = weights[:, None] * matrix
    if unrolled or len(matrix) <= _TINY:
        solve = inverse(xp, [{j: matrix[i, j] for j in size} for i in size])
        return lambda rhs: xp.vector(solve(list(weights * rhs)))
    lapack = xp.lu_solver(matrix)
    return lambda rhs: lapack(weights * rhs)
