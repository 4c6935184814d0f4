"""The root that the solution from the start tends to.

SciPy's BDF follows the solution in units of the sizes of the states, with nothing to compile. It
only has to reach the neighbourhood of the root, since Newton's method supplies the digits.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import BDF
from scipy.linalg import LinAlgWarning

from multiscale.analysis.steady import newton
from multiscale.analysis.steady.counts import find_counts
from multiscale.analysis.steady.problem import Problem, cleaned

# The absolute tolerance is this share of the relative one, in units of each state's size.
_ATOL_SHARE = 1e-6
# The solution is near a root within this multiple of the tolerance.
_NEAR = 100
# At a root, rounding can keep BDF's steps short, so the time may be slow to double.
_STEPS_BETWEEN_LOOKS = 100
# It is followed for at most this multiple of the model's typical time.
_LONGEST = 1e30
# Up to this size a dense factorisation is quicker than a sparse one.
_LARGEST_DENSE = 150

# For a point of rest whose digits no equation fixes, as in a continuum, and the steps that takes.
TIGHT = 1e-9
TIGHT_STEPS = 20_000


class End(NamedTuple):
    """Where a solution was followed to. If it is `at_rest`, that is a root.

    `stays_positive` tells of each state whether it was never clearly below zero on the way.
    """

    point: np.ndarray
    at_rest: bool
    stays_positive: np.ndarray


def follow(problem: Problem, rtol: float, max_steps: int) -> End:
    """From the start of a problem that has no algebraic states."""
    start = problem.start
    if not cleaned(problem.at(start), problem.rates).any():
        return End(start, True, start >= 0)

    size = np.minimum(problem.sizes.near_start, problem.sizes.balanced)
    time = problem.sizes.time

    # Ahead of a wave of infection, an error below zero would grow as fast as the wave does.
    unsure = np.zeros(problem.flat.model.size, bool)
    is_count = find_counts(problem.flat, problem.whole(start), unsure)[problem.unknowns]
    floor = np.where(is_count, 0.0, -np.inf)

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        at = problem.at(np.maximum(y, floor) * size)
        return at.summed(problem.rates)[0] * time / size

    def jacobian(_: float, y: np.ndarray) -> np.ndarray | sparse.csc_array:
        matrix = problem.jacobian(problem.at(np.maximum(y, floor) * size), problem.rates)
        matrix = newton.scaled(matrix, time / size, size)
        return matrix.toarray() if problem.size <= _LARGEST_DENSE else matrix.tocsc()

    if not np.isfinite(rates(0, start / size)).all():
        return End(start, False, start >= 0)
    solver = BDF(rates, 0, start / size, _LONGEST, rtol=rtol, atol=_ATOL_SHARE * rtol, jac=jacobian)

    noise = _NEAR * _ATOL_SHARE * rtol

    def near(one: np.ndarray, other: np.ndarray) -> bool:
        return np.allclose(one, other, rtol=_NEAR * rtol, atol=noise)

    # Each time that the time has doubled with little change, look for a root nearby.
    earlier = solver.y
    next_look = 1.0
    stays_positive = start >= 0
    for step in range(1, max_steps + 1):
        try:
            with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
                solver.step()
        except (ValueError, RuntimeError):
            # SciPy refuses a matrix that has overflowed, or is singular.
            break
        y = np.maximum(solver.y, floor)
        stays_positive &= y > -noise
        if solver.t >= next_look or step % _STEPS_BETWEEN_LOOKS == 0:
            if near(y, earlier):
                # What is below the tolerance is noise, over more decades than Newton would clear.
                guess = np.where(np.abs(y) > noise, y, 0.0)
                (root,) = newton.solve(problem, (guess * size)[None])
                if near(y, root / size):
                    return End(root, True, stays_positive)
            earlier = y
            next_look = 2 * solver.t
        if solver.status != "running":
            break
    return End(np.maximum(solver.y, floor) * size, False, stays_positive)
