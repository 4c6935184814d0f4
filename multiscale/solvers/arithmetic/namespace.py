"""The array namespace that the step is written against, and its form for NumPy."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from multiscale.model.evaluate import class_totals
from multiscale.model.operations import operation
from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.state import leaves, mapped

Carry = TypeVar("Carry")


class Arithmetic:
    """NumPy's functions, and the few things that JAX and a graph must do otherwise.

    By custom an instance is called `xp`. Code that keeps to it never branches on a value and never
    writes into an array. It then runs as it is on NumPy, and is recorded under JAX or on a graph.
    """

    module: Any = np
    # Whether it has `along_chain`, for a recurrence from each cell to the next.
    follows_chains = False

    def __getattr__(self, name: str) -> Any:
        return operation(self.module, name)

    def vector(self, values: Sequence[Any]) -> Any:
        """Numbers as an array of shape (len(values),)."""
        return self.module.array(values, float)

    def per_cell(self, value: Any, cells: int) -> Any:
        """A number, or a value for each cell, with the shape (cells,)."""
        value = self.module.asarray(value, float)
        return value if value.shape == (cells,) else self.module.full(cells, value)

    def has_cells(self, value: Any) -> bool:
        return np.ndim(value) > 0

    def in_each_run(self, values: Any) -> Any:
        """A vector that all runs share, in the shape that broadcasts against their own vectors."""
        return values

    def class_totals(self, link: CellMap, values: Any) -> Any:
        """Add up values by class and mix the classes: shape (cells,) to (classes,)."""
        return class_totals(link, self.per_cell(values, len(link.source)), self.module)

    def spread(self, link: CellMap, totals: Any) -> Any:
        """What each cell reads of the classes' totals. One number if all read the same."""
        if link.classes == 1 and not link.target.any():
            return totals[0]
        return self.module.append(totals, 0.0)[link.target]

    def largest(self, tree: Any) -> Any:
        """The maximum norm of all the arrays in a tree. A mean would let one cell hide."""
        sizes = [self.module.max(self.module.abs(values), initial=0.0) for values in leaves(tree)]
        return sizes[0] if len(sizes) == 1 else self.vector(sizes).max()

    def highest(self, tree: Any) -> Any:
        """`largest`, where no value is negative or NaN. Machine code is then a quarter as long."""
        return self.largest(tree)

    def blank_rows(self, count: int, like: Any) -> Any:
        """Zeros of shape (count, *like.shape)."""
        return self.module.zeros((count, *np.shape(like)))

    def weighted(self, weights: Any, rows: Any) -> Any:
        """The sum of the rows, each times its weight."""
        return weights @ rows

    def with_row(self, rows: Any, index: Any, row: Any) -> Any:
        """`rows` with one row replaced. The caller must not use the old array again."""
        rows[index] = row
        return rows

    def map_rows(self, function: Callable[[Any], Any], rows: np.ndarray) -> Any:
        """`function` of each row. Each array of its result gains a first axis, for the rows."""
        results = [function(row) for row in rows]
        columns: Iterable[Any] = zip(*map(leaves, results), strict=True)
        stacked = iter([np.array(column) for column in columns])
        return mapped(lambda _: next(stacked), results[0])

    def repeat(self, count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        """`carry = body(i, carry)` for i from 0 to count - 1."""
        for i in range(count):
            carry = body(i, carry)
        return carry

    def repeat_while(
        self, goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while goes_on(carry):
            carry = body(carry)
        return carry

    def without_slope(self, value: Any) -> Any:
        """The value, as a constant to whoever differentiates the solve."""
        return value

    def moved_to(self, value: Any, nearby: Any) -> Any:
        """`nearby`, which to whoever differentiates the solve still moves as `value` does."""
        return nearby

    def lu_solver(self, matrix: Any) -> Callable[[Any], Any]:
        """Solves with a dense matrix, by LU with partial pivoting. NaN if it is singular."""
        factors, pivots, _ = dgetrf(matrix)
        return lambda rhs: dgetrs(factors, pivots, rhs)[0]


NUMPY = Arithmetic()
