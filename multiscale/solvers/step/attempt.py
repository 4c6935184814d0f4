"""A run between two steps, and one attempt to move it on."""

from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.step.control import Settings, Trial, decide, first_size
from multiscale.solvers.step.dynamics import Dynamics
from multiscale.solvers.step.rosenbrock import interpolate, step

# A step that would end this near the stop, relative to it, is stretched to end there.
_NEAR_THE_STOP = 1e-14


class Run(NamedTuple):
    """A run is at `y` at the time `t`, after so many `steps`. Every field holds floats.

    `size` is the length of the next step. The last one began at `t0`, and `kept` is 1 if it was
    accepted. `y0` and `bends` are then its dense output.
    """

    status: Any
    steps: Any
    kept: Any
    t: Any
    size: Any
    y: State
    t0: Any
    y0: State
    bends: tuple[State, ...]


def started(y: State, t: Any) -> Run:
    zero = np.float64(0)
    return Run(status=zero, steps=zero, kept=zero, t=t, size=zero, y=y, t0=t, y0=y, bends=(y, y, y))


def rates_of(dynamics: Dynamics, t: Any, y: State) -> State:
    """The derivatives, with 0 for an algebraic state."""
    field = dynamics.field(t, y)
    return field if dynamics.mass is None else each(dynamics.xp.multiply, dynamics.mass, field)


def attempt(dynamics: Dynamics, run: Run, stop: Any, settings: Settings) -> Run:
    """Try one step, which ends at `stop` at the latest, and keep it or not."""
    xp, t0, y0 = dynamics.xp, run.t, run.y
    first = xp.equal(run.steps, 0.0)
    opening = first_size(xp, t0, y0, rates_of(dynamics, t0, y0), settings)
    proposed = xp.where(first, opening, run.size)
    t1 = xp.where(t0 + proposed > stop * (1 - _NEAR_THE_STOP), stop, t0 + proposed)

    y1, estimate, bends = step(dynamics, t0, t1, y0)
    may_grow = first | (run.kept > 0)
    trial = Trial(t0, t1, y0, y1, estimate, proposed, run.steps + 1, may_grow)
    keep, t, size, status = decide(xp, trial, stop, settings)

    y = each(lambda new, old: xp.where(keep, new, old), y1, y0)
    return Run(status, trial.steps, xp.where(keep, 1.0, 0.0), t, size, y, t0, y0, bends)


def state_at(run: Run, t: Any) -> State:
    """The solution within the last step, if that was kept."""
    return interpolate((t - run.t0) / (run.t - run.t0), run.y0, run.y, run.bends)
