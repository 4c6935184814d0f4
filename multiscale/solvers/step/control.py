"""The rule for steps: whether one is kept, how long the next is, and when a run ends.

This is the elementary controller of Hairer, Norsett and Wanner, Solving Ordinary Differential
Equations I, section II.4, in the maximum norm and with a tolerance for each state.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.step import rodas5p

# The next step aims a little short, so that it is seldom rejected.
SAFETY = 0.9
# The bounds on the ratio of one step to the last. After a rejection a step does not grow.
MIN_FACTOR, MAX_FACTOR = 0.2, 8.0
# The first step is at most this share of the longest, and long enough to move t.
FIRST_SHARE = 1e-3
FIRST_RELATIVE, FIRST_ABSOLUTE = 1e-13, 1e-200
# A step of two units in the last place of t has vanished. At t = 0 the absolute bound serves.
VANISHED_RELATIVE, VANISHED_ABSOLUTE = 4e-16, 1e-250


class Status(IntEnum):
    """Saved sweeps hold these numbers. In compiled code they are floats, like everything else."""

    RUNNING = 0
    # At the end of a stretch, which is the horizon unless the field switches.
    ARRIVED = 1
    SINGULAR = 2
    OUT_OF_STEPS = 3


class Settings(NamedTuple):
    """`caution` is rtol^(2/3), `longest` bounds a step, and `atol` has a number for each state."""

    rtol: Any
    caution: Any
    longest: Any
    max_steps: Any
    atol: State

    @classmethod
    def of(cls, rtol: float, atol: State, longest: float, max_steps: int) -> "Settings":
        caution = np.float64(rtol ** (2 / 3))
        return cls(np.float64(rtol), caution, np.float64(longest), np.float64(max_steps), atol)


class Trial(NamedTuple):
    """A step from y0 at t0 to y1 at t1, with the `estimate` of its error.

    `proposed` is its length before a switch cut it short. `steps` counts the trials so far, this
    one too. `may_grow` is false if the one before it was rejected.
    """

    t0: Any
    t1: Any
    y0: State
    y1: State
    estimate: State
    proposed: Any
    steps: Any
    may_grow: Any


class Decision(NamedTuple):
    """The run goes on from `t`, with a step of the length `size`, if its `status` allows."""

    keep: Any
    t: Any
    size: Any
    status: Any


def scaled_norm(xp: Arithmetic, change: State, y0: State, y1: State, settings: Settings) -> Any:
    """The size of a change in units of the tolerance. Infinite if anything is not finite."""

    def ratio(difference: Any, start: Any, end: Any, atol: Any) -> Any:
        tolerance = atol + settings.rtol * xp.maximum(xp.abs(start), xp.abs(end))
        size = xp.abs(difference) / tolerance
        return xp.where(xp.logical_and(xp.isfinite(size), xp.isfinite(end)), size, np.inf)

    return xp.without_slope(xp.largest(each(ratio, change, y0, y1, settings.atol)))


def first_size(xp: Arithmetic, t: Any, y: State, rates: State, settings: Settings) -> Any:
    """A length in which no state moves by much more than a method of order 3 would allow."""
    speed = scaled_norm(xp, rates, y, y, settings)
    size = xp.maximum(1 / (speed * settings.caution), FIRST_RELATIVE * t + FIRST_ABSOLUTE)
    return xp.minimum(size, FIRST_SHARE * settings.longest)


def decide(
    xp: Arithmetic, trial: Trial, stop: Any, settings: Settings, order: Any = rodas5p.ORDER
) -> Decision:
    """Keep a step if its error is within the tolerance. The estimate goes like h^order."""
    error = scaled_norm(xp, trial.estimate, trial.y0, trial.y1, settings)
    keep = error <= 1
    t = xp.where(keep, trial.t1, trial.t0)

    factor = xp.maximum(SAFETY / _root(xp, error, order), MIN_FACTOR)
    factor = xp.minimum(factor, xp.where(trial.may_grow, MAX_FACTOR, 1.0))
    # The length taken may have been rounded up, which would keep a tiny step from shrinking.
    taken = trial.t1 - trial.t0
    size = xp.without_slope(xp.minimum(taken, trial.proposed)) * factor
    # A step that a switch cut short says nothing against the length that was proposed.
    cut_short = keep & (taken < trial.proposed / 2)
    size = xp.where(cut_short, xp.maximum(size, trial.proposed), size)
    size = xp.minimum(size, settings.longest)

    spent = trial.steps >= settings.max_steps
    status = xp.where(spent, float(Status.OUT_OF_STEPS), float(Status.RUNNING))
    moves = size > VANISHED_RELATIVE * t + VANISHED_ABSOLUTE
    status = xp.where(moves, status, float(Status.SINGULAR))
    return Decision(keep, t, size, xp.where(t >= stop, float(Status.ARRIVED), status))


def _root(xp: Arithmetic, error: Any, order: Any) -> Any:
    """How many times too long a step with this error was."""
    if order != rodas5p.ORDER:
        return error ** (1 / order)
    # The power 3/16 stands for 1/5, since square roots are single instructions.
    eighth = xp.sqrt(xp.sqrt(xp.sqrt(error)))
    return eighth * xp.sqrt(eighth)
