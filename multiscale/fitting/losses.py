"""Each loss as residuals whose squares add up to it, and the covariance that goes with it."""

from typing import NamedTuple

import numpy as np
from scipy import special

LOSSES = ("squares", "poisson", "log")
LEVEL = 0.95

_SMALLEST_MEAN = 1e-10


class Noise(NamedTuple):
    """With limits of detection: the likeliest `sigma` of each observation, and which are limits.

    `shares` has what each limit says about its mean, as a share of what a measured value would.
    """

    sigma: np.ndarray
    is_below: np.ndarray
    shares: np.ndarray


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


def pseudo_inverse(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pseudo-inverse, and the unknowns that take part in a direction which changes nothing."""
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    left, strengths, right = np.linalg.svd(slopes / lengths, full_matrices=False)
    firm = strengths > 1e-5
    inverse = (right[firm].T / strengths[firm]) @ left[:, firm].T / lengths[:, None]
    return inverse, np.linalg.norm(right[~firm], axis=0) > 1e-3


def _variances(
    misfit: np.ndarray, slopes: np.ndarray, inverse: np.ndarray, member: np.ndarray
) -> np.ndarray:
    """Of each column, allowing for the noise of one column that the fit carries into another."""
    own = [np.trace(inverse[:, rows] @ slopes[rows]) for rows in member]
    felt = [slopes[rows].T @ slopes[rows] for rows in member]
    sent = [inverse[:, rows] @ inverse[:, rows].T for rows in member]
    mixing = np.einsum("cij,dij->cd", felt, sent) + np.diag(member.sum(axis=1) - 2 * np.array(own))
    squares = member @ misfit**2
    return np.maximum(np.linalg.lstsq(mixing, squares)[0], 0.25 * squares / member.sum(axis=1))


def uncertainty(
    loss: str,
    means: np.ndarray,
    seen: np.ndarray,
    slopes: np.ndarray,
    columns: np.ndarray,
    noise: Noise | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """The covariance, the undetermined unknowns, the quantiles for intervals, and warnings.

    `columns` has the column of each observation. In least squares each has its own variance.
    """
    weights = np.ones(len(seen)) if loss == "squares" else np.maximum(means, _SMALLEST_MEAN) ** -0.5
    if noise:
        weights = np.where(noise.is_below, np.sqrt(noise.shares), 1.0)
    misfit, slopes = weights * (seen - means), weights[:, None] * slopes
    slopes = slopes * (np.linalg.norm(slopes, axis=0) > 1e-7 * np.linalg.norm(weights * means))
    inverse, loose = pseudo_inverse(slopes)
    spare = 1 - np.einsum("ij,ji->i", slopes, inverse)
    freedom, tail = float(spare.sum()), (1 + LEVEL) / 2
    if loss == "squares":
        member = np.unique(columns)[:, None] == columns
        if noise:
            # The likeliest variance is too low by the share of the measurements that the fit uses.
            spare = spare * ~noise.is_below
            factors = np.sum(member & ~noise.is_below, axis=1) / np.maximum(member @ spare, 0.5)
            variances = noise.sigma**2 * (np.maximum(factors, 1) @ member)
        else:
            variances = _variances(misfit, slopes, inverse, member) @ member
        # Satterthwaite's degrees of freedom, for an unknown that rests on some columns only.
        shares = inverse**2 * variances @ member.T + 1e-150
        own = shares.sum(axis=1) ** 2 / (shares**2 @ (1 / np.maximum(member @ spare, 0.5)))
        return inverse * variances @ inverse.T, loose, special.stdtrit(own, tail), []
    dispersion = misfit @ misfit / freedom
    if special.chdtrc(freedom, misfit @ misfit) > 0.01:
        return inverse @ inverse.T, loose, special.ndtri(tail), []
    warning = (
        f"The counts scatter {dispersion:.3g} times as much as Poisson counts do, so the model or "
        "the loss is doubtful. The intervals are widened to match."
    )
    return dispersion * inverse @ inverse.T, loose, special.stdtrit(freedom, tail), [warning]
