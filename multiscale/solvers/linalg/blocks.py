"""Inverting the block-diagonal part of a stratified Jacobian, for all cells at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from multiscale import limits
from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.linalg import unrolled
from multiscale.solvers.linalg.unrolled import ListSolve, Row

# Written out, the inverse of a block takes code in the cube of its size.
MAX_UNROLLED = 8
# So few classes cost little in the border, however small they are.
_FEW_CLASSES = 8


def as_sparse(link: CellMap) -> sparse.csr_array:
    """A map that does not mix its classes, as a (cells, cells) matrix."""
    cells = np.arange(len(link.source))
    shape = (len(cells), link.classes + 1)
    read = sparse.csr_array((np.ones(len(cells)), (cells, link.target)), shape=shape)
    gather = sparse.csr_array((np.ones(len(cells)), (cells, link.source)), shape=shape)
    return read @ gather.T


def is_local(link: CellMap) -> bool:
    """Whether a coupling belongs in the blocks (many small classes) or the border (a few)."""
    if link.mixing is not None or link.classes <= _FEW_CLASSES:
        return False
    return bool(link.classes > np.bincount(link.source).max())


def members(pattern: sparse.sparray) -> np.ndarray:
    """The connected sets of a square pattern, as (sets, largest size), padded with its size."""
    count, label = connected_components(pattern, directed=False)
    order = np.argsort(label, kind="stable")
    sizes = np.bincount(label)
    place_in_set = np.arange(len(label)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    result = np.full((count, sizes.max()), len(label))
    result[label[order], place_in_set] = order
    return result


def dense_blocks(matrix: sparse.sparray, sets: np.ndarray) -> np.ndarray:
    """The diagonal blocks of a matrix, as (sets, size, size), with zeros for padding."""
    position = np.argsort(sets.ravel(), kind="stable")
    entries = sparse.coo_array(matrix)
    block, row = np.divmod(position[entries.row], sets.shape[1])
    result = np.zeros((*sets.shape, sets.shape[1]), dtype=matrix.dtype)
    np.add.at(result, (block, row, position[entries.col] % sets.shape[1]), entries.data)
    return result


def diagonal_blocks(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The `members` of a square matrix, and its `dense_blocks`."""
    diagonal = matrix.diagonal()
    if np.count_nonzero(matrix.data) == np.count_nonzero(diagonal):
        return np.arange(len(diagonal))[:, None], diagonal[:, None, None]
    sets = members(matrix)
    return sets, dense_blocks(matrix, sets)


def assembled(sets: np.ndarray, blocks: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix of this `size` that has these `dense_blocks`."""
    rows, columns = np.broadcast_arrays(sets[:, :, None], sets[:, None, :])
    is_real = (rows < size) & (columns < size)
    entries = blocks[is_real], (rows[is_real], columns[is_real])
    return sparse.csr_array(entries, (size, size))


def padding_of(sets: np.ndarray, size: int) -> np.ndarray:
    """Blocks with a 1 on the diagonal of the padding, which keeps a smaller block regular."""
    return np.eye(sets.shape[1]) * (sets == size)[:, None, :]


def invert(
    xp: Arithmetic, rows: Sequence[Row], local: Mapping[int, CellMap], cells: int
) -> ListSolve:
    """Solves with a matrix whose entries are numbers or have the shape (cells,).

    `local` has the couplings that join a few cells at a time. They come last, and row i of them
    stands for: unknown i, plus the coupling applied to that row.
    """
    if not local and len(rows) <= MAX_UNROLLED:
        return unrolled.inverse(xp, rows)
    if xp.follows_chains:
        return _substituted(xp, rows, len(local))
    depth = _depth([link for i, link in local.items() if rows[i]], cells) if local else None
    if depth is None:
        return _batched(xp, rows, local, cells)
    return _swept(xp, rows, local, cells, depth)


def widest_block(links: Sequence[CellMap], cells: int) -> int:
    """The most cells in one of the dense blocks that `invert` would form for these couplings."""
    local = list(filter(is_local, links))
    if not local or _depth(local, cells) is not None:
        return 1
    return members(sum(map(as_sparse, local), sparse.eye_array(cells))).shape[1]


def _depth(links: Sequence[CellMap], cells: int) -> int | None:
    """The longest chain of cells that act one on the next. None if a chain closes."""
    pattern = sum(map(as_sparse, links), sparse.csr_array((cells, cells)))
    reached = np.ones(cells, bool)
    depth = 0
    while reached.any():
        further = pattern @ reached > 0
        if np.array_equal(further, reached):
            return None
        reached = further
        depth += 1
    return depth


def _substituted(xp: Arithmetic, rows: Sequence[Row], couplings: int) -> ListSolve:
    """Couplings along one chain, by forward substitution: each cell is solved after the last."""
    states = len(rows) - couplings
    within_cells = [{j: v for j, v in row.items() if j < states} for row in rows[:states]]
    solve_cell = unrolled.inverse(xp, within_cells)

    def solve(rhs: Sequence[Any]) -> list[Any]:
        def in_a_cell(received: list[Any]) -> tuple[list[Any], list[Any]]:
            inflows = [own - moved for own, moved in zip(rhs[states:], received, strict=True)]
            left = [
                rhs[i] - sum(v * inflows[j - states] for j, v in rows[i].items() if j >= states)
                for i in range(states)
            ]
            x = [*solve_cell(left), *inflows]
            return x, [sum(v * x[j] for j, v in row.items()) for row in rows[states:]]

        entries = [entry for row in rows for entry in row.values()]
        return xp.along_chain(in_a_cell, couplings, [*rhs, *entries])

    return solve


def _swept(
    xp: Arithmetic, rows: Sequence[Row], local: Mapping[int, CellMap], cells: int, depth: int
) -> ListSolve:
    """Couplings that run one way, as ageing does. Each sweep makes one more class exact."""
    states = len(rows) - len(local)
    within_cells = [{j: v for j, v in row.items() if j < states} for row in rows[:states]]
    solve_cells = invert(xp, within_cells, {}, cells)

    def solve(rhs: Sequence[Any]) -> list[Any]:
        def sweep(_: Any, x: list[Any]) -> list[Any]:
            x = list(x)
            for i, link in local.items():
                moved = sum(v * x[j] for j, v in rows[i].items())
                x[i] = rhs[i] - xp.spread(link, xp.class_totals(link, moved))
            left = [
                rhs[i] - sum(v * x[j] for j, v in rows[i].items() if j >= states)
                for i in range(states)
            ]
            return [*solve_cells(left), *x[states:]]

        return xp.repeat(depth, sweep, [xp.zeros(cells)] * len(rows))

    return solve


def _batched(
    xp: Arithmetic, rows: Sequence[Row], local: Mapping[int, CellMap], cells: int
) -> ListSolve:
    """Dense blocks, each over the cells that local couplings join."""
    maps = {i: as_sparse(link) for i, link in local.items()}
    sets = members(sum(maps.values(), sparse.eye_array(cells)))
    count, width = sets.shape
    size = len(rows)
    advice = "Use previous(), following() and sum_over() along fewer axes."
    values = count * (width * size) ** 2
    limits.check(values, limits.COUPLED_VALUES, f"values in blocks of {width:,} cells", advice)
    identity = np.broadcast_to(np.eye(width), (count, width, width))
    padding = padding_of(sets, cells)

    def gathered(values: Any) -> Any:
        return xp.append(xp.per_cell(values, cells), 0.0)[sets]

    def block(i: int, j: int) -> Any:
        left = dense_blocks(maps[i], sets) if i in maps else identity
        entries = left * gathered(rows[i].get(j, 0.0))[:, None, :]
        if i != j:
            return entries
        return entries + (identity if i in maps else padding)

    inverse = xp.linalg.inv(xp.block([[block(i, j) for j in range(size)] for i in range(size)]))
    position = np.argsort(sets.ravel(), kind="stable")[:cells]

    def solve(rhs: Sequence[Any]) -> list[Any]:
        stacked = xp.concatenate([gathered(values) for values in rhs], axis=1)
        solution = xp.sum(inverse * stacked[:, None, :], axis=2).reshape(count, size, width)
        return [solution[:, i].ravel()[position] for i in range(size)]

    return solve
