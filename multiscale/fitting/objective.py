"""The residuals of a fit, and their minimum from many first guesses."""

from functools import lru_cache

import numpy as np
from scipy.optimize import OptimizeResult, least_squares
from scipy.stats import qmc

from multiscale.errors import SolveError
from multiscale.fitting import censoring, losses
from multiscale.fitting.data import Data
from multiscale.fitting.observed import Rows
from multiscale.fitting.prediction import Prediction
from multiscale.sweeps.engine import runs_that_fit

# The noise beside a limit of detection is first this share of the data, and never below the second.
_FIRST_SIGMA, _LEAST_SIGMA = 1e-2, 1e-9
# It is estimated in turn with the fit, so many times at most, until it changes by this share.
_ROUNDS, _SETTLED = 12, 1e-3


class Objective:
    """Its arrays are over the observations, on the scale of the loss.

    `columns` numbers the column of the table that each is from. Each column has its own noise.
    """

    def __init__(self, prediction: Prediction, data: Data, loss: str) -> None:
        self.prediction, self.data, self.is_logarithmic = prediction, data, loss == "log"
        self.loss = "squares" if self.is_logarithmic else loss
        self.rows, self.seen = Rows.of(data.times, data.since), data.seen
        self.values, self.is_below = self._scaled(data.values[self.seen]), data.is_below[self.seen]
        names = np.unique([series.name for series in data.series], return_inverse=True)[1]
        self.columns = names[np.nonzero(self.seen)[1]]
        # The optimiser's tolerances are absolute, so the residuals are given no unit.
        self.size = float(np.abs(self.values).max()) or 1.0 if loss == "squares" else 1.0
        self.sigma = np.full(len(self.values), _FIRST_SIGMA * self.size)
        self._solved = lru_cache(maxsize=1)(self._solve)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, np.finfo(float).tiny)) if self.is_logarithmic else values

    def _solve(self, *point: float) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            outputs, slopes = self.prediction.with_slopes(np.array(point), self.rows.times)
            by_unknown = self.rows.values(np.moveaxis(np.asarray(slopes), -1, 0))
            return self.rows.values(np.asarray(outputs)), by_unknown[:, self.seen].T

    def fitted(self, point: np.ndarray) -> np.ndarray:
        """(rows, series), in the units of the data."""
        return self._solved(*point)[0]

    def means(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of the observations, and their slopes by the unknowns."""
        fitted, slopes = self._solved(*point)
        means = fitted[self.seen]
        if self.is_logarithmic:
            slopes = slopes / np.where(means > 0, means, np.inf)[:, None]
        return self._scaled(means), np.nan_to_num(slopes)

    def _misfit(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            misfit, factor = losses.residuals(self.loss, means, self.values)
            if self.is_below.any():
                low = misfit[..., self.is_below], self.sigma[self.is_below]
                misfit[..., self.is_below], factor[..., self.is_below] = censoring.residuals(*low)
        return misfit, factor

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return self._misfit(self.means(point)[0])[0] / self.size

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        means, slopes = self.means(point)
        return np.asarray(np.nan_to_num(self._misfit(means)[1][:, None] * slopes) / self.size)

    def minimum(self, point: np.ndarray, fixed: int | None = None) -> OptimizeResult:
        """From a point, with one unknown `fixed` if so asked. `cost` is half the sum of squares."""
        unknowns, free = self.prediction.unknowns, np.arange(len(point)) != fixed

        def whole(part: np.ndarray) -> np.ndarray:
            found = point.copy()
            found[free] = part
            return found

        if not free.any():
            return OptimizeResult(
                x=point, cost=np.sum(self.residuals(point) ** 2) * self.size**2 / 2
            )
        optimum = least_squares(
            lambda x: self.residuals(whole(x)),
            point[free],
            lambda x: self.jacobian(whole(x))[:, free],
            (unknowns.low[free], unknowns.high[free]),
            ftol=1e-10 if fixed is None else 1e-6,
            gtol=1e-13,
            max_nfev=50 + 25 * len(point),
        )
        optimum.x, optimum.cost = whole(optimum.x), optimum.cost * self.size**2
        return optimum

    def is_finite_at(self, point: np.ndarray) -> bool:
        return bool(np.isfinite(self.residuals(point)).all())

    def search(self, starts: int) -> list[OptimizeResult]:
        """A local optimum from each start, the best first. The user's guess is one of them."""
        unknowns, times = self.prediction.unknowns, self.rows.times
        count = max(runs_that_fit(self.prediction.model.size * len(times), 2**21, 2048), 32)
        shares = qmc.Sobol(len(unknowns.names), seed=0).random(count if starts > 1 else 1)
        points = np.vstack([unknowns.guess, unknowns.spread(shares)])
        with np.errstate(all="ignore"):
            paths = self.rows.values(self.prediction.paths(points, times, 1e-5))
            costs = np.sum(self._misfit(self._scaled(paths[:, self.seen]))[0] ** 2, axis=1)
        ranked = dict.fromkeys([0, *np.argsort(costs)])
        chosen = [points[i] for i in ranked if np.isfinite(costs[i])][:starts]

        found = [self.minimum(point) for point in chosen if self.is_finite_at(point)]
        if not found:
            raise SolveError(
                "No first guess gives a solution at all the times of the data. Simulate the model "
                "to see why, and give values at which it runs."
            )
        found.sort(key=lambda optimum: optimum.cost)
        if not self.is_below.any():
            return found
        best = self._with_its_own_noise(found[0])
        return sorted([best, *(self.minimum(other.x) for other in found[1:])], key=lambda o: o.cost)

    def _with_its_own_noise(self, best: OptimizeResult) -> OptimizeResult:
        for _ in range(_ROUNDS):
            gaps, before = self.means(best.x)[0] - self.values, self.sigma.copy()
            for rows in np.unique(self.columns)[:, None] == self.columns:
                least = _LEAST_SIGMA * self.size
                self.sigma[rows] = censoring.likeliest_sigma(gaps[rows], self.is_below[rows], least)
            best = self.minimum(best.x)
            if np.allclose(self.sigma, before, rtol=_SETTLED, atol=0):
                break
        return best
