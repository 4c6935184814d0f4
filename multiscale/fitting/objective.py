"""The residuals of a fit, and their minimum from many first guesses."""

from functools import lru_cache
from operator import attrgetter

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from multiscale.errors import SolveError
from multiscale.fitting import censoring, losses
from multiscale.fitting.data import Data
from multiscale.fitting.observed import Rows
from multiscale.fitting.prediction import Prediction
from multiscale.sweeps.engine import runs_that_fit

# The noise beside a limit of detection is first taken to be this share of the data.
_FIRST_SIGMA = 1e-2
# It is never below this share, which is that of the solver's errors.
_LEAST_SIGMA = 1e-9
# It is estimated in turn with the fit, until it changes by less than this share.
_SETTLED = 1e-3
_MOST_ROUNDS = 12

# Least squares ends when the cost changes by this share. A point of a profile needs fewer digits.
_COST_TOLERANCE = 1e-10
_PROFILE_TOLERANCE = 1e-6
# This is so small that a flat valley does not end the search early.
_GRADIENT_TOLERANCE = 1e-13
# The limit on the solves of one search, and what each unknown adds to it.
_EVALUATIONS = 50
_EVALUATIONS_AN_UNKNOWN = 25

# First guesses are screened in one sweep, which only has to rank them.
_SCREEN_RTOL = 1e-5
# There are as many as give this number of saved values, within the next two figures.
_SCREENED_VALUES = 2**21
_FEWEST_SCREENED = 32
_MOST_SCREENED = 2048


class Objective:
    """Its arrays are over the observations, on the scale of the loss.

    `columns` numbers the column of the table that each is from. Each column has its own noise.
    """

    def __init__(self, prediction: Prediction, data: Data, loss: str) -> None:
        self.prediction = prediction
        self.data = data
        self.is_logarithmic = loss == "log"
        self.loss = "squares" if self.is_logarithmic else loss

        self.rows = Rows.of(data.times, data.since)
        self.seen = data.seen
        self.values = self._scaled(data.values[self.seen])
        self.is_below = data.is_below[self.seen]

        names = [series.name for series in data.series]
        _, column_of_series = np.unique(names, return_inverse=True)
        _, series_of_value = np.nonzero(self.seen)
        self.columns = column_of_series[series_of_value]

        # The optimiser's tolerances are absolute, so the residuals are given no unit.
        self.size = 1.0
        if loss == "squares":
            self.size = float(np.abs(self.values).max()) or 1.0
        self.sigma = np.full(len(self.values), _FIRST_SIGMA * self.size)
        # The optimiser asks for the residuals and for their Jacobian at the same point.
        self._solved = lru_cache(maxsize=1)(self._solve)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """On the scale of the loss."""
        if not self.is_logarithmic:
            return values
        return np.log(np.maximum(values, np.finfo(float).tiny))

    def _solve(self, *point: float) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values (rows, series), and the slopes (observations, unknowns)."""
        with np.errstate(all="ignore"):
            outputs, slopes = self.prediction.with_slopes(np.array(point), self.rows.times)
            fitted = self.rows.values(np.asarray(outputs))
            by_unknown = self.rows.values(np.moveaxis(np.asarray(slopes), -1, 0))
        return fitted, by_unknown[:, self.seen].T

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
        """The residuals, and their slopes by the means. Observations are the last axis."""
        below = self.is_below
        with np.errstate(all="ignore"):
            misfit, slopes = losses.residuals(self.loss, means, self.values)
            if below.any():
                gaps = misfit[..., below]
                misfit[..., below], slopes[..., below] = censoring.residuals(
                    gaps, self.sigma[below]
                )
        return misfit, slopes

    def residuals(self, point: np.ndarray) -> np.ndarray:
        """Their squares add up to the loss, in units of `size`."""
        means, _ = self.means(point)
        misfit, _ = self._misfit(means)
        return misfit / self.size

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Of the residuals: (observations, unknowns)."""
        means, by_unknowns = self.means(point)
        _, by_means = self._misfit(means)
        return np.asarray(np.nan_to_num(by_means[:, None] * by_unknowns) / self.size)

    def minimum(self, point: np.ndarray, fixed: int | None = None) -> OptimizeResult:
        """From a point, with one unknown `fixed` if so asked. `cost` is half the sum of squares.

        The method is SciPy's trust-region reflective one, which keeps within the bounds.
        """
        unknowns = self.prediction.unknowns
        free = np.arange(len(point)) != fixed
        if not free.any():
            squares = np.sum(self.residuals(point) ** 2)
            return OptimizeResult(x=point, cost=squares * self.size**2 / 2)

        def whole(part: np.ndarray) -> np.ndarray:
            filled = point.copy()
            filled[free] = part
            return filled

        optimum = least_squares(
            lambda part: self.residuals(whole(part)),
            point[free],
            jac=lambda part: self.jacobian(whole(part))[:, free],
            bounds=(unknowns.low[free], unknowns.high[free]),
            ftol=_COST_TOLERANCE if fixed is None else _PROFILE_TOLERANCE,
            gtol=_GRADIENT_TOLERANCE,
            max_nfev=_EVALUATIONS + _EVALUATIONS_AN_UNKNOWN * len(point),
        )
        optimum.x = whole(optimum.x)
        optimum.cost = optimum.cost * self.size**2
        return optimum

    def is_finite_at(self, point: np.ndarray) -> bool:
        return bool(np.isfinite(self.residuals(point)).all())

    def search(self, starts: int) -> list[OptimizeResult]:
        """A local optimum from each start, the best first. The user's guess is one of them."""
        guesses = self._first_guesses(starts)
        optima = [self.minimum(point) for point in guesses if self.is_finite_at(point)]
        if not optima:
            raise SolveError(
                "No first guess gives a solution at all the times of the data. Simulate the model "
                "to see why, and give values at which it runs."
            )
        optima.sort(key=attrgetter("cost"))

        if self.is_below.any():
            # The noise changes the cost, so the rivals of the best are fitted again with it.
            best = self._with_its_own_noise(optima[0])
            optima = [best, *(self.minimum(other.x) for other in optima[1:])]
            optima.sort(key=attrgetter("cost"))
        return optima

    def _first_guesses(self, starts: int) -> list[np.ndarray]:
        """The user's guess, and then the best of a sample round it."""
        unknowns = self.prediction.unknowns
        times = self.rows.times
        values_a_run = self.prediction.model.size * len(times)
        count = max(runs_that_fit(values_a_run, _SCREENED_VALUES, _MOST_SCREENED), _FEWEST_SCREENED)
        shares = _latin_hypercube(count if starts > 1 else 1, len(unknowns.names))
        points = np.vstack([unknowns.guess, unknowns.spread(shares)])

        with np.errstate(all="ignore"):
            paths = self.rows.values(self.prediction.paths(points, times, _SCREEN_RTOL))
            misfit, _ = self._misfit(self._scaled(paths[:, self.seen]))
            costs = np.sum(misfit**2, axis=1)
        ranked = dict.fromkeys([0, *np.argsort(costs)])
        return [points[i] for i in ranked if np.isfinite(costs[i])][:starts]

    def _with_its_own_noise(self, best: OptimizeResult) -> OptimizeResult:
        """Estimate the noise of each column and the unknowns in turn, until the noise settles."""
        least = _LEAST_SIGMA * self.size
        for _ in range(_MOST_ROUNDS):
            before = self.sigma.copy()
            means, _slopes = self.means(best.x)
            gaps = means - self.values
            for column in np.unique(self.columns):
                rows = self.columns == column
                self.sigma[rows] = censoring.likeliest_sigma(gaps[rows], self.is_below[rows], least)

            best = self.minimum(best.x)
            if np.allclose(self.sigma, before, rtol=_SETTLED, atol=0):
                break
        return best


def _latin_hypercube(points: int, dimensions: int) -> np.ndarray:
    """Shape (points, dimensions), with one point in each equal part of every axis from 0 to 1.

    SciPy has this too, but importing its statistics takes a quarter as long as a small fit.
    """
    middles = (np.arange(points) + 0.5) / points
    draw = np.random.default_rng(0)
    return np.column_stack([draw.permutation(middles) for _ in range(dimensions)])
