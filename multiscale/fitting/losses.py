"""Each loss as residuals whose squares add up to it, and the covariance that goes with it.

J stands for the slopes of the means by the unknowns, of shape (observations, unknowns), and J+ for
its pseudo-inverse. An error e in the data moves the estimates by J+ e.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

LOSSES = ("squares", "poisson", "log")
LEVEL = 0.95
# The probability below the upper end of an interval.
TAIL = (1 + LEVEL) / 2

# The mean of a count is at least this, so that its deviance is finite.
_SMALLEST_MEAN = 1e-10
# A mean within this share of its count is too near for the deviance, which would cancel.
_NEAR = 1e-5

# With the columns of J of length 1, a direction whose singular value is below this changes nothing.
_LEAST_SINGULAR_VALUE = 1e-5
# An unknown takes part in such directions if its component in them is over this.
_TAKES_PART = 1e-3
# A column of J below this share of the means is the solver's error, and is set to 0.
_NO_EFFECT = 1e-7
# These keep a division finite for a column of zeros, and for data with no noise.
_TINY_LENGTH = 1e-300
_TINY_VARIANCE = 1e-150

# A column's variance is at least this share of its mean square, whatever the correction gives.
_LEAST_VARIANCE = 0.25
# A column has at least so many degrees of freedom.
_LEAST_FREEDOM = 0.5
# Counts scatter too much if Pearson's test gives them a chance below this.
_OVERDISPERSED = 0.01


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
    distance = np.abs(gap)
    deviance = np.maximum(2 * special.kl_div(seen, positive), 0.0)

    # Near the count the deviance is lost in rounding, and tends to gap^2/mean.
    near = distance < _NEAR * positive
    root = np.where(near, distance / np.sqrt(positive), np.sqrt(deviance))
    far_slopes = distance / positive / np.where(near, 1.0, root)
    slopes = np.where(near, positive**-0.5, far_slopes)
    return np.sign(gap) * root, slopes * (means > _SMALLEST_MEAN)


def pseudo_inverse(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J+, and the unknowns that take part in a direction which changes nothing.

    The columns are scaled first, so that the rank does not depend on the units of the unknowns.
    """
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), _TINY_LENGTH)
    left, singular, right = np.linalg.svd(slopes / lengths, full_matrices=False)
    kept = singular > _LEAST_SINGULAR_VALUE

    inverse = (right[kept].T / singular[kept]) @ left[:, kept].T
    is_loose = np.linalg.norm(right[~kept], axis=0) > _TAKES_PART
    return inverse / lengths[:, None], is_loose


def _variances(
    misfit: np.ndarray, slopes: np.ndarray, inverse: np.ndarray, member: np.ndarray
) -> np.ndarray:
    """Of each column, allowing for the noise of one column that the fit carries into another.

    The residuals are (I - H) e, with the hat matrix H = J J+. So the expected sum of squares of
    each column is linear in the variances of all, and that system is solved. `member` is
    (columns, observations).
    """
    counts = member.sum(axis=1)
    leverages = np.array([np.trace(inverse[:, rows] @ slopes[rows]) for rows in member])
    # The squared norm of the block of H from one column to another, without forming H.
    felt = [slopes[rows].T @ slopes[rows] for rows in member]
    sent = [inverse[:, rows] @ inverse[:, rows].T for rows in member]
    mixing = np.einsum("cij,dij->cd", felt, sent) + np.diag(counts - 2 * leverages)

    squares = member @ misfit**2
    variances = np.linalg.lstsq(mixing, squares)[0]
    return np.maximum(variances, _LEAST_VARIANCE * squares / counts)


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
    if noise:
        weights = np.where(noise.is_below, np.sqrt(noise.shares), 1.0)
    elif loss == "squares":
        weights = np.ones(len(seen))
    else:
        weights = np.maximum(means, _SMALLEST_MEAN) ** -0.5
    misfit = weights * (seen - means)
    slopes = weights[:, None] * slopes
    has_effect = np.linalg.norm(slopes, axis=0) > _NO_EFFECT * np.linalg.norm(weights * means)
    slopes = slopes * has_effect

    inverse, loose = pseudo_inverse(slopes)
    # What each observation adds to the degrees of freedom: 1 less its leverage.
    spare = 1 - np.einsum("ij,ji->i", slopes, inverse)
    if loss != "squares":
        covariance, quantile, warnings = _of_counts(misfit, inverse, float(spare.sum()))
        return covariance, loose, quantile, warnings

    member = np.unique(columns)[:, None] == columns
    if noise:
        spare = spare * ~noise.is_below
    freedom = np.maximum(member @ spare, _LEAST_FREEDOM)
    if noise:
        # The likeliest variance is too low by the share of the measurements that the fit uses.
        measured = np.sum(member & ~noise.is_below, axis=1)
        variances = noise.sigma**2 * (np.maximum(measured / freedom, 1) @ member)
    else:
        variances = _variances(misfit, slopes, inverse, member) @ member

    # Satterthwaite's degrees of freedom (1946), for an unknown that rests on some columns only.
    by_column = inverse**2 * variances @ member.T + _TINY_VARIANCE
    own_freedom = by_column.sum(axis=1) ** 2 / (by_column**2 @ (1 / freedom))
    covariance = inverse * variances @ inverse.T
    return covariance, loose, special.stdtrit(own_freedom, TAIL), []


def _of_counts(
    misfit: np.ndarray, inverse: np.ndarray, freedom: float
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The covariance, the quantile and warnings. `misfit` has Pearson's residuals.

    Counts that scatter too much get the intervals of the quasi-Poisson model.
    """
    chi_squared = misfit @ misfit
    if special.chdtrc(freedom, chi_squared) > _OVERDISPERSED:
        return inverse @ inverse.T, special.ndtri(TAIL), []

    dispersion = chi_squared / freedom
    warning = (
        f"The counts scatter {dispersion:.3g} times as much as Poisson counts do, so the model or "
        "the loss is doubtful. The intervals are widened to match."
    )
    return dispersion * inverse @ inverse.T, special.stdtrit(freedom, TAIL), [warning]
