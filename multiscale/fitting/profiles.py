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

# A height is the root of the rise in cost, as a share of that at the end of the interval. It is
# about linear in the unknown, and each step aims to gain so much of it.
_STRIDE = 0.25
# A step that gains more than this, or at which the solve fails, is taken again a quarter as long.
_MOST_GAIN = 3 * _STRIDE
_MOST_STEPS = 30
# In the coordinates of the fit: the range of a step, and how far an end is looked for.
_SHORTEST = 1e-9
_LONGEST = 1.0
_FARTHEST = np.log(1e4)
# Exact data have no noise but the solver's, which is about this share of them.
_SOLVER_NOISE = 1e-7


def profile_of(
    objective: Objective, best: OptimizeResult, wald: Wald, index: int
) -> tuple[Profile, float | None, float | None]:
    """The profile of one unknown, and the ends of its interval. An end that is not met is None."""
    unknowns = objective.prediction.unknowns
    rise = _rise(objective, best, wald, index)
    half_width = _LONGEST if wald.loose[index] else wald.half_width[index]
    step = float(np.clip(_STRIDE * half_width, _SHORTEST, _LONGEST))
    down = _walk(objective, best, index, -step, rise)
    up = _walk(objective, best, index, step, rise)

    def value(coordinate: float) -> float:
        point = np.full(len(best.x), coordinate)
        return float(unknowns.values(point)[index])

    def end(walk: list[tuple[float, float]]) -> float | None:
        places, heights = np.transpose(walk[-2:])
        return value(np.interp(1, heights, places)) if heights[-1] >= 1 else None

    # Both walks begin at the optimum.
    places, heights = np.transpose([*reversed(down[1:]), *up])
    profile = Profile(tuple(map(value, places)), tuple((heights**2).tolist()))
    return profile, end(down), end(up)


def _rise(objective: Objective, best: OptimizeResult, wald: Wald, index: int) -> float:
    """Of the sum of squares, at the end of the interval.

    An unknown that has no Wald interval gets the threshold of the F test, or for counts that of
    the likelihood ratio.
    """
    slopes = objective.jacobian(best.x) * objective.size
    if not wald.loose[index]:
        inverse, _ = losses.pseudo_inverse(slopes)
        variance_per_rise = np.sum(inverse[index] ** 2)
        rise = wald.half_width[index] ** 2 / variance_per_rise
    elif objective.loss == "squares":
        freedom = len(slopes) - np.linalg.matrix_rank(slopes)
        rise = special.stdtrit(freedom, losses.TAIL) ** 2 * 2 * best.cost / freedom
    else:
        rise = special.ndtri(losses.TAIL) ** 2
    return float(max(rise, (_SOLVER_NOISE * objective.size) ** 2))


def _walk(
    objective: Objective, best: OptimizeResult, index: int, step: float, rise: float
) -> list[tuple[float, float]]:
    """Places of one unknown with their heights, from the optimum to the first height over 1.

    It is continuation with a secant predictor: the others go on as they did over the last step.
    """
    unknowns = objective.prediction.unknowns
    point = best.x
    secant = np.zeros(len(point))
    secant[index] = 1.0
    walk = [(float(point[index]), 0.0)]

    for _ in range(_MOST_STEPS):
        trial = np.clip(point + step * secant, unknowns.low, unknowns.high)
        moved = trial[index] - point[index]
        if not moved or abs(point[index] - best.x[index]) > _FARTHEST:
            break
        if not objective.is_finite_at(trial):
            step /= 4
            continue

        optimum = objective.minimum(trial, index)
        risen = max(2 * (optimum.cost - best.cost), 0.0)
        height = float(np.sqrt(risen / rise))
        gain = height - walk[-1][1]
        if gain > _MOST_GAIN and abs(step) > _SHORTEST:
            step /= 4
            continue
        walk.append((float(trial[index]), height))
        if height >= 1:
            break

        secant = (optimum.x - point) / moved
        point = optimum.x
        # A step at most doubles.
        step = step * _STRIDE / max(gain, _STRIDE / 2)
        step = float(np.clip(step, -_LONGEST, _LONGEST))
    return walk
