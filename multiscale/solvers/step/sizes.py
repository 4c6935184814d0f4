"""The default absolute tolerance, which follows the size of each state, and the check on it.

The size of a state is the largest magnitude that it has had, so it has that state's unit. A state
that starts at 0 has none yet, and lives on a guess until it has outgrown that.

No absolute tolerance is right for a state that falls below it and then multiplies again. So the
error of each such low state is carried along by the linearised equations. If it grows to many
times the tolerance, the run raises an alarm, and `solvers/passes.py` makes it again.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.step.rodas5p import GAMMA

# A state is followed in relative terms down to this share of its size. One that takes both signs
# passes through 0, where digits beyond the second share mean nothing.
RELATIVE_RANGE, SIGNED_RANGE = 1e-6, 1e-3
# No tolerance starts below this share of the size, where the rounding of other terms would rule.
LEAST_SHARE = 1e-14
# The least tolerance of all. It leaves a step's small terms clear of the denormal numbers.
LEAST_TOLERANCE = 1e-280

# An error of so many tolerances has been amplified, and not merely passed on by another state.
_AMPLIFIED = 30.0
# An error is at least this share of the tolerance, so that one which underflows can grow back.
_LEAST_ERROR = 1e-10
# Growth too fast for the step turns an error round. Less than this share of it may be rounding.
_TURNED = 1e-12
# The tolerance of a state of rounding errors is so many times those, lest its sign be judged.
_ABOVE_NOISE = 100.0
# In place of the error of a state that has passed through 0, and so is no population.
_SIGNED = -1.0


class Alarm(IntEnum):
    """What the last step showed, or AMPLIFIED if any step has. The highest counts."""

    NONE = 0
    # Some state is below the range in which it is followed in relative terms.
    LOW = 1
    # Some state has left 0, and has stayed too small for the guess.
    UNSIZED = 2
    AMPLIFIED = 3


class Watch(NamedTuple):
    """What a run keeps for its default tolerance.

    `guess` is the tolerance of a state that has no size yet, and `sizes` has the largest magnitude
    of such a state with a minus sign. `errors` is 0 for a state that is not low.
    """

    alarm: Any
    guess: Any
    sizes: State
    errors: State

    @classmethod
    def at_start(cls, y: State, guess: Any) -> "Watch":
        return cls(0.0 * guess, guess, each(abs, y), each(lambda values: 0.0 * values, y))


class Ends(NamedTuple):
    """A step from y0 to y1, whose error has the `estimate`.

    `relax` takes a small change through an implicit Euler step, which is GAMMA of this one long.
    """

    y0: State
    y1: State
    estimate: State
    relax: Callable[[State], State]


def larger(xp: Arithmetic, a: Any, b: Any) -> Any:
    """A maximum in one instruction. It may drop a NaN, for which a step is rejected anyway."""
    return xp.where(xp.less(a, b), b, a)


def tolerances(xp: Arithmetic, watch: Watch, rtol: Any, share: Any) -> State:
    """The absolute tolerance of each state. That of a population is `share` of its size."""
    signed_share = larger(xp, SIGNED_RANGE * rtol, LEAST_SHARE)

    def tolerance(size: Any, error: Any) -> Any:
        own = size * xp.where(xp.less(error, 0.0), signed_share, share)
        return xp.where(xp.less(0.0, size), larger(xp, own, LEAST_TOLERANCE), watch.guess)

    return each(tolerance, watch.sizes, watch.errors)


def above_noise(
    xp: Arithmetic, watch: Watch, y: State, atol: State, noise: State, rtol: Any, refinement: Any
) -> tuple[Watch, State]:
    """Raise a tolerance that is below its state's noise to that noise, or to the first guess.

    Such a state has no digits left to follow, so it carries no error either.
    """

    def raised(own: Any, rounding: Any, value: Any) -> Any:
        rounding = xp.abs(rounding)
        floor = xp.without_slope(xp.minimum(_ABOVE_NOISE * rounding, watch.guess / refinement))
        is_noise = xp.less(own, floor) & xp.less(rtol * xp.abs(value), rounding)
        return xp.where(is_noise, floor, own)

    def carried(error: Any, own: Any, floor: Any) -> Any:
        return xp.where(xp.less(own, floor), xp.minimum(error, 0.0), error)

    floors = each(raised, atol, noise, y)
    return watch._replace(errors=each(carried, watch.errors, atol, floors)), floors


def after_jump(xp: Arithmetic, watch: Watch, before: State, after: State) -> Watch:
    """A state that an event raises is no longer low. One set to 0 has no size, as at a start."""

    def new_size(size: Any, old: Any, new: Any) -> Any:
        own = xp.where(xp.equal(new, 0.0), 0.0, larger(xp, xp.abs(size), xp.abs(new)))
        return xp.where(xp.equal(old, new), size, own)

    def new_error(error: Any, old: Any, new: Any) -> Any:
        # What is set to a multiple of itself keeps its error.
        is_fresh = xp.equal(new, 0.0) | xp.less(_AMPLIFIED * xp.abs(old), xp.abs(new))
        return xp.where(is_fresh & xp.not_equal(old, new), xp.minimum(error, 0.0), error)

    sizes = each(new_size, watch.sizes, before, after)
    return watch._replace(sizes=sizes, errors=each(new_error, watch.errors, before, after))


def after_step(
    xp: Arithmetic, watch: Watch, step: Ends, atol: State, rtol: Any, lowest: State
) -> Watch:
    """The watch at the end of a step. `lowest` is that of the Settings."""
    where, less = xp.where, xp.less
    carried = each(lambda error: larger(xp, error, 0.0), watch.errors)
    relaxed = step.relax(carried)

    def new_size(size: Any, value: Any) -> Any:
        largest = larger(xp, xp.abs(size), xp.abs(value))
        has_size = less(0.0, size) | less(watch.guess, rtol * largest)
        return where(has_size, largest, -largest)

    def grown(old: Any, new: Any) -> Any:
        """Growth is extended to the whole step. Decay is not, which errs on the safe side."""
        return larger(xp, new, old + (new - old) * (1 / GAMMA))

    def new_error(
        old: Any, passed: Any, made: Any, start: Any, value: Any, size: Any, floor: Any
    ) -> Any:
        relative = rtol * xp.abs(value)
        error = larger(xp, larger(xp, passed, made), relative + _LEAST_ERROR * floor)
        is_low = less(relative, floor) & xp.not_equal(size, 0.0)
        crossed = less(where(less(start, 0.0), -value, value), 0.0) & xp.not_equal(start, 0.0)
        is_signed = less(old, 0.0) | (crossed & less(floor, rtol * xp.abs(value - start)))
        return where(is_signed, _SIGNED, where(is_low, error, 0.0))

    def alarm(
        old: Any, new: Any, passed: Any, error: Any, start: Any, size: Any, floor: Any, bound: Any
    ) -> Any:
        # Other states may turn the error of one that can change its sign.
        turned = less(new, -_TURNED * old) & less(-np.inf, bound)
        # The floor may have dropped since the last step, if it was raised for noise then.
        allowed = _AMPLIFIED * larger(xp, floor, rtol * xp.abs(start))
        amplified = less(0.0, old) & (less(allowed, passed) | turned)
        level = where(less(0.0, error), float(Alarm.LOW), float(Alarm.NONE))
        on_the_guess = less(size, 0.0) & xp.less_equal(floor, watch.guess)
        level = where(on_the_guess, float(Alarm.UNSIZED), level)
        return where(amplified, float(Alarm.AMPLIFIED), level)

    sizes = each(new_size, watch.sizes, step.y1)
    passed = each(grown, carried, relaxed)
    errors = each(new_error, watch.errors, passed, step.estimate, step.y0, step.y1, sizes, atol)
    now = xp.highest(each(alarm, carried, relaxed, passed, errors, step.y0, sizes, atol, lowest))
    raised = where(watch.alarm < float(Alarm.AMPLIFIED), now, watch.alarm)
    return Watch(raised, watch.guess, sizes, errors)


def first_guess(start: State, rtol: float) -> np.ndarray:
    """For each run, the tolerance of the smallest start that is not 0. A run's axis is first."""
    smallest = np.full(len(start.shared), np.inf)
    for values in (*start.shared.T[:, :, None], *start.cells):
        sizes = np.where(np.abs(values) > 0, np.abs(values), np.inf)
        smallest = np.minimum(smallest, sizes[:, 0] if sizes.shape[1] == 1 else sizes.min(axis=1))
    return first_share(rtol) * np.where(smallest < np.inf, smallest, 1.0)


def first_share(rtol: float) -> float:
    return max(RELATIVE_RANGE * rtol, LEAST_SHARE)
