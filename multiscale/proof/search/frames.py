"""A norm in which the layer contracts: the frame of "Lemma 3" in docs/proof.md."""

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov

from multiscale.proof.core.balls import NotClosed

# The norm shrinks at no less than this share of the true rate. Nearer to 1, its balls get thin.
_SHARE = 0.5


def decay_rate(b: np.ndarray) -> float:
    """That of the slowest mode of y' = B y. Raises NotClosed unless it is positive."""
    rate = -np.linalg.eigvals(b).real.max() if np.isfinite(b).all() else np.nan
    if not rate > 0:
        raise NotClosed("the manifold does not attract")
    return float(rate)


def frame_for(b: np.ndarray) -> list[list[float]]:
    """C, such that the symmetric part of C^-1 B C is diagonal and negative.

    The norm is that of Lyapunov's equation for B + share*rate. Unlike one from eigenvectors it
    changes smoothly along a path, also where eigenvalues meet.
    """
    shifted = b / decay_rate(b) + _SHARE * np.eye(len(b))
    balanced, (scales, _) = matrix_balance(shifted, permute=False, separate=True)
    gram = solve_continuous_lyapunov(balanced.T, -np.eye(len(b)))
    try:
        frame = scales[:, None] * np.linalg.inv(np.linalg.cholesky(gram).T)
    except np.linalg.LinAlgError:
        raise NotClosed("no norm was found in which the layer contracts") from None

    in_frame = np.linalg.solve(frame, b @ frame)
    _, axes = np.linalg.eigh(in_frame + in_frame.T)
    return (frame @ axes).tolist()
