"""Telling a mode that decays very slowly from one that does not decay at all.

An eigenvalue far below the largest may be a zero that rounding has moved, or one that shrinks with
a state which is dying out. Either changes wholly when the point and the matrix are nudged. The
rate of a slow process does not.
"""

from collections.abc import Mapping

import numpy as np

from multiscale.solvers.linalg.blocks import diagonal_blocks
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.numeric.form import NumericalForm, Values

# Only an eigenvalue below this share of the largest is in doubt.
_FAR_BELOW = 1e-6
# States are nudged by this share of their size, and entries by this share of their value.
_STATE_NUDGE, _ENTRY_NUDGE = 1e-9, 1e-14
# An eigenvalue that moves by less than this share of itself is real.
_STEADY = 0.05


def slowest_rate(form: NumericalForm, point: Values, scales: Mapping[str, float]) -> float | None:
    """The least magnitude of an eigenvalue that is far below the largest, yet is not zero."""
    blocks = _blocks(form, point)
    if not (blocks.size and np.isfinite(blocks).all()):
        return None
    spectra = np.linalg.eigvals(blocks)
    sizes = np.abs(spectra)
    doubtful = (sizes > 0) & (sizes < _FAR_BELOW * sizes.max())
    if not doubtful.any():
        return None

    # Upwards, where roots and logarithms are defined.
    shares = _STATE_NUDGE * (2 + _scatter(len(point)))
    pairs = zip(point.items(), shares, strict=True)
    nudged = _blocks(form, {name: v + share * scales[name] for (name, v), share in pairs})
    if nudged.shape != blocks.shape or not np.isfinite(nudged).all():
        return None
    nudged *= 1 + _ENTRY_NUDGE * _scatter(nudged[0].size).reshape(nudged.shape[1:])
    moves = np.abs(spectra[:, :, None] - np.linalg.eigvals(nudged)[:, None, :]).min(axis=2)
    steady = doubtful & (moves < _STEADY * sizes)
    return float(sizes[steady].min()) if steady.any() else None


def _scatter(count: int) -> np.ndarray:
    """Numbers between -1 and 1 with no pattern."""
    return np.cos(np.arange(count) ** 2)


def _blocks(form: NumericalForm, point: Values) -> np.ndarray:
    """The Jacobian as a stack of one. With strata, the blocks of its cells."""
    matrix = form.jacobian(point)
    if not isinstance(matrix, LowRank):
        return matrix[None]
    sets, blocks = diagonal_blocks(matrix.blocks)
    return blocks[sets[:, 0] >= len(form.system.shared)]
