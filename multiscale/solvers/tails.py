"""Whether a layer is at rest, for runs whose values differ from those of a layer that is known.

Each run is solved over a span, and a polynomial is fitted to the second half of every term: a
constant at order 0, and one of degree k for the term k. A run is at rest if all fits are exact.
One that is not is solved again over a longer span. All runs go through the same spans, so that the
result of one owes nothing to the others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial

from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator
from multiscale.model.memo import remembered
from multiscale.model.nodes import symbol
from multiscale.model.scales import inlined_field
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.layer import EASE, SEED, Layer
from multiscale.solvers.numeric.form import Values

# The shares of a span at which a term is sampled.
WINDOW = np.linspace(0.5, 1, 12)
MAX_STEPS = 20_000

# Each span is so many times the last, and there are so many.
_LONGER, _SPANS = 4.0, 30
# The tolerance that rest is judged by is this share of the user's, and no less than the second.
_FINER, _FINEST = 1e-4, 1e-12
# A fit may miss by so many of those tolerances.
_MISFIT = 100
# No rest counts before so many of the shortest time constant.
_TIME_CONSTANTS = 10.0


def spans(duration: float) -> np.ndarray:
    """From half the `duration` of the layer that is known."""
    return duration / 2 * _LONGER ** np.arange(_SPANS)


def fine_rtol(rtol: float) -> float:
    return max(_FINER * rtol, _FINEST)


def is_seed(first: Any, size: Any) -> Any:
    """Whether a state whose start has the magnitude `first` may be about to grow to its size."""
    return (first > 0) & (first < SEED * size)


def sizes_in_runs(layer: Layer, first: Values, last: Values, xp: Any = np) -> Values:
    """The size of each term, from its magnitudes at the `first` and the `last` time of some runs.

    It is that in the known layer, unless a run is in smaller amounts. A term that only passes
    through shows no size at either time, and shrinks as the most shrunken lasting state does.
    """
    own = {name: xp.maximum(first[name], last[name]) for name in layer.tails}
    shrunken: Any = 1.0
    for state in layer.terms:
        known = magnitude(layer.tails[state][0])
        if state not in layer.unsized and known > SEED * layer.scales[state]:
            shrunken = xp.minimum(shrunken, xp.where(own[state] > 0, own[state] / known, 1.0))
    return {
        name: xp.clip(own[name], shrunken * layer.scales[name], layer.scales[name])
        for name in layer.tails
    }


def size_for_rest(first: Any, size: Any, degree: int, xp: Any = np) -> Any:
    """A seed is judged by its own size, or its run would seem to be at rest before it has grown."""
    return xp.where(is_seed(first, size), first, EASE**degree * size)


def has_had_time(
    layer: Layer, evaluate: Evaluator, span: Any, largest: Callable[[Any], Any]
) -> Any:
    """Whether a span is long beside the fastest time scale at the point of `evaluate`.

    A layer that is far slower than the known one would otherwise seem to rest at its start. The
    rate is from the Jacobian's diagonal, which has no units but time. `largest` is over the cells.
    """

    def diagonal() -> list[sp.Expr]:
        field = inlined_field(layer.problem)
        return [along(field[symbol(state)], {symbol(state): 1}) for state in layer.terms]

    slopes = remembered(layer.problem, "diagonal of the layer", diagonal)
    rate: Any = sum(largest(evaluate(slope)) for slope in slopes)
    return (rate == 0) | ~(rate * span < _TIME_CONSTANTS)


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
