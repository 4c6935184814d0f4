"""Each loss as residuals whose squares add up to it, and the covariance that goes with it."""

import numpy as np
from scipy import special, stats

LOSSES = ("squares", "poisson")
LEVEL = 0.95

_SMALLEST_MEAN = 1e-10


def residuals(loss: str, means: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and their derivatives by the means. For counts they are the deviance's."""
    if loss == "squares":
        return means - seen, np.ones_like(means)
    positive = np.maximum(means, _SMALLEST_MEAN)
    gap = positive - seen
    root = np.sqrt(np.maximum(2 * special.kl_div(seen, positive), 0.0))
    # Near the count the deviance is lost in rounding, and tends to gap^2/mean.
    near = np.abs(gap) < 1e-5 * positive
    root = np.where(near, np.abs(gap) / np.sqrt(positive), root)
    slopes = np.where(near, positive**-0.5, np.abs(gap) / positive / np.where(near, 1.0, root))
    return np.sign(gap) * root, slopes * (means > _SMALLEST_MEAN)


def _inverse(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pseudo-inverse, and the unknowns that take part in a direction which changes nothing."""
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    left, strengths, right = np.linalg.svd(slopes / lengths, full_matrices=False)
    firm = strengths > 1e-5
    inverse = (right[firm].T / strengths[firm]) @ left[:, firm].T / lengths[:, None]
    return inverse, np.linalg.norm(right[~firm], axis=0) > 1e-3


def uncertainty(
    loss: str, means: np.ndarray, seen: np.ndarray, slopes: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, list[str]]:
    """The covariance, the undetermined unknowns, the quantile for an interval, and warnings.

    `columns` has the column of each observation. In least squares each has its own variance.
    """
    weights = np.ones(len(seen)) if loss == "squares" else np.maximum(means, _SMALLEST_MEAN) ** -0.5
    misfit, slopes = weights * (seen - means), weights[:, None] * slopes
    slopes = slopes * (np.linalg.norm(slopes, axis=0) > 1e-7 * np.linalg.norm(weights * means))
    inverse, loose = _inverse(slopes)
    spare = 1 - np.einsum("ij,ji->i", slopes, inverse)
    freedom, tail = float(spare.sum()), (1 + LEVEL) / 2
    if loss == "squares":
        variances = np.bincount(columns, misfit**2) / np.maximum(np.bincount(columns, spare), 1e-6)
        covariance = inverse * variances[columns] @ inverse.T
        return covariance, loose, stats.t.ppf(tail, freedom), []
    dispersion = misfit @ misfit / freedom
    if stats.chi2.sf(misfit @ misfit, freedom) > 0.01:
        return inverse @ inverse.T, loose, stats.norm.ppf(tail), []
    warning = (
        f"The counts scatter {dispersion:.3g} times as much as Poisson counts do, so the model or "
        "the loss is doubtful. The intervals are widened to match."
    )
    return dispersion * inverse @ inverse.T, loose, stats.t.ppf(tail, freedom), [warning]
