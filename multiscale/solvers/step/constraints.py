"""Putting the algebraic states on their constraints, at the start and after a switch."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.step.dynamics import Dynamics

MAX_ITERATIONS = 50
# The iteration aims at the first relative change, and rounding may stop it at the second.
CONVERGED, ACCEPTABLE = 1e-12, 1e-7
# A change is relative to its state, or to this share of the largest state if that is more.
SMALL_STATE = 1e-6
# So large a shift holds the differential states still.
_FREEZING_SHIFT = 1e60


class Iterate(NamedTuple):
    """Newton's method is at `y`, and has so many iterations `left`. None are left once it ends."""

    y: State
    left: Any


def consistent(dynamics: Dynamics, t: Any, y: State, wanted: Any = True) -> State:
    """Solve the constraints for the algebraic states by Newton's method. NaN if that fails.

    A run for which this is not `wanted` stays as it is.
    """
    if dynamics.mass is None:
        return y

    def goes_on(last: Iterate) -> Any:
        return dynamics.xp.any(last.left > 0)

    first = Iterate(y, wanted * dynamics.xp.full(np.shape(t), float(MAX_ITERATIONS)))
    return dynamics.xp.repeat_while(goes_on, partial(newton_step, dynamics, t), first).y


def newton_step(dynamics: Dynamics, t: Any, last: Iterate) -> Iterate:
    """One iteration. It changes nothing once the method has ended, so lanes can share a loop."""
    xp = dynamics.xp
    assert dynamics.mass is not None
    algebraic = each(lambda mass: mass == 0, dynamics.mass)

    def of_algebraic(values: State) -> State:
        return each(lambda chosen, value: xp.where(chosen, value, 0.0), algebraic, values)

    solve, _ = dynamics.linearise(t, last.y, _FREEZING_SHIFT, None)
    step = of_algebraic(solve(of_algebraic(dynamics.field(t, last.y))))
    y = each(xp.add, last.y, step)

    floor = SMALL_STATE * xp.largest(y) + 1e-300

    def relative(moved: Any, value: Any) -> Any:
        ratio = xp.exact_divide(xp.abs(moved), xp.abs(value) + floor)
        return xp.where(xp.isfinite(ratio), ratio, np.inf)

    change = xp.largest(each(relative, step, y))
    goes_on = (change > CONVERGED) & (change < np.inf) & (last.left > 1)
    has_failed = ~goes_on & ~(change < ACCEPTABLE)

    def result(chosen: Any, old: Any, new: Any) -> Any:
        moved = xp.where(last.left > 0, xp.where(has_failed, np.nan, new), old)
        return xp.where(chosen, moved, old)

    return Iterate(each(result, algebraic, last.y, y), xp.where(goes_on, last.left - 1, 0.0))
