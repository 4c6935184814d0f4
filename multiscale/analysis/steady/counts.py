"""Which states are counts: amounts that have no meaning below zero."""

import numpy as np

from multiscale.analysis.steady.problem import FlatModel, cleaned
from multiscale.analysis.steady.sizes import find_sizes

# The rates are sampled at so many points.
_SAMPLES = 200
# At each, this share of the states is zero.
_ZEROS = 0.3
# The decades that the samples span, about the sizes of the states: all, or small amounts only.
_ANY_AMOUNT = (-6, 6)
_SMALL_AMOUNTS = (-12, -6)


def find_counts(flat: FlatModel, start: np.ndarray, stays_positive: np.ndarray) -> np.ndarray:
    """The states that do not start below zero, and that flows join or the equations keep there.

    With S written as N - E - I, the equations keep E there only while E + I is below N. So small
    amounts suffice for a state that `stays_positive` along the solution.
    """
    joined = flat.mask({name for flow in flat.model.flows for name in flow.sources + flow.targets})
    possible = (start >= 0) & flat.is_differential
    sizes = find_sizes(flat.terms, start, flat.is_differential).balanced

    certain = _kept_positive(flat, possible, possible & joined, sizes, _ANY_AMOUNT)
    likely = certain | (possible & stays_positive)
    return _kept_positive(flat, likely, certain, sizes, _SMALL_AMOUNTS)


def _kept_positive(
    flat: FlatModel,
    candidates: np.ndarray,
    known: np.ndarray,
    sizes: np.ndarray,
    decades: tuple[int, int],
) -> np.ndarray:
    """The candidates whose rate is not negative where they are zero and no other is negative."""
    random = np.random.default_rng(0)
    shape = (_SAMPLES, len(sizes))
    points = sizes * 10 ** random.uniform(*decades, shape)
    points[random.random(shape) < _ZEROS] = 0
    signs = random.choice([-1, 1], shape)

    # A state that is struck off may be negative in the next round, and take others with it.
    while (candidates & ~known).any():
        at = flat.evaluated(points * np.where(candidates, 1, signs))
        falls_from_zero = (points == 0) & (cleaned(at, flat.terms.rates) < 0)
        leaves = falls_from_zero.any(axis=0) & ~known
        if not (candidates & leaves).any():
            break
        candidates = candidates & ~leaves
    return candidates
