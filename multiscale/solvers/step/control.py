"""The rule for steps: whether one is kept, how long the next is, and when a run ends.

This is the elementary controller of Hairer, Norsett and Wanner, Solving Ordinary Differential
Equations I, section II.4, in the maximum norm and with a tolerance for each state. Signs are kept
as in Shampine, Thompson, Kierzenka and Byrne, Non-negative solutions of ODEs (2005).
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.step import rodas5p
from multiscale.solvers.step.sizes import first_share, larger

# The next step aims a little short, so that it is seldom rejected.
SAFETY = 0.9
# The bounds on the ratio of one step to the last. After a rejection a step does not grow.
MIN_FACTOR, MAX_FACTOR = 0.2, 8.0
# The first step is at most this share of the longest, and long enough to move t.
FIRST_SHARE = 1e-3
FIRST_RELATIVE, FIRST_ABSOLUTE = 1e-13, 1e-200
# A step of two units in the last place of t has vanished. At t = 0 the absolute bound serves.
VANISHED_RELATIVE, VANISHED_ABSOLUTE = 4e-16, 1e-250
# A switch is located to this share of t, or near t = 0, to this share of the longest step.
INSTANT_RELATIVE, INSTANT_SHARE = 2e-15, 1e-24
# A state may end this share of its atol below its bound. Further down, it counts as an error of so
# many tolerances, which cuts the step to about a third.
LIFTED_SHARE, WRONG_SIGN = 1e-3, 100.0
# While a state is low, the last step is about this share of the horizon at most.
LAST_SHARE = 0.03
# A run has got nowhere while its time is below this share of the longest step.
CRAWLING_SHARE = 1e-4
# The bound of a state that may be negative but cannot pass through 0. It binds nothing.
ONE_SIDED = -1e308


class Status(IntEnum):
    """Saved sweeps hold these numbers. In compiled code they are floats, like everything else."""

    RUNNING = 0
    # At the end of a stretch, which is the horizon unless the field switches.
    ARRIVED = 1
    SINGULAR = 2
    OUT_OF_STEPS = 3
    # The numbers between are those of a run that a sweep could not start, or that it doubts.
    # A layer that an event starts has these two faults as well.
    NO_REST = 5
    OTHER_BRANCH = 6
    PILED_UP = 9
    BAD_EVENT = 10
    # A delayed event was triggered while all its slots were taken.
    NO_SLOT = 11
    # An event has fired after which the run needs a new leg. No result has this.
    JUMPED = 12


class Settings(NamedTuple):
    """What the runs of a batch share.

    Attributes
    ----------
    rtol, caution : float
        The relative tolerance, and its power 2/3.
    longest, max_steps : float
        The bounds on the length of a step and on their number.
    share : float
        For the default atol, that of a state over its size.
    refinement : float
        By what factor this pass has lowered the guess of the default atol.
    patience : float
        After so many steps, a run with the default atol that has got nowhere is out of steps.
    strictness : float
        1, or 0 to keep every step whatever its error.
    lag : float
        How much later than its share of t a point is saved, if there are events.
    blur : float
        What rounding does to the model's own t, if a surface reads that.
    atol, lowest : State
        For each state, the atol that was given, and a bound below: 0, ONE_SIDED or minus infinity.
    """

    rtol: Any
    caution: Any
    longest: Any
    max_steps: Any
    share: Any
    refinement: Any
    patience: Any
    strictness: Any
    lag: Any
    blur: Any
    atol: State
    lowest: State

    @classmethod
    def of(cls, rtol: float, atol: State, longest: float, max_steps: int) -> "Settings":
        """With no bound on any state."""
        numbers = (rtol, rtol ** (2 / 3), longest, max_steps, first_share(rtol), 1, np.inf, 1, 0, 0)
        lowest = each(lambda values: 0 * values - np.inf, atol)
        return cls._make([*map(np.float64, numbers), atol, lowest])


class Findings(NamedTuple):
    """What was measured on a step.

    `error` is in units of the tolerance. `excess` is how many times too long the step is to stay
    on its side of every switch, and `alarm` is that of the Watch. Each is None where none applies.
    """

    error: Any
    excess: Any
    alarm: Any


class Trial(NamedTuple):
    """A step from t0 to t1.

    `proposed` is its length before a switch cut it short. `steps` counts the trials so far, this
    one too. `may_grow` is false if the one before it was rejected.
    """

    t0: Any
    t1: Any
    findings: Findings
    proposed: Any
    steps: Any
    may_grow: Any


class Decision(NamedTuple):
    """The run goes on from `t` with a step of the length `size`, if its `status` allows.

    If `reach` is positive, the next step alone is no longer than that.
    """

    keep: Any
    t: Any
    size: Any
    reach: Any
    status: Any


def tolerance(xp: Arithmetic, y: State, atol: State, settings: Settings) -> State:
    """The error that each state may have at the point y."""
    return each(lambda value, least: xp.without_slope(least + settings.rtol * abs(value)), y, atol)


def lifted(xp: Arithmetic, y: State, lowest: State) -> State:
    """A state that is put on its bound keeps its slope, which is no rounding error."""

    def raised(value: Any, bound: Any) -> Any:
        return xp.moved_to(value, xp.where(xp.less(value, bound), bound, value))

    return each(raised, y, lowest)


def instant(t: Any, settings: Settings) -> Any:
    """A step that is too short to be cut for a switch."""
    return INSTANT_RELATIVE * t + INSTANT_SHARE * settings.longest + settings.blur


def measured(
    xp: Arithmetic, y0: State, y1: State, estimate: State, atol: State, settings: Settings
) -> tuple[State, Any]:
    """The end of a step, and its error in units of the tolerance: infinite if anything is.

    A state that cannot be negative is put on 0 if it ends a hair below. One that ends further down
    is wrong whatever the estimate says, and lifting it would make mass.
    """

    def too_low(end: Any, least: Any, bound: Any) -> Any:
        return xp.less(end, bound - LIFTED_SHARE * least)

    def ratio(difference: Any, start: Any, end: Any, least: Any, wrong: Any) -> Any:
        allowed = least + settings.rtol * larger(xp, xp.abs(start), xp.abs(end))
        # Not as a product with the inverse, which overflows beside a seed of 1e-300.
        size = xp.exact_divide(xp.abs(difference), allowed)
        size = xp.where(wrong, size + WRONG_SIGN, size)
        return xp.where(xp.logical_and(xp.isfinite(size), xp.isfinite(end)), size, np.inf)

    wrong = each(too_low, y1, atol, settings.lowest)
    error = xp.highest(each(ratio, estimate, y0, y1, atol, wrong))
    error = xp.where(xp.isfinite(error), settings.strictness * error, np.inf)
    # A step that is rejected stays as it is, for the switches to find where it crossed.
    return each(xp.where, wrong, y1, lifted(xp, y1, settings.lowest)), xp.without_slope(error)


def first_size(
    xp: Arithmetic, t: Any, y: State, rates: State, atol: State, settings: Settings
) -> Any:
    """A length in which no state moves by much more than a method of order 3 would allow."""

    def speed(rate: Any, allowed: Any) -> Any:
        size = xp.exact_divide(xp.abs(rate), allowed)
        return xp.where(xp.isfinite(size), settings.strictness * size, np.inf)

    fastest = xp.without_slope(xp.highest(each(speed, rates, tolerance(xp, y, atol, settings))))
    size = xp.maximum(1 / (fastest * settings.caution), FIRST_RELATIVE * t + FIRST_ABSOLUTE)
    return xp.minimum(size, FIRST_SHARE * settings.longest)


def decide(
    xp: Arithmetic, trial: Trial, stop: Any, settings: Settings, order: Any = rodas5p.ORDER
) -> Decision:
    """Keep a step if its error is within the tolerance, and it crosses no switch before its end.

    The error goes like h^order.
    """
    error, excess, alarm = trial.findings
    taken = trial.t1 - trial.t0
    accurate = keep = error <= 1

    factor = xp.maximum(SAFETY / _root(xp, error, order), MIN_FACTOR)
    factor = xp.minimum(factor, xp.where(trial.may_grow, MAX_FACTOR, 1.0))
    # The length taken may have been rounded up, which would keep a tiny step from shrinking.
    size = xp.without_slope(xp.minimum(taken, trial.proposed)) * factor
    # A step that a switch cut short says nothing against the length that was proposed.
    cut_short = accurate & (taken < trial.proposed / 2)
    size = xp.where(cut_short, xp.maximum(size, trial.proposed), size)
    size = xp.minimum(size, settings.longest)

    reach: Any = np.float64(0)
    if excess is not None:
        brief = instant(trial.t1, settings)
        crosses = (excess > 1) & (taken > 2 * brief)
        keep = accurate & ~crosses
        # The slope of this length is how the time of the switch moves, for a fit.
        shorter = xp.maximum(xp.minimum(taken / excess, taken - brief), brief)
        reach = xp.where(crosses, shorter, 0.0)
    t = xp.where(keep, trial.t1, trial.t0)

    if alarm is not None:
        # Growth is seen at the start of a step, so one must start near the end.
        short_of_it = xp.maximum((1 - LAST_SHARE) * (stop - t), 2 * LAST_SHARE * settings.longest)
        size = xp.where(
            settings.strictness * alarm > 0, xp.minimum(size, xp.without_slope(short_of_it)), size
        )

    spent = trial.steps >= settings.max_steps
    if alarm is not None:
        crawls = t < CRAWLING_SHARE * settings.longest
        spent = spent | (crawls & (trial.steps >= settings.patience))
    status = xp.where(spent, float(Status.OUT_OF_STEPS), float(Status.RUNNING))
    moves = size > VANISHED_RELATIVE * t + VANISHED_ABSOLUTE
    status = xp.where(moves, status, float(Status.SINGULAR))
    return Decision(keep, t, size, reach, xp.where(t >= stop, float(Status.ARRIVED), status))


def postponed(
    xp: Arithmetic, decision: Decision, trial: Trial, until: Any, halt: Any, settings: Settings
) -> Decision:
    """The decision, unless events are still to fire at the start of the step.

    `until` and `halt` are those of `Fired`. The step is then dropped, whatever its error.
    """
    spent = xp.where(trial.steps >= settings.max_steps, float(Status.OUT_OF_STEPS), halt)
    waits = xp.less_equal(until, trial.t0)
    t = xp.where(waits, trial.t0, decision.t)
    size = xp.where(waits, trial.proposed, decision.size)
    reach = xp.where(waits, 0.0, decision.reach)
    return Decision(decision.keep & ~waits, t, size, reach, xp.where(waits, spent, decision.status))


def _root(xp: Arithmetic, error: Any, order: Any) -> Any:
    """How many times too long a step with this error was."""
    if order != rodas5p.ORDER:
        return error ** (1 / order)
    # The power 3/16 stands for 1/5, since square roots are single instructions.
    eighth = xp.sqrt(xp.sqrt(xp.sqrt(error)))
    return eighth * xp.sqrt(eighth)
