"""The namespace for JAX. Importing this file imports jax, so only its drivers do."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from multiscale.solvers.arithmetic.namespace import Arithmetic, Carry
from multiscale.solvers.arithmetic.state import leaves


class _Jax(Arithmetic):
    module = jnp

    def with_row(self, rows: Any, index: Any, row: Any) -> Any:
        return rows.at[index].set(row)

    def map_rows(self, function: Callable[[Any], Any], rows: np.ndarray) -> Any:
        return jax.vmap(function)(rows)

    def repeat(self, count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        return jax.lax.fori_loop(0, count, body, carry)

    def repeat_while(
        self, goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        return jax.lax.while_loop(goes_on, body, carry)

    def without_slope(self, value: Any) -> Any:
        return jax.lax.stop_gradient(value)

    def moved_to(self, value: Any, nearby: Any) -> Any:
        return jax.lax.stop_gradient(nearby) + (value - jax.lax.stop_gradient(value))

    def lu_solver(self, matrix: Any) -> Callable[[Any], Any]:
        factors = lu_factor(matrix)
        return lambda rhs: lu_solve(factors, rhs)


JAX = _Jax()


class JaxLanes(_Jax):
    """Many runs of a model without strata, with the runs as the last axis of every array.

    `vmap` would put them first. Each state would then be a strided column, which a CPU cannot load
    as a vector, nor a GPU in one access.
    """

    def __init__(self, runs: int) -> None:
        self._runs = runs

    def vector(self, values: Sequence[Any]) -> Any:
        # Row by row, since XLA makes scalar code of whatever it fuses with a concatenation.
        rows = jnp.zeros((len(values), self._runs))
        for i, value in enumerate(values):
            row = jnp.broadcast_to(jnp.asarray(value, float), (1, self._runs))
            rows = jax.lax.dynamic_update_slice(rows, row, (i, 0))
        return rows

    def has_cells(self, value: Any) -> bool:
        return False

    def in_each_run(self, values: Any) -> Any:
        return values[:, None]

    def largest(self, tree: Any) -> Any:
        sizes = (jnp.abs(jnp.atleast_2d(values)) for values in leaves(tree))
        largest = (rows.max(axis=0, initial=0.0) for rows in sizes)
        return reduce(jnp.maximum, largest, jnp.zeros(self._runs))

    def weighted(self, weights: Any, rows: Any) -> Any:
        return sum(weights[i] * rows[i] for i in range(len(rows)))
