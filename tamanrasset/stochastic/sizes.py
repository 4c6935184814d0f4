"""The final size of an epidemic with any infectious period, by sums of positive terms alone.

The size does not depend on the order in which the infectives act, so they take turns. Each thins
the susceptibles that are left, and the epidemic ends when all have had their turn.
"""

from typing import Any

import numpy as np
from scipy import integrate, stats

from multiscale import InputError
from tamanrasset.checks import count, positive

MAX_PEOPLE = 3000
PERIODS = ("exponential", "constant", "gamma")

# Far smaller numbers would slow the arithmetic, and mean nothing.
_NEGLIGIBLE = 1e-150


def final_size(
    susceptibles: int,
    infectives: int,
    rate: float,
    period: Any = "exponential",
    *,
    mean: float = 1.0,
    shape: float | None = None,
) -> np.ndarray:
    """The distribution of the number of susceptibles that an epidemic ever infects.

    Parameters
    ----------
    susceptibles, infectives : int
        At the start.
    rate : float
        At which one infective infects one given susceptible.
    period : str, frozen SciPy distribution or array_like, optional
        The infectious period: "exponential", "constant" or "gamma"; a distribution; or observed
        periods.
    mean : float, optional
        Of a period that is given by its name.
    shape : float, optional
        Of a gamma period.

    Returns
    -------
    numpy.ndarray, shape (susceptibles + 1,)
        The probability of each number, from 0 to all.

    Raises
    ------
    multiscale.InputError
        If there are too many people, or a rate or the period is wrong.

    Examples
    --------
    >>> from tamanrasset.stochastic import final_size
    >>> final_size(1, 1, rate=3).round(6).tolist()
    [0.25, 0.75]
    """
    n, m = (
        count("susceptibles", susceptibles, MAX_PEOPLE),
        count("infectives", infectives, MAX_PEOPLE),
    )
    if (shape is not None) != (isinstance(period, str) and period == "gamma"):
        raise InputError("A gamma period needs a shape, and no other period takes one.")
    row = _one_turn(
        n, 0.0 if rate == 0 else positive("rate", rate), period, positive("mean", mean), shape
    )
    # turn[x, k]: one infective leaves k of x. Ignoring one person gives the row above.
    turn = np.zeros((n + 1, n + 1))
    turn[n] = row / row.sum()
    for x in range(n, 0, -1):
        k = np.arange(x)
        turn[x - 1, :x] = ((x - k) * turn[x, :x] + (k + 1) * turn[x, 1 : x + 1]) / x
    turn[turn < _NEGLIGIBLE] = 0
    left, sizes = np.eye(1, n + 1, n)[0], np.zeros(n + 1)
    for done in range(m + n + 1):
        if done >= m:
            sizes[done - m], left = left[-1], left[:-1]
        left = np.where(left < _NEGLIGIBLE, 0.0, left) @ turn[: len(left), : len(left)]
    return sizes


def _one_turn(n: int, rate: float, period: Any, mean: float, shape: float | None) -> np.ndarray:
    """The probability that one infective leaves k of n uninfected."""
    k = np.arange(n + 1)

    def given(length: float) -> np.ndarray:
        return stats.binom.pmf(n - k, n, -np.expm1(-rate * length))

    if isinstance(period, str):
        if period not in PERIODS:
            raise InputError(f"The period must be one of {', '.join(PERIODS)}, not {period!r}.")
        if period == "constant":
            return given(mean)
        if period == "exponential":
            recovers = 1 / (1 + rate * mean * k)
            return recovers * np.append(np.cumprod((rate * mean * k * recovers)[:0:-1])[::-1], 1)
        period = stats.gamma(positive("shape", shape), scale=mean / positive("shape", shape))
    if not hasattr(period, "isf"):
        lengths, weights = _observed(period)
    elif not period.support()[0] >= 0:
        raise InputError("An infectious period cannot be negative. Give a distribution from 0 up.")
    elif hasattr(period, "pmf"):
        lengths = np.arange(period.ppf(1e-15), period.isf(1e-15) + 1)
        weights = period.pmf(lengths)
    else:
        # Over the quantiles, with each half on a log scale so that its tail is resolved.
        def both_tails(s: float) -> np.ndarray:
            return np.exp(-s) * (given(period.ppf(np.exp(-s))) + given(period.isf(np.exp(-s))))

        return integrate.quad_vec(both_tails, np.log(2), 36, epsabs=1e-14, epsrel=0, limit=300)[0]
    return sum((w * given(length) for length, w in zip(lengths, weights, strict=True)), 0.0 * k)


def _observed(periods: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        lengths = np.array(periods, float).ravel()
    except (TypeError, ValueError):
        lengths = np.empty(0)
    if not len(lengths) or not np.all((lengths >= 0) & (lengths < np.inf)):
        raise InputError("Give the period as a name, a SciPy distribution, or lengths from 0 up.")
    return np.unique(lengths, return_counts=True)
