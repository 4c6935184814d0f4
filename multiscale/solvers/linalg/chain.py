"""The Jacobian of a stratified model as a LowRank, by the chain rule through its couplings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from multiscale.model.strata import CellMap
from multiscale.solvers.linalg.blocks import as_sparse, is_local
from multiscale.solvers.linalg.bordered import Inputs
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.unrolled import Row


class _Entries(NamedTuple):
    """Part of a sparse matrix. Entries at one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class _Change(NamedTuple):
    """How something changes in each cell when the states change by dw: near @ dw + border @ far.

    `near` has a row for each cell. `far` has shape (rank, cells), or (rank, 1) if all cells agree.
    The border is `right @ dw`: the changes of the shared states and of the totals.
    """

    near: list[_Entries]
    far: np.ndarray


def _matrix(parts: Sequence[_Entries], shape: tuple[int, int]) -> sparse.csr_array:
    if not parts:
        return sparse.csr_array(shape)
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


class _Chain:
    """`changes` has the change of each input so far, and grows by one with each coupling."""

    def __init__(self, inputs: Inputs) -> None:
        self.cells = inputs.cells
        self.size = inputs.shared + inputs.cells * inputs.per_cell
        self.rank = inputs.shared + sum(link.classes for link in inputs.links if not is_local(link))
        self.right = np.zeros((self.rank, self.size))
        self.right[: inputs.shared, : inputs.shared] = np.eye(inputs.shared)
        self._filled = inputs.shared

        self.changes = [_Change([], unit[:, None]) for unit in np.eye(inputs.shared, self.rank)]
        cells = np.arange(self.cells)
        for i in range(inputs.per_cell):
            own = _Entries(cells, inputs.shared + i * self.cells + cells, np.ones(self.cells))
            self.changes.append(_Change([own], np.zeros((self.rank, 1))))

    def of_row(self, slopes: Row) -> _Change:
        near, far = [], np.zeros((self.rank, self.cells))
        for p, slope in slopes.items():
            change = self.changes[p]
            if not slope.any():
                continue
            for rows, columns, values in change.near:
                near.append(
                    _Entries(rows, columns, (slope[rows] if slope.ndim else slope) * values)
                )
            for k in np.flatnonzero(change.far.any(axis=1)):
                far[k] += slope * change.far[k]
        return _Change(near, far)

    def add_local(self, link: CellMap, operand: _Change) -> None:
        coupling = as_sparse(link)
        near = sparse.coo_array(coupling @ _matrix(operand.near, (self.cells, self.size)))
        entries = _Entries(near.row, near.col, near.data)
        self.changes.append(_Change([entries], (coupling @ operand.far.T).T))

    def add_totals(self, link: CellMap, operand: _Change) -> None:
        """Give each class of a coupling a row of `right`."""
        classes, first = link.classes, self._filled
        totals = np.zeros((classes, self.size))
        for k in np.flatnonzero(operand.far.any(axis=1)):
            totals += np.outer(np.bincount(link.source, operand.far[k], classes), self.right[k])
        for rows, columns, values in operand.near:
            places = link.source[rows] * self.size + columns
            totals += np.bincount(places, values, totals.size).reshape(totals.shape)
        self.right[first : first + classes] = (
            totals if link.mixing is None else link.mixing @ totals
        )
        self._filled += classes

        read = link.target if link.target.any() else link.target[:1]
        far = np.zeros((self.rank, len(read)))
        far[first : first + classes] = read == np.arange(classes)[:, None]
        self.changes.append(_Change([], far))


def chained(inputs: Inputs, slopes: Sequence[Row]) -> LowRank:
    """The Jacobian, from the slopes of each row with the couplings held fixed."""
    shared, states = inputs.shared, inputs.shared + inputs.per_cell
    chain = _Chain(inputs)
    for link, row in zip(inputs.links, slopes[states:], strict=True):
        add = chain.add_local if is_local(link) else chain.add_totals
        add(link, chain.of_row(row))

    left = np.zeros((chain.rank, chain.size))
    for i, row in enumerate(slopes[:shared]):
        left[:, i] = sum(slope * chain.changes[p].far[:, 0] for p, slope in row.items())
    # The shared rows get a diagonal block, taken off again in the low-rank part, so that the
    # blocks can be inverted wherever the cells' own can.
    corner = np.arange(shared)
    pivots = -np.where(left[corner, corner] == 0, 1.0, np.abs(left[corner, corner]))
    left[corner, corner] -= pivots
    blocks = [_Entries(corner, corner, pivots)]

    for i, row in enumerate(slopes[shared:states]):
        first = shared + i * inputs.cells
        near, left[:, first : first + inputs.cells] = chain.of_row(row)
        blocks += [part._replace(rows=first + part.rows) for part in near]
    return LowRank(_matrix(blocks, (chain.size, chain.size)), left.T, chain.right)
