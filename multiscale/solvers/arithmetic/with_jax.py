"""The namespace for JAX. Importing this file imports jax, so only its drivers do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from multiscale.solvers.arithmetic.namespace import Arithmetic, Carry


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
