"""Putting the algebraic states on their constraints, at the start and after a switch."""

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


class _Iterate(NamedTuple):
    y: State
    change: Any
    iterations: Any


def consistent(dynamics: Dynamics, t: Any, y: State) -> State:
    """Solve the constraints for the algebraic states by Newton's method. NaN if that fails."""
    xp = dynamics.xp
    if dynamics.mass is None:
        return y
    algebraic = each(lambda mass: mass == 0, dynamics.mass)

    def of_algebraic(values: State) -> State:
        return each(lambda chosen, value: xp.where(chosen, value, 0.0), algebraic, values)

    def newton(last: _Iterate) -> _Iterate:
        solve, _ = dynamics.linearise(t, last.y, _FREEZING_SHIFT, None)
        change = of_algebraic(solve(of_algebraic(dynamics.field(t, last.y))))
        y = each(xp.add, last.y, change)
        floor = SMALL_STATE * xp.largest(y) + 1e-300
        relative = each(lambda moved, value: moved / (xp.abs(value) + floor), change, y)
        return _Iterate(y, xp.largest(relative), last.iterations + 1)

    def goes_on(last: _Iterate) -> Any:
        return (last.change > CONVERGED) & (last.iterations < MAX_ITERATIONS)

    found = xp.repeat_while(goes_on, newton, _Iterate(y, xp.array(np.inf), 0))
    failed = ~(found.change < ACCEPTABLE)
    return each(lambda chosen, value: xp.where(failed & chosen, np.nan, value), algebraic, found.y)
