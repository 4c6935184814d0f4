"""Wald's intervals at the optimum, and what speaks against trusting them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from multiscale.fitting import censoring, losses
from multiscale.fitting.objective import Objective
from multiscale.fitting.result import Estimate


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
        return np.asarray(np.sqrt(np.diag(self.covariance)))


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
    unknowns, reach = objective.prediction.unknowns, wald.quantile * wald.spread
    ends = (np.clip(point + side * reach, unknowns.low, unknowns.high) for side in (-1, 1))
    rows = np.transpose([unknowns.values(x) for x in (point, *ends)]).tolist()
    return {
        name: Estimate(row[0], None, None) if undetermined else Estimate(*row)
        for name, row, undetermined in zip(unknowns.names, rows, wald.loose, strict=True)
    }


def doubts(
    objective: Objective, best: OptimizeResult, others: list[OptimizeResult], wald: Wald
) -> list[str]:
    unknowns, means = objective.prediction.unknowns, objective.means(best.x)[0]
    names, spread, loose = np.array(unknowns.names), wald.spread, wald.loose
    tied = np.abs(wald.covariance) > 0.995 * np.outer(spread, spread)
    rival = np.zeros(len(names), bool)
    variance = 2 * best.cost / (len(means) - len(names)) if objective.loss == "squares" else 1.0
    for other in others:
        if 2 * (other.cost - best.cost) <= 3.84 * variance + 1e-12 * np.sum(means**2):
            rival |= np.abs(other.x - best.x) > 2 * wald.quantile * spread + 1e-3
    at_bound = np.minimum(best.x - unknowns.low, unknowns.high - best.x) < 1e-5
    findings = {
        "The data cannot tell apart, or do not determine: {}. Fix one, or observe more.": loose,
        "The data can hardly tell apart: {}. Their correlation is over 0.995.": tied.sum(1) > 1,
        "Quite other values of {} fit about as well, which the intervals do not show.": rival,
        "At a bound, where an interval is not to be trusted: {}.": at_bound,
        "The interval spans over a factor of 100 for: {}.": unknowns.logarithmic
        & (wald.quantile * spread > np.log(10)),
    }
    warnings = list(wald.warnings)
    for text, flags in findings.items():
        if (flags := flags if flags is loose else flags & ~loose).any():
            warnings.append(text.format(", ".join(names[flags])))
    if not best.success:
        warnings.append("The search stopped before it converged. Start again from these estimates.")
    return warnings
