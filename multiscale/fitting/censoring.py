"""Observations below a limit of detection L, under normal noise: Tobin's likelihood (1958).

Such an observation counts with the chance Phi(z) of falling below L, where z = (L - mean)/sigma.
"""

import numpy as np
from scipy import optimize, special

# Beyond so many standard deviations the information is 0 or 1, and its formula would cancel.
_FARTHEST = 30


def _hazard(z: np.ndarray) -> np.ndarray:
    """phi(z)/Phi(z), the inverse Mills ratio, in a form that neither tail spoils."""
    scaled_tail = special.erfcx(-z / np.sqrt(2))
    return np.asarray(np.sqrt(2 / np.pi) / scaled_tail)


def residuals(gap: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For means that lie `gap` above their limits: the residuals, and their slopes by the means.

    The square of each is -2 sigma^2 log Phi(z), so far above the limit it is the gap itself.
    """
    z = -gap / sigma
    root = np.sqrt(-2 * special.log_ndtr(z))
    slopes = _hazard(z) / np.where(root > 0, root, 1.0)
    return sigma * root, slopes


def information(gap: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """What each says about its mean, as a share of what a measured value would."""
    z = np.clip(-gap / sigma, -_FARTHEST, _FARTHEST)
    hazard = _hazard(z)
    # The second derivative of -log Phi(z).
    return np.asarray(hazard * (z + hazard))


def likeliest_sigma(gap: np.ndarray, is_below: np.ndarray, least: float) -> float:
    """Of one column, from the gaps between its means and its values or limits."""

    def negative_log_likelihood(log_sigma: float) -> float:
        z = gap / np.exp(log_sigma)
        measured = np.sum(z[~is_below] ** 2 / 2 + log_sigma)
        censored = special.log_ndtr(-z[is_below]).sum()
        return float(measured - censored)

    # The noise is not ten times the largest gap.
    finite = gap[np.isfinite(gap)]
    largest_gap = float(np.abs(finite).max(initial=0.0))
    bounds = np.log([least, 10 * max(largest_gap, least)])
    optimum = optimize.minimize_scalar(negative_log_likelihood, bounds=bounds, method="bounded")
    return float(np.exp(optimum.x))
