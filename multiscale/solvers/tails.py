"""Whether a layer is at rest, for runs whose values differ from those of a layer that is known.

Each run is solved over a span, and a polynomial is fitted to the second half of every term: a
constant at order 0, and one of degree k for the term k. A run is at rest if all fits are exact.
One that is not is solved again over a longer span. All runs go through the same spans, so that the
result of one owes nothing to the others.
"""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from multiscale.solvers.layer import EASE, SEED

# The shares of a span at which a term is sampled.
WINDOW = np.linspace(0.5, 1, 12)
MAX_STEPS = 20_000

# Each span is so many times the last, and there are so many.
_LONGER, _SPANS = 4.0, 13
# The tolerance that rest is judged by is this share of the user's, and no less than the second.
_FINER, _FINEST = 1e-4, 1e-12
# A fit may miss by so many of those tolerances.
_MISFIT = 100


def spans(duration: float) -> np.ndarray:
    """From half the `duration` of the layer that is known."""
    return duration / 2 * _LONGER ** np.arange(_SPANS)


def fine_rtol(rtol: float) -> float:
    return max(_FINER * rtol, _FINEST)


def is_seed(first: Any, size: Any) -> Any:
    """Whether a state whose start has the magnitude `first` may be about to grow to its size."""
    return (first > 0) & (first < SEED * size)


def size_for_rest(first: Any, size: Any, degree: int, xp: Any = np) -> Any:
    """A seed is judged by its own size, or its run would seem to be at rest before it has grown."""
    return xp.where(is_seed(first, size), first, EASE**degree * size)


def fitted(
    samples: Any, degree: int, size: Any, rtol: float, window: Any = WINDOW, xp: Any = np
) -> tuple[Any, Any]:
    """The tail's value at time 0, and whether the `samples`, (window, ...), lie on the tail."""
    powers = polynomial.polyvander(window, degree)
    fit = np.linalg.pinv(powers)

    def weighted(weights: np.ndarray) -> Any:
        # A matrix product would round differently for different numbers of runs.
        return sum(weight * values for weight, values in zip(weights, samples, strict=True))

    if degree:
        end = weighted(fit[0])
        residuals = xp.stack([weighted(row) for row in powers @ fit - np.eye(len(window))])
    else:
        end = samples[-1]
        residuals = samples - weighted(fit[0])

    allowed = _MISFIT * fine_rtol(rtol) * (size + xp.abs(samples).max(axis=0))
    return end, xp.abs(residuals).max(axis=0) <= allowed
