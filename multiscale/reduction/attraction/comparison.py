"""Showing that no matrix of a family has an eigenvalue on a vertical line.

Let the diagonal of one matrix keep the distances d from the line, and let R bound all the rest of
every member, entry by entry. If the spectral radius of R/d is below 1, no member less a point of
the line is singular (Ostrowski's H-matrices; Gershgorin's discs in the best scaling). Eigenvalues
move continuously, so all members then have as many left of the line as that diagonal has.
"""

import numpy as np

# Krawczyk's test starts from this many times the Newton step, grows its box by the second factor,
# and is tried so many times.
FIRST_INFLATION, INFLATION, TRIES = 2.0, 1.5, 4


def contracts(bounds: np.ndarray) -> np.ndarray:
    """For each non-negative matrix of a stack, whether its spectral radius is below 1."""
    finite = np.isfinite(bounds).all(axis=(-2, -1))
    result = finite & (bounds.sum(axis=-1).max(axis=-1, initial=0.0) < 1)
    if (doubtful := finite & ~result).any():
        result[doubtful] = np.abs(np.linalg.eigvals(bounds[doubtful])).max(axis=-1) < 1
    return result


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Of a stack. One that is singular or not finite gives NaN, and spoils no other."""
    identity = np.eye(matrices.shape[-1])
    regular = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    sign, _ = np.linalg.slogdet(np.where(regular, matrices, identity))
    regular &= (sign != 0)[..., None, None]
    return np.where(regular, np.linalg.inv(np.where(regular, matrices, identity)), np.nan)


def off_diagonal(matrices: np.ndarray) -> np.ndarray:
    """The magnitudes of the entries, with zeros on the diagonal."""
    return np.abs(matrices) * (1 - np.eye(matrices.shape[-1]))


def inversion_error(inverse: np.ndarray, basis: np.ndarray, similar: np.ndarray) -> np.ndarray:
    """How far `similar` is from a true change of basis, since `inverse` has rounding errors."""
    return 2 * np.abs(inverse @ basis - np.eye(basis.shape[-1])) @ np.abs(similar)
