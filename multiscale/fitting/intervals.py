"""Wald's intervals at the optimum, and what speaks against trusting them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from multiscale.fitting import censoring, losses
from multiscale.fitting.objective import Objective
from multiscale.fitting.result import Estimate

# Two unknowns whose correlation is over this can hardly be told apart.
_TIED = 0.995
# Another optimum fits about as well if its cost is within this: chi squared at 95 %, of one degree.
_CHI_SQUARED = 3.84
# Costs that differ by this share of the squared means are equal, as they are for exact data.
_SAME_COST = 1e-12
# In the coordinates of the fit: the distance within which two optima are one, and that within
# which an optimum is at its bound.
_SAME_OPTIMUM = 1e-3
_AT_A_BOUND = 1e-5
# The half width of an interval that spans a factor of 100.
_WIDE = np.log(10)


class Wald(NamedTuple):
    """In the coordinates of the fit. The `loose` unknowns take part in a direction that is free.

    An interval reaches `quantile` standard errors to each side.
    """

    covariance: np.ndarray
    loose: np.ndarray
    quantile: np.ndarray
    warnings: list[str]

    @property
    def spread(self) -> np.ndarray:
        """The standard error of each unknown."""
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @property
    def half_width(self) -> np.ndarray:
        return self.quantile * self.spread


def wald_at(objective: Objective, point: np.ndarray) -> Wald:
    means, slopes = objective.means(point)
    noise = None
    if objective.is_below.any():
        shares = censoring.information(means - objective.values, objective.sigma)
        noise = losses.Noise(objective.sigma, objective.is_below, shares)
    covariance, loose, quantile, warnings = losses.uncertainty(
        objective.loss, means, objective.values, slopes, objective.columns, noise
    )
    return Wald(covariance, loose, np.broadcast_to(quantile, len(point)), warnings)


def estimates_of(objective: Objective, point: np.ndarray, wald: Wald) -> dict[str, Estimate]:
    """In the model's own units. An interval ends at a bound, if not before."""
    unknowns = objective.prediction.unknowns
    lowest = np.clip(point - wald.half_width, unknowns.low, unknowns.high)
    highest = np.clip(point + wald.half_width, unknowns.low, unknowns.high)
    values, lower, upper = (unknowns.values(x).tolist() for x in (point, lowest, highest))

    estimates = {}
    for i, name in enumerate(unknowns.names):
        ends = (None, None) if wald.loose[i] else (lower[i], upper[i])
        estimates[name] = Estimate(values[i], *ends)
    return estimates


def doubts(
    objective: Objective, best: OptimizeResult, others: list[OptimizeResult], wald: Wald
) -> list[str]:
    """Warnings about the best optimum. An unknown that is not determined is named once only."""
    unknowns = objective.prediction.unknowns
    names = np.array(unknowns.names)
    warnings = list(wald.warnings)

    def warn(flags: np.ndarray, text: str) -> None:
        if flags.any():
            warnings.append(text.format(", ".join(names[flags])))

    # Each unknown is tied to itself.
    ties = np.abs(wald.covariance) > _TIED * np.outer(wald.spread, wald.spread)
    is_tied = ties.sum(axis=1) > 1
    has_rival = _rivals(objective, best, others, wald)
    is_at_bound = np.minimum(best.x - unknowns.low, unknowns.high - best.x) < _AT_A_BOUND
    is_wide = unknowns.logarithmic & (wald.half_width > _WIDE)

    firm = ~wald.loose
    warn(~firm, "The data cannot tell apart, or do not determine: {}. Fix one, or observe more.")
    warn(firm & is_tied, "The data can hardly tell apart: {}. Their correlation is over 0.995.")
    warn(
        firm & has_rival,
        "Quite other values of {} fit about as well, which the intervals do not show.",
    )
    warn(firm & is_at_bound, "At a bound, where an interval is not to be trusted: {}.")
    warn(firm & is_wide, "The interval spans over a factor of 100 for: {}.")
    if not best.success:
        warnings.append("The search stopped before it converged. Start again from these estimates.")
    return warnings


def _rivals(
    objective: Objective, best: OptimizeResult, others: list[OptimizeResult], wald: Wald
) -> np.ndarray:
    """The unknowns that are far outside their intervals in an optimum that fits about as well."""
    means, _ = objective.means(best.x)
    variance = 1.0
    if objective.loss == "squares":
        variance = 2 * best.cost / (len(means) - len(best.x))
    allowed_rise = _CHI_SQUARED * variance + _SAME_COST * np.sum(means**2)

    has_rival = np.zeros(len(best.x), bool)
    for other in others:
        if 2 * (other.cost - best.cost) <= allowed_rise:
            has_rival |= np.abs(other.x - best.x) > 2 * wald.half_width + _SAME_OPTIMUM
    return has_rival
