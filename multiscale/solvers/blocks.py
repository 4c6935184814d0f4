"""Inverting the block-diagonal part of a stratified Jacobian, for all cells at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from multiscale import limits
from multiscale.model.evaluate import class_totals
from multiscale.model.strata import CellMap

MAX_UNROLLED = 8

# A row maps column numbers to values of shape (cells,). What it lacks is zero.
Row = dict[int, Any]
BlockSolve = Callable[[Sequence[Array]], list[Any]]


def as_sparse(link: CellMap) -> sparse.csr_array:
    """A map that does not mix its classes, as a (cells, cells) matrix."""
    cells = np.arange(len(link.source))
    shape = (len(cells), link.classes + 1)
    read = sparse.csr_array((np.ones(len(cells)), (cells, link.target)), shape=shape)
    gather = sparse.csr_array((np.ones(len(cells)), (cells, link.source)), shape=shape)
    return read @ gather.T


def is_local(link: CellMap) -> bool:
    """Whether a coupling belongs in the blocks (many small classes) or the border (a few)."""
    return link.mixing is None and link.classes > max(8, np.bincount(link.source).max())


def members(pattern: sparse.sparray) -> np.ndarray:
    """The connected sets of a square pattern, as (sets, largest size), padded with its size."""
    count, label = connected_components(pattern, directed=False)
    order = np.argsort(label, kind="stable")
    sizes = np.bincount(label)
    result = np.full((count, sizes.max()), len(label))
    result[label[order], np.arange(len(label)) - np.repeat(np.cumsum(sizes) - sizes, sizes)] = order
    return result


def dense_blocks(matrix: sparse.sparray, sets: np.ndarray) -> np.ndarray:
    """The diagonal blocks of a matrix, as (sets, size, size), with zeros for padding."""
    position = np.argsort(sets.ravel(), kind="stable")
    entries = sparse.coo_array(matrix)
    block, row = np.divmod(position[entries.row], sets.shape[1])
    result = np.zeros((*sets.shape, sets.shape[1]), dtype=matrix.dtype)
    np.add.at(result, (block, row, position[entries.col] % sets.shape[1]), entries.data)
    return result


def invert_unrolled(rows: Sequence[Row]) -> BlockSolve:
    """Gauss-Jordan elimination written out over the non-zero entries, pivoting in each cell."""
    size = len(rows)
    work = [{**row, size + i: 1.0} for i, row in enumerate(rows)]
    for k in range(size):
        for i in (i for i in range(k + 1, size) if k in work[i]):
            upper, lower = work[k], work[i]
            swap = jnp.abs(lower[k]) > jnp.abs(upper.get(k, 0.0))
            pairs = {j: (upper.get(j, 0.0), lower.get(j, 0.0)) for j in sorted(upper | lower)}
            work[k] = {j: jnp.where(swap, b, a) for j, (a, b) in pairs.items()}
            work[i] = {j: jnp.where(swap, a, b) for j, (a, b) in pairs.items()}
        scale = 1 / jnp.asarray(work[k].pop(k, 0.0))
        work[k] = {j: value * scale for j, value in work[k].items()}
        for row in (row for row in work if k in row):
            factor = row.pop(k)
            for j, value in work[k].items():
                row[j] = row.get(j, 0.0) - factor * value
    return lambda rhs: [sum(v * rhs[j - size] for j, v in row.items()) for row in work]


def invert(rows: Sequence[Row], local: Mapping[int, CellMap], cells: int) -> BlockSolve:
    """Row i of `local` stands for: unknown i, plus the coupling applied to that row."""
    if not local:
        return invert_unrolled(rows) if len(rows) <= MAX_UNROLLED else _batched(rows, {}, cells)
    depth = _depth([link for i, link in local.items() if rows[i]], cells)
    return _batched(rows, local, cells) if depth is None else _swept(rows, local, cells, depth)


def _depth(links: Sequence[CellMap], cells: int) -> int | None:
    """The longest chain of cells that act one on the next. None if a chain closes."""
    pattern = sum(map(as_sparse, links), sparse.csr_array((cells, cells)))
    reached, depth = np.ones(cells, bool), 0
    while reached.any():
        further = pattern @ reached > 0
        if np.array_equal(further, reached):
            return None
        reached, depth = further, depth + 1
    return depth


def _swept(rows: Sequence[Row], local: Mapping[int, CellMap], cells: int, depth: int) -> BlockSolve:
    """Couplings that run one way, as ageing does. Each sweep makes one more class exact."""
    count = len(rows) - len(local)
    own = invert([{j: v for j, v in row.items() if j < count} for row in rows[:count]], {}, cells)

    def solve(rhs: Sequence[Array]) -> list[Array]:
        def sweep(_: Any, x: list[Array]) -> list[Array]:
            x = list(x)
            for i, link in local.items():
                moved = sum((v * x[j] for j, v in rows[i].items()), jnp.zeros(cells))
                x[i] = rhs[i] - jnp.append(class_totals(link, moved, jnp), 0.0)[link.target]
            inflows = (sum(v * x[j] for j, v in row.items() if j >= count) for row in rows[:count])
            return [*own([b - a for a, b in zip(inflows, rhs, strict=False)]), *x[count:]]

        return jax.lax.fori_loop(0, depth, sweep, [jnp.zeros(cells)] * len(rows))

    return solve


def _batched(rows: Sequence[Row], local: Mapping[int, CellMap], cells: int) -> BlockSolve:
    """Dense blocks, each over the cells that local couplings join."""
    maps = {i: as_sparse(link) for i, link in local.items()}
    sets = members(sum(maps.values(), sparse.eye_array(cells)))
    (count, width), size = sets.shape, len(rows)
    advice = "Use previous(), following() and sum_over() along fewer axes."
    values = count * (width * size) ** 2
    limits.check(values, limits.COUPLED_VALUES, f"values in blocks of {width:,} cells", advice)
    identity = np.broadcast_to(np.eye(width), (count, width, width))

    def gathered(values: Any) -> Array:
        return jnp.append(jnp.broadcast_to(values, cells), 0.0)[sets]

    def block(i: int, j: int) -> Any:
        left = dense_blocks(maps[i], sets) if i in maps else identity
        entries = left * gathered(rows[i].get(j, 0.0))[:, None, :]
        if i != j:
            return entries
        return entries + identity * (True if i in maps else (sets == cells)[:, None, :])

    inverse = jnp.linalg.inv(jnp.block([[block(i, j) for j in range(size)] for i in range(size)]))
    position = np.argsort(sets.ravel(), kind="stable")[:cells]

    def solve(rhs: Sequence[Array]) -> list[Array]:
        stacked = jnp.concatenate([gathered(values) for values in rhs], axis=1)
        solution = jnp.sum(inverse * stacked[:, None, :], axis=2).reshape(count, size, width)
        return [solution[:, i].ravel()[position] for i in range(size)]

    return solve
