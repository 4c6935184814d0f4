"""The eigenvalue of largest real part of a LowRank, in O(cells)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from multiscale.solvers.linalg.blocks import diagonal_blocks
from multiscale.solvers.linalg.lowrank import LowRank

# Up to this size, the dense eigenvalues of a lumped matrix cost less than a Krylov space.
_LARGEST_LUMPED = 120
# The poles lie between these multiples of the width of the spectrum and of the size of its edge.
_FARTHEST_POLE, _NEAREST_POLE = 3.0, 1e-3
# A vector adds nothing to a basis if less than this share of it lies outside.
_DEPENDENT = 1e-12
# Eigenvectors serve as a basis up to this condition number.
_WORST_CONDITION = 1e6


def rightmost(matrix: LowRank, shared: int = 0) -> complex:
    """The first `shared` rows are those of shared states, and the rest those of cells."""
    sets, blocks = diagonal_blocks(matrix.blocks)
    spectrum = _lumped_spectrum(matrix, sets, blocks)
    if spectrum is None:
        if (modal := _in_eigenvectors(matrix, sets, blocks)) is not None:
            matrix = modal
            sets, blocks = diagonal_blocks(matrix.blocks)
        spectrum = _right_part_of_spectrum(matrix, sets, blocks, shared)
    return complex(spectrum[np.argmax(spectrum.real)])


def _lumped_spectrum(matrix: LowRank, sets: np.ndarray, blocks: np.ndarray) -> np.ndarray | None:
    """Every distinct eigenvalue, if the blocks are of a few kinds only. Else None.

    The low-rank term reaches the cells of one kind through a few combinations of them. Those of
    all kinds span an invariant subspace. Any other combination has the eigenvalues of its block.
    """
    size, rank = matrix.left.shape
    entries = np.hstack([blocks.reshape(len(sets), -1), sets == size])
    unsorted = np.ones(len(sets), bool)
    copies, lefts, rights = [], [], []
    others: list[complex] = []
    while unsorted.any():
        first = int(np.argmax(unsorted))
        same = unsorted & (entries == entries[first]).all(axis=1)
        same[first] = True
        unsorted &= ~same

        # (cells of this kind, states in a block)
        alike = sets[same][:, sets[first] < size]
        count, width = alike.shape
        block = blocks[first, :width, :width]
        left = matrix.left[alike].reshape(count, width * rank)
        combinations, reached = np.linalg.qr(left)
        copies += [block] * len(reached)
        if sum(map(len, copies)) + len(others) > _LARGEST_LUMPED:
            return None
        lefts.append(reached.reshape(len(reached) * width, rank))
        right = np.einsum("rcw,ca->raw", matrix.right[:, alike], combinations)
        rights.append(right.reshape(rank, len(reached) * width))
        if count > len(reached):
            others += list(np.linalg.eigvals(block))

    lumped = np.vstack(lefts) @ np.hstack(rights)
    first = 0
    for block in copies:
        lumped[first : first + len(block), first : first + len(block)] += block
        first += len(block)
    return np.concatenate([np.linalg.eigvals(lumped), others])


def _in_eigenvectors(matrix: LowRank, sets: np.ndarray, blocks: np.ndarray) -> LowRank | None:
    """A similar matrix whose blocks are diagonal. None if they are already, or are near defective.

    A stiff block is far from normal, and its Ritz values may lie far to the right of its spectrum.
    """
    size = matrix.shape[0]
    if blocks.shape[1] == 1:
        return None
    diagonal = np.zeros(size, complex)
    widths = (sets < size).sum(axis=1)
    left, right = matrix.left.astype(complex), matrix.right.astype(complex)
    for width in np.unique(widths):
        rows = sets[widths == width, :width]
        values, vectors = np.linalg.eig(blocks[widths == width, :width, :width])
        # With rows of one length, the units of the states have no say.
        balanced = vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
        if not np.all(np.linalg.cond(balanced) < _WORST_CONDITION):
            return None
        diagonal[rows] = values
        left[rows] = np.linalg.solve(vectors, matrix.left[rows])
        right.T[rows] = vectors.mT @ matrix.right.T[rows]
    if not diagonal.imag.any():
        diagonal, left, right = diagonal.real, left.real.copy(), right.real.copy()
    return LowRank(sparse.diags_array(diagonal, format="csr"), left, right)


def _right_part_of_spectrum(
    matrix: LowRank, sets: np.ndarray, blocks: np.ndarray, shared: int
) -> np.ndarray:
    """Ritz values, of which the rightmost is near an eigenvalue.

    A term of rank k moves at most k eigenvalues away from any cluster of the blocks' own. So the
    rightmost blocks are kept exactly, and the rest enter through a rational Krylov space with
    poles to their right, where the eigenvalue sought must lie.
    """
    size, rank = matrix.left.shape
    values = _block_eigenvalues(blocks, (sets < size).sum(axis=1))
    edges = values[np.arange(len(sets)), values.real.argmax(axis=1)]
    ranking = np.argsort(-np.where(sets[:, 0] < shared, np.inf, edges.real), kind="stable")
    kept, rest = np.split(ranking, [shared + 2 * rank + 2])
    exact = sets[kept][sets[kept] < size]
    basis = np.zeros((size, len(exact)))
    basis[exact, np.arange(len(exact))] = 1
    if not len(rest):
        return np.linalg.eigvals(basis.T @ matrix.apply(basis))

    edge = edges[rest[0]]
    others = np.delete(np.arange(size), exact)
    space = _krylov(matrix.blocks[others][:, others], matrix.left[others], values[rest], edge.real)
    extra = np.zeros((size, space.shape[1]), space.dtype)
    extra[others] = space
    basis = np.hstack([basis, extra])
    return np.append(np.linalg.eigvals(basis.conj().T @ matrix.apply(basis)), edge)


def _block_eigenvalues(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Shape (blocks, largest size), with -inf for padding."""
    values = np.full(blocks.shape[:2], -np.inf, dtype=complex)
    for size in np.flatnonzero(np.bincount(sizes)):
        alike = blocks[sizes == size, :size, :size]
        values[sizes == size, :size] = alike[:, 0] if size == 1 else np.linalg.eigvals(alike)
    return values


def _krylov(
    matrix: sparse.csr_array, seeds: np.ndarray, values: np.ndarray, edge: float
) -> np.ndarray:
    """An orthonormal basis for `seeds` and their images under (pole - matrix)^-1."""
    width = float(np.abs(values[np.isfinite(values)] - edge).max()) + abs(edge) or 1.0
    farthest = _FARTHEST_POLE * width
    nearest = _NEAREST_POLE * (abs(edge) or width)
    poles = edge + np.geomspace(farthest, nearest, int(2 * np.log(farthest / nearest)))

    basis = fresh = _extend(seeds[:, :0], seeds)
    for pole in poles:
        # The space closes early when the cells have only a few distinct blocks.
        if not fresh.shape[1] or _lies_in(basis, matrix @ basis):
            break
        shifted = sparse.csc_array(pole * sparse.eye_array(matrix.shape[0]) - matrix)
        count = basis.shape[1]
        basis = _extend(basis, splu(shifted).solve(fresh))
        fresh = basis[:, count:]
    return basis


def _lies_in(basis: np.ndarray, vectors: np.ndarray) -> bool:
    outside = np.linalg.norm(vectors - basis @ (basis.conj().T @ vectors), axis=0)
    return bool(np.all(outside <= _DEPENDENT * np.linalg.norm(vectors, axis=0)))


def _extend(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """By Gram-Schmidt, done twice, which is enough."""
    for vector in vectors.T:
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - basis @ (vector.conj() @ basis).conj()
        if np.linalg.norm(vector) > _DEPENDENT * length:
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
    return basis
