"""Eigenvalues of a matrix that is block triangular in some order of its rows.

The diagonal blocks are the strongly connected components of its pattern, and they alone bear on
its spectrum. The layer of a large network mostly falls into many small ones.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# Up to this size, looking for blocks takes longer than LAPACK takes on the whole.
SMALL = 64


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """In no order. Raises LinAlgError if an entry is not finite."""
    return np.concatenate([np.linalg.eigvals(stack).ravel() for stack in _diagonal_blocks(matrix)])


def _diagonal_blocks(matrix: np.ndarray) -> Iterator[np.ndarray]:
    """For each size of block, those of that size, in shape (count, size, size)."""
    if len(matrix) <= SMALL or not np.isfinite(matrix).all():
        yield matrix[None]
        return
    places = np.flatnonzero(matrix != 0)
    pattern = sparse.csr_array((np.ones(len(places)), divmod(places, len(matrix))), matrix.shape)
    _, block_of = connected_components(pattern, connection="strong")

    by_block = np.argsort(block_of, kind="stable")
    sizes = np.bincount(block_of)[block_of[by_block]]
    for size in np.unique(sizes):
        rows = by_block[sizes == size].reshape(-1, size)
        yield matrix[rows[:, :, None], rows[:, None, :]]
