"""The curves that pictures of an orbit are drawn from, in the user's states.

A state that is per cell is given as its total.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from multiscale.model.model import Model, horizon_of
from multiscale.model.nodes import symbol
from multiscale.orbits.arcs import Arc, End
from multiscale.orbits.branch import Branch
from multiscale.orbits.closing import Course
from multiscale.orbits.distance import solve_full
from multiscale.orbits.field import Vector
from multiscale.orbits.result import in_the_limit
from multiscale.solvers.numeric.form import Values

# More jumps than this would only blacken a picture.
MOST_JUMPS = 40
# The points of an arc crowd to its ends, where the fast states move like a square root of the time.
_SHARES = (1 - np.cos(np.linspace(0, np.pi, 202)[1:-1])) / 2
# The full model is saved at so many times at first. A step between two that moves a state by over
# this share of its range is then split into so many, for so many rounds or up to so many times.
_FIRST_TIMES, _VISIBLE, _PIECES, _ROUNDS, _MOST_TIMES = 4000, 0.01, 8, 6, 100_000
_RTOL = 1e-8
# Past a fold, a branch is traced for this arc length at most, in steps of this length.
_PAST_A_FOLD, _STEP = 4.0, 0.02
# So many arcs show their branches.
_ARCS_SHOWN = 8

# Each state, and the time as "t", at some points.
Curve = dict[str, Vector]


def end_of_picture(course: Course) -> float:
    return min([course.end, *(passage.time for passage in course.passages[MOST_JUMPS + 1 :])])


def _curve(model: Model, times: Vector, values: Values) -> Curve:
    totals = {name: np.atleast_2d(values[name]).sum(axis=0) for name in model.states}
    return totals | {"t": model.begin + times}


def _in_the_limit(model: Model, course: Course, times: Vector, points: Vector) -> Curve:
    return _curve(model, times, in_the_limit(model, course, times, points))


def slow_arcs(model: Model, course: Course) -> list[Curve]:
    end = end_of_picture(course)
    breaks = np.unique([0.0, *(p.time for p in course.passages_until(end)), end])
    spans = (begin + (stop - begin) * _SHARES for begin, stop in pairwise(breaks))
    return [_in_the_limit(model, course, times, course.at(times)) for times in spans]


def fast_jumps(model: Model, course: Course) -> list[Curve]:
    """One for each of the passages in the picture."""
    return [
        _in_the_limit(model, course, np.full(len(passage.points), passage.time), passage.points)
        for passage in course.passages_until(end_of_picture(course))
    ]


def full_solution(model: Model, course: Course) -> Curve | None:
    """At the model's own eps, as far as it can be solved, with its jumps resolved."""
    inner = course.field.model
    eps = inner.parameters[inner.small[0]]
    # Past an obstacle, the full model shows what the orbit could not follow.
    end = horizon_of(model) if course.obstacle and not course.passages[MOST_JUMPS:] else None
    times = np.linspace(0, end or end_of_picture(course), _FIRST_TIMES)

    for _ in range(_ROUNDS):
        path = solve_full(course, eps, times, _RTOL)
        if path.doubt or len(path.times) < 2:
            return None
        states = course.field.full.stacked(path.states)
        is_coarse = (np.abs(np.diff(states, axis=0)) > _VISIBLE * np.ptp(states, axis=0)).any(
            axis=1
        )
        begins, lengths = path.times[:-1][is_coarse], np.diff(path.times)[is_coarse]
        more = begins[:, None] + lengths[:, None] * np.arange(1, _PIECES) / _PIECES
        times = np.union1d(path.times, more)
        if not more.size or len(times) > _MOST_TIMES:
            break
    return _curve(model, path.times, path.evaluate({name: symbol(name) for name in model.states}))


def branches_along(model: Model, course: Course) -> Iterator[tuple[Curve, np.ndarray]]:
    """The manifold along the first arcs and on past their folds, and where it attracts."""
    for arc in course.arcs[:_ARCS_SHOWN]:
        chosen = np.unique(np.linspace(0, len(arc.times) - 1, len(_SHARES)).astype(int))
        places = np.column_stack([arc.points, arc.times])[chosen]
        if arc.ending.kind is End.LOSS:
            places = np.vstack([places, _past_the_fold(arc)])
        attracts = np.array([_leading_rate(arc.branch, place) < 0 for place in places])
        yield _in_the_limit(model, course, places[:, -1], places[:, :-1]), attracts


def _leading_rate(branch: Branch, place: Vector) -> float:
    """`place` holds the states and then the time."""
    frame = branch.frame(place[:-1], place[-1])
    rates = [*frame.eigenvalues(), *(group.leading(frame.jacobian) for group in branch.groups)]
    return max((rate.real for rate in rates), default=0.0)


def _past_the_fold(arc: Arc) -> Vector:
    """The same curve, up to where it attracts again: (points, states and time)."""
    branch, start = arc.branch, np.append(arc.points[-1], arc.times[-1])

    def tangent(length: float, place: Vector) -> Vector:
        w, t = place[:-1], place[-1]
        direction = branch.tangent(w, t, branch.frame(w, t))
        return np.append(direction.states, direction.time)

    def attracts_again(length: float, place: Vector) -> float:
        return _leading_rate(branch, place) if length > _STEP else 1.0

    attracts_again.terminal = True  # type: ignore[attr-defined]
    atol = _STEP**4 * np.append(branch.sizes, branch.time_unit)
    with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
        settings = {"rtol": _STEP**3, "atol": atol, "max_step": _STEP, "events": attracts_again}
        return np.asarray(solve_ivp(tangent, (0, _PAST_A_FOLD), start, "RK23", **settings).y.T)
    return start[None]
