"""Intervals from the profile likelihood.

One unknown is moved step by step, and the others are fitted again. Its interval ends where the
cost has risen as much as it would at the end of Wald's interval, if the cost were quadratic. So
the two agree for a linear model, whatever the noise of each column.
"""

import numpy as np
from scipy import special
from scipy.optimize import OptimizeResult

from multiscale.fitting import losses
from multiscale.fitting.intervals import Wald
from multiscale.fitting.objective import Objective
from multiscale.fitting.result import Profile

# Each step aims to raise the root of the rise by this share of that at the end of the interval.
_STRIDE = 0.25
_MOST_STEPS = 30
# In the coordinates of the fit: the longest step, and how far an end is looked for.
_LONGEST, _FARTHEST = 1.0, np.log(1e4)


def profile_of(
    objective: Objective, best: OptimizeResult, wald: Wald, index: int
) -> tuple[Profile, float | None, float | None]:
    """The profile of one unknown, and the ends of its interval. An end that is not met is None."""
    unknowns, rise = objective.prediction.unknowns, _rise(objective, best, wald, index)
    reach = _LONGEST if wald.loose[index] else wald.quantile[index] * wald.spread[index]
    first = float(np.clip(_STRIDE * reach, 1e-9, _LONGEST))
    sides = [_walk(objective, best, index, side * first, rise) for side in (-1, 1)]

    def value(coordinate: float) -> float:
        return float(unknowns.values(np.full(len(best.x), coordinate))[index])

    def end(points: list[tuple[float, float]]) -> float | None:
        places, heights = np.transpose(points[-2:])
        return value(np.interp(1, heights, places)) if heights[-1] >= 1 else None

    places, heights = np.transpose([*sides[0][:0:-1], *sides[1]])
    profile = Profile(tuple(map(value, places)), tuple((heights**2).tolist()))
    return profile, end(sides[0]), end(sides[1])


def _rise(objective: Objective, best: OptimizeResult, wald: Wald, index: int) -> float:
    """Of the sum of squares, at the end of the interval."""
    slopes = objective.jacobian(best.x) * objective.size
    if not wald.loose[index]:
        own = np.sum(losses.pseudo_inverse(slopes)[0][index] ** 2)
        rise = (wald.quantile[index] * wald.spread[index]) ** 2 / own
    elif objective.loss == "squares":
        spare = len(slopes) - np.linalg.matrix_rank(slopes)
        rise = special.stdtrit(spare, (1 + losses.LEVEL) / 2) ** 2 * 2 * best.cost / spare
    else:
        rise = special.ndtri((1 + losses.LEVEL) / 2) ** 2
    # Exact data have no noise but the solver's.
    return float(max(rise, (1e-7 * objective.size) ** 2))


def _walk(
    objective: Objective, best: OptimizeResult, index: int, step: float, rise: float
) -> list[tuple[float, float]]:
    """Places, each with the root of its rise as a share of that at the end of the interval."""
    unknowns, point, drift = objective.prediction.unknowns, best.x, np.zeros(len(best.x))
    drift[index], found = 1.0, [(float(best.x[index]), 0.0)]
    for _ in range(_MOST_STEPS):
        # The others go on as they did over the last step.
        trial = np.clip(point + step * drift, unknowns.low, unknowns.high)
        moved = trial[index] - point[index]
        if not moved or abs(point[index] - best.x[index]) > _FARTHEST:
            break
        if not objective.is_finite_at(trial):
            step /= 4
            continue
        optimum = objective.minimum(trial, index)
        height = float(np.sqrt(max(2 * (optimum.cost - best.cost), 0.0) / rise))
        gain = height - found[-1][1]
        if gain > 3 * _STRIDE and abs(step) > 1e-9:
            step /= 4
            continue
        found.append((float(trial[index]), height))
        if height >= 1:
            break
        drift, point = (optimum.x - point) / moved, optimum.x
        step = float(np.clip(step * _STRIDE / max(gain, _STRIDE / 2), -_LONGEST, _LONGEST))
    return found
