"""Showing that no matrix of a family has an eigenvalue on a vertical line.

Let the diagonal of one matrix keep the distances d from the line, and let R bound all the rest of
every member, entry by entry. If the spectral radius of R/d is below 1, no member less a point of
the line is singular (Ostrowski's H-matrices; Gershgorin's discs in the best scaling). Eigenvalues
move continuously, so all members then have as many left of the line as that diagonal has.

Every function here takes a stack of matrices, of shape (count, size, size).
"""

import numpy as np

# Krawczyk's test needs a box somewhat wider than the Newton step, so it starts from this multiple.
FIRST_INFLATION = 2.0
# A box that fails grows to this multiple of its image (Rump's epsilon-inflation).
INFLATION = 1.5
# A box that still fails after so many tries is too wide, and its stretch is better cut up.
TRIES = 4


def contracts(bounds: np.ndarray) -> np.ndarray:
    """For each non-negative matrix, whether its spectral radius is below 1."""
    finite = np.isfinite(bounds).all(axis=(-2, -1))

    # The largest row sum bounds the radius, and decides most cases with no eigenvalues.
    row_sums = bounds.sum(axis=-1)
    result = finite & (row_sums.max(axis=-1, initial=0.0) < 1)

    doubtful = finite & ~result
    if doubtful.any():
        eigenvalues = np.linalg.eigvals(bounds[doubtful])
        result[doubtful] = np.abs(eigenvalues).max(axis=-1) < 1
    return result


def inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each. One that is singular or not finite gives NaN, and spoils no other."""
    # NumPy raises for the whole stack, so the identity stands in for each bad matrix.
    identity = np.eye(matrices.shape[-1])
    regular = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    sign, _ = np.linalg.slogdet(np.where(regular, matrices, identity))
    regular &= (sign != 0)[..., None, None]

    inverted = np.linalg.inv(np.where(regular, matrices, identity))
    return np.where(regular, inverted, np.nan)


def off_diagonal(matrices: np.ndarray) -> np.ndarray:
    """The magnitudes of the entries, with zeros on the diagonal."""
    identity = np.eye(matrices.shape[-1])
    return np.abs(matrices) * (1 - identity)


def inversion_error(inverse: np.ndarray, basis: np.ndarray, similar: np.ndarray) -> np.ndarray:
    """How far `similar` is from a true change of basis, since `inverse` has rounding errors.

    With inverse @ basis = I + E, the true one is (I + E)^-1 @ similar. That differs by E @ similar
    to first order, and the factor 2 covers the higher orders.
    """
    identity = np.eye(basis.shape[-1])
    residual = inverse @ basis - identity
    return 2 * np.abs(residual) @ np.abs(similar)
