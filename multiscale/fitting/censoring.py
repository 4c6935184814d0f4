"""Observations below a limit of detection L, under normal noise: Tobin's likelihood (1958).

Such an observation counts with the chance Phi(z) of falling below L, where z = (L - mean)/sigma.
"""

import numpy as np
from scipy import optimize, special


def _hazard(z: np.ndarray) -> np.ndarray:
    """phi(z)/Phi(z), in a form that neither tail spoils."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2)))


def residuals(gap: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For means that lie `gap` above their limits: the residuals, and their slopes by the means.

    The square of each is -2 sigma^2 log Phi(z), so far above the limit it is the gap itself.
    """
    root = np.sqrt(-2 * special.log_ndtr(-gap / sigma))
    return sigma * root, _hazard(-gap / sigma) / np.where(root > 0, root, 1.0)


def information(gap: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """What each says about its mean, as a share of what a measured value would."""
    z = np.clip(-gap / sigma, -30, 30)
    return np.asarray(_hazard(z) * (z + _hazard(z)))


def likeliest_sigma(gap: np.ndarray, is_below: np.ndarray, least: float) -> float:
    """Of one column, from the gaps between its means and its values or limits."""

    def cost(logarithm: float) -> float:
        z = gap / np.exp(logarithm)
        measured = np.sum(z[~is_below] ** 2 / 2 + logarithm)
        return float(measured - special.log_ndtr(-z[is_below]).sum())

    largest = 10 * max(float(np.abs(gap[np.isfinite(gap)]).max(initial=0.0)), least)
    found = optimize.minimize_scalar(cost, bounds=np.log([least, largest]), method="bounded")
    return float(np.exp(found.x))
