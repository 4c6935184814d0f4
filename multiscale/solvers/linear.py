"""Solving with shift * mass - Jacobian, in O(cells).

The unknowns are the changes of a System's inputs. Those that each cell has form a block-diagonal
matrix. The shared states and the totals form a thin border, which is solved through its Schur
complement: the Woodbury identity.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from multiscale.model.evaluate import class_totals
from multiscale.solvers import blocks
from multiscale.solvers.system import Constants, State, System

Solve = Callable[[State], State]


def factorise(
    system: System, t: Any, y: State, constants: Constants, shift: Any, scalar: bool = False
) -> Solve:
    """The function that maps r to x, where (shift * mass - J(t, y)) x = r.

    With `scalar` it is plain arithmetic with no call to LAPACK, as a vector kernel needs.
    """
    # A slope that is infinite at one point, as that of sqrt(x) at 0, must not stop the solve.
    partials = jax.tree.map(
        lambda p: jnp.where(jnp.isfinite(p), p, 0.0), system.partials(t, y, constants)
    )
    if system.cells or system.couplings:
        return _Bordered(system, partials, shift, scalar).solve
    matrix = jnp.diag(shift * system.mass.shared) - partials.shared.T
    solve = _sparse(system, matrix, shift) if scalar else _dense(matrix)
    return lambda r: State(solve(r.shared), [])


def _sparse(system: System, matrix: Array, shift: Any) -> Callable[[Array], Array]:
    """Elimination on the diagonal, written out in the order that fills least (Markowitz).

    A pivot that has cancelled makes the solution NaN. That rejects the step, and a shorter step
    has a larger shift.
    """
    rows = {
        i: {j: matrix[i, j] for j, p in enumerate(system.inputs) if i == j or p in system.uses(row)}
        for i, row in enumerate(system.rows.values())
    }
    lower, upper = [], []
    while rows:
        k = min(rows, key=lambda k: (len(rows[k]) - 1) * (sum(k in r for r in rows.values()) - 1))
        row = rows.pop(k)
        pivot = row.pop(k)
        inverse = jnp.where(jnp.abs(pivot) > 1e-3 * shift, 1 / pivot, jnp.nan)
        upper.append((k, inverse, row))
        for i in (i for i in rows if k in rows[i]):
            factor = rows[i].pop(k) * inverse
            lower.append((i, k, factor))
            rows[i] |= {j: rows[i].get(j, 0.0) - factor * value for j, value in row.items()}

    def solve(r: Array) -> Array:
        x = list(r)
        for i, k, factor in lower:
            x[i] = x[i] - factor * x[k]
        for k, inverse, row in reversed(upper):
            x[k] = (x[k] - sum(value * x[j] for j, value in row.items())) * inverse
        return jnp.array(x)

    return solve


def _dense(matrix: Array, unrolled: bool = False) -> Callable[[Array], Array]:
    # Without equal rows, pivoting would carry the rounding of fast equations into slow ones.
    weights = 1 / jnp.max(jnp.abs(matrix), axis=1, initial=1e-300)
    matrix = weights[:, None] * matrix
    if unrolled or len(matrix) <= 4:
        size = range(len(matrix))
        solve = blocks.invert_unrolled([{j: matrix[i, j] for j in size} for i in size])
        return lambda r: jnp.array(solve(list(weights * r)), float)
    factors = lu_factor(matrix)
    return lambda r: lu_solve(factors, weights * r)


class _Bordered:
    """Inputs go by their number. `inner` ones have an unknown in each cell, and each `outer` one
    has a slice of the border."""

    def __init__(self, system: System, partials: State, shift: Any, scalar: bool) -> None:
        self.system, self.partials, self.shift = system, partials, shift
        self.first = first = len(system.shared)
        states = first + len(system.cells)
        self.links = dict(enumerate(system.links.values(), states))
        self.local = [p for p, link in self.links.items() if blocks.is_local(link)]
        self.inner = [*range(first, states), *self.local]
        self.totals = [p for p in self.links if p not in self.local]
        ends = np.cumsum([0] + [1] * first + [self.links[p].classes for p in self.totals])
        self.outer = {
            p: slice(ends[i], ends[i + 1]) for i, p in enumerate([*range(first), *self.totals])
        }
        self.uses = [
            [p for p, node in enumerate(system.inputs) if node in system.uses(row)]
            for row in system.rows.values()
        ]
        self.solve_cells = self._invert_cells()
        # How the cells respond to each unknown of the border, and what that leaves of its rows.
        self.responses, schur = jax.vmap(self._column)(jnp.eye(ends[-1]))
        felt = {p for row in self.inner for p in self.uses[row] if p in self.outer}
        self.felt = [int(i) for p in sorted(felt) for i in np.r_[self.outer[p]]]
        self.solve_border = _dense(schur.T, scalar)

    def _slope(self, row: int, by: int) -> Array:
        if row < self.first:
            return self.partials.shared[by, row]
        return self.partials.cells[row - self.first][by]

    def _invert_cells(self) -> blocks.BlockSolve:
        rows = [
            {j: -self._slope(row, p) for j, p in enumerate(self.inner) if p in self.uses[row]}
            for row in self.inner
        ]
        for i, mass in enumerate(self.system.mass.cells):
            rows[i][i] = rows[i].get(i, 0.0) + mass * self.shift
        local = {self.inner.index(p): self.links[p] for p in self.local}
        return blocks.invert(rows, local, self.system.size)

    def _change(self, row: int, changes: Mapping[int, Array]) -> Array:
        """The change of a row, given the changes of some inputs."""
        zero = jnp.zeros(() if row < self.first else self.system.size)
        return sum((self._slope(row, p) * changes[p] for p in self.uses[row] if p in changes), zero)

    def _spread(self, p: int, classes: Array) -> Array:
        if len(classes) == 1:
            return classes[0]
        return jnp.append(classes, 0.0)[self.links[p].target]

    def _totals(self, changes: Mapping[int, Array]) -> list[Array]:
        return [class_totals(self.links[p], self._change(p, changes), jnp) for p in self.totals]

    def _column(self, border: Array) -> tuple[list[Array], Array]:
        changes = {p: self._spread(p, border[where]) for p, where in self.outer.items()}
        pushed = [self._change(row, changes) for row in self.inner]
        for p in self.local:
            i = self.inner.index(p)
            pushed[i] = self._spread(p, class_totals(self.links[p], pushed[i], jnp))
        response = self.solve_cells(pushed)
        changes |= dict(zip(self.inner, response, strict=True))
        shared = jnp.array([self._change(row, changes) for row in range(self.first)], float)
        diagonal = jnp.append(
            self.shift * self.system.mass.shared, jnp.ones(len(border[self.first :]))
        )
        return response, diagonal * border - jnp.concatenate([shared, *self._totals(changes)])

    def _respond(self, responses: Array, border: Array) -> Any:
        if len(self.felt) > blocks.MAX_UNROLLED:
            return border @ responses
        return sum(border[i] * responses[i] for i in self.felt)

    def solve(self, r: State) -> State:
        cells: Sequence[Array] = self.solve_cells(
            [*r.cells, *(jnp.zeros(self.system.size) for _ in self.local)]
        )
        totals = self._totals(dict(zip(self.inner, cells, strict=True)))
        border = self.solve_border(jnp.concatenate([r.shared, *totals]))
        states = range(len(r.cells))
        corrected = (cells[i] + self._respond(self.responses[i], border) for i in states)
        return State(border[: self.first], list(corrected))
