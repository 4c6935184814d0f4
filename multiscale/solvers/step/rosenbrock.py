"""One step of Rodas5P, a linearly implicit Runge-Kutta method, and its dense output.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7. Every stage solves
with the same matrix, so a step needs one factorisation and no Newton iteration.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.step import rodas5p as method
from multiscale.solvers.step.dynamics import Dynamics
from multiscale.solvers.step.sizes import larger


class Step(NamedTuple):
    """The state at the end, the size of its error, and three coefficients for `interpolate`.

    `relax` takes a small change of the start through an implicit Euler step of GAMMA times the
    length, which costs one more solve with the step's matrix. `errors` has the signed estimates of
    which `estimate` is the larger.
    """

    y: State
    estimate: State
    bends: tuple[State, ...]
    relax: Callable[[State], State]
    errors: tuple[State, ...] = ()


def interpolate(s: Any, y0: State, y1: State, bends: Sequence[State]) -> State:
    """The dense output at the share s of a step: its chord, and a quartic that bends it."""

    def quartic(start: Any, end: Any, p: Any, q: Any, r: Any) -> Any:
        return (1 - s) * start + s * (end + (1 - s) * (p + s * (q + s * r)))

    return each(quartic, y0, y1, *bends)


def _tables() -> tuple[np.ndarray, ...]:
    """The coefficients as square arrays, with one more stage that measures the dense output.

    A stiffly accurate step ends on a moving manifold however long it is, so the method's own
    estimate cannot see an error between the ends. The defect of the dense output at the middle of
    the step does, and it has the form of a stage.
    """
    count = len(method.NODES)
    a, c = np.zeros((2, count + 1, count + 1))
    for i in range(count):
        a[i, :i] = method.A[i]
        c[i, :i] = method.C[i]

    # The weights of the stages in y1 - y0, and in each bend.
    chord = np.array([*method.A[-1], 1, 0])
    bends = np.pad(method.DENSE, ((0, 0), (0, 1)))
    # The value of `interpolate` at s = 1/2, and its slope there.
    a[count] = chord / 2 + [1 / 4, 1 / 8, 1 / 16] @ bends
    c[count] = -(chord + [0, 1 / 4, 1 / 4] @ bends)
    return a, c, np.array([*method.NODES, 0.5]), np.array([*method.D, 0.0]), chord, bends


_A, _C, _NODES, _D, _CHORD, _BENDS = _tables()


def _added(y: State, factor: Any, change: State) -> State:
    return each(lambda value, more: value + factor * more, y, change)


def step(dynamics: Dynamics, t0: Any, t1: Any, y0: State, scales: State | None = None) -> Step:
    """From y0 at t0 to t1, whatever the error. `rodas5p.py` has the equation of a stage.

    `scales` has a size for each state, by which pivots are chosen whatever the units.
    """
    xp = dynamics.xp
    h = t1 - t0
    shift = 1 / (h * method.GAMMA)
    solve, drift = dynamics.linearise(t0, y0, shift, scales)

    def weighted(weights: Any, stages: State) -> State:
        # XLA would fuse a written-out sum into each of its users, and copy the stages for each.
        return each(partial(xp.weighted, weights), stages)

    def stage(i: Any, stages: State) -> State:
        node = xp.asarray(_NODES)[i]
        # t0 + h may round to the far side of a switch at t1.
        t = xp.where(node == 1, t1, t0 + node * h)
        # The increment is summed first, so that its terms are not rounded against y0.
        y = _added(y0, 1, weighted(xp.asarray(_A)[i], stages))
        earlier = weighted(xp.asarray(_C)[i], stages)
        if dynamics.mass is not None:
            earlier = each(xp.multiply, dynamics.mass, earlier)
        rhs = _added(dynamics.field(t, y), 1 / h, earlier)
        if drift is not None:
            rhs = _added(rhs, h * xp.asarray(_D)[i], drift)
        return each(lambda rows, new: xp.with_row(rows, i, new), stages, solve(rhs))

    blank = each(lambda values: xp.blank_rows(len(_NODES), values), y0)
    stages = xp.repeat(len(_NODES), stage, blank)

    # The method's last stage is the gap between orders 5 and 4, and ours is the defect.
    gap, defect = each(itemgetter(-2), stages), each(itemgetter(-1), stages)
    estimate = each(partial(larger, xp), each(xp.abs, defect), each(xp.abs, gap))
    bends = tuple(weighted(weights, stages) for weights in _BENDS)
    y1 = _added(y0, 1, weighted(_CHORD, stages))

    def relax(change: State) -> State:
        return solve(each(lambda values: shift * values, change))

    return Step(y1, estimate, bends, relax, (gap, defect))
