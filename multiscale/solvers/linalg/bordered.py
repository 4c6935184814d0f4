"""Solving with shift * mass - Jacobian for a stratified model, in O(cells).

The unknowns are the changes of the shared states, of the per-cell states, and of the couplings
between cells. Those that each cell has form a block-diagonal matrix. The shared states and the
totals form a thin border, which is solved through its Schur complement: the Woodbury identity.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.linalg import blocks
from multiscale.solvers.linalg.unrolled import ListSolve, Row, dense_solver


class Inputs(NamedTuple):
    """What the rows of a stratified Jacobian depend on. Each input has a row of its own number.

    The `shared` states come first, then the `per_cell` ones, and then a coupling for each of
    `links`, inner ones before outer. The row of a coupling is its operand. With the couplings held
    fixed, a row in one of the `cells` depends on that cell alone.
    """

    shared: int
    per_cell: int
    links: Sequence[CellMap]
    cells: int


class Bordered:
    """The factors of shift * mass - Jacobian.

    Parameters
    ----------
    xp : Arithmetic
    inputs : Inputs
    slopes : sequence of Row
        The slope of each row by each input: a number, or of shape (cells,).
    diagonal : State
        shift * mass.
    unrolled : bool
        Whether to do without LAPACK, as a kernel must.
    """

    def __init__(
        self,
        xp: Arithmetic,
        inputs: Inputs,
        slopes: Sequence[Row],
        diagonal: State,
        unrolled: bool = False,
    ) -> None:
        self.xp = xp
        self.inputs = inputs
        self.slopes = slopes
        self.diagonal = diagonal
        self.unrolled = unrolled

        # An `inner` input has an unknown in each cell, and an `outer` one a slice of the border.
        states = inputs.shared + inputs.per_cell
        self.links = dict(enumerate(inputs.links, states))
        self.local = [p for p, link in self.links.items() if blocks.is_local(link)]
        self.totals = [p for p in self.links if p not in self.local]
        self.inner = [*range(inputs.shared, states), *self.local]
        widths = [1] * inputs.shared + [self.links[p].classes for p in self.totals]
        ends = np.cumsum([0, *widths])
        outer = [*range(inputs.shared), *self.totals]
        self.outer = {p: slice(ends[i], ends[i + 1]) for i, p in enumerate(outer)}

        self.solve_cells = self._invert_cells()
        if not outer:
            return
        # How the cells respond to each unknown of the border, and what that leaves of its rows.
        self.responses, schur = xp.map_rows(self._column, np.eye(ends[-1]))
        self.solve_border = dense_solver(xp, schur.T, unrolled)
        felt = {p for row in self.inner for p in slopes[row] if p in self.outer}
        self.felt = [int(i) for p in sorted(felt) for i in np.r_[self.outer[p]]]

    def _invert_cells(self) -> ListSolve:
        rows = [
            {j: -self.slopes[row][p] for j, p in enumerate(self.inner) if p in self.slopes[row]}
            for row in self.inner
        ]
        for i, entry in enumerate(self.diagonal.cells):
            rows[i][i] = rows[i].get(i, 0.0) + entry
        local = {self.inner.index(p): self.links[p] for p in self.local}
        return blocks.invert(self.xp, rows, local, self.inputs.cells)

    def _change(self, row: int, changes: Mapping[int, Any]) -> Any:
        """The change of a row, given the changes of some inputs."""
        terms = (slope * changes[p] for p, slope in self.slopes[row].items() if p in changes)
        change = sum(terms, 0.0)
        return change if row < self.inputs.shared else self.xp.per_cell(change, self.inputs.cells)

    def _totals(self, changes: Mapping[int, Any]) -> list[Any]:
        return [self.xp.class_totals(self.links[p], self._change(p, changes)) for p in self.totals]

    def _column(self, border: Any) -> tuple[list[Any], Any]:
        """The response of the cells to a change of the border, and the Schur complement of it."""
        xp, shared = self.xp, self.inputs.shared
        changes = {p: border[p] for p in range(shared)}
        changes |= {p: xp.spread(self.links[p], border[self.outer[p]]) for p in self.totals}

        pushed = {row: self._change(row, changes) for row in self.inner}
        for p in self.local:
            pushed[p] = xp.spread(self.links[p], xp.class_totals(self.links[p], pushed[p]))
        response = self.solve_cells(list(pushed.values()))

        changes |= dict(zip(self.inner, response, strict=True))
        shared_rows = xp.vector([self._change(row, changes) for row in range(shared)])
        diagonal = xp.append(self.diagonal.shared, np.ones(len(border) - shared))
        return response, diagonal * border - xp.concatenate([shared_rows, *self._totals(changes)])

    def _respond(self, responses: Any, border: Any) -> Any:
        if len(self.felt) > blocks.MAX_UNROLLED and not self.unrolled:
            return border @ responses
        return sum(border[i] * responses[i] for i in self.felt)

    def solve(self, rhs: State) -> State:
        nothing = [self.xp.per_cell(0.0, self.inputs.cells) for _ in self.local]
        cells = self.solve_cells([*rhs.cells, *nothing])
        states = range(len(rhs.cells))
        if not self.outer:
            return State(rhs.shared, [cells[i] for i in states])

        totals = self._totals(dict(zip(self.inner, cells, strict=True)))
        border = self.solve_border(self.xp.concatenate([rhs.shared, *totals]))
        corrected = [cells[i] + self._respond(self.responses[i], border) for i in states]
        return State(border[: self.inputs.shared], corrected)
