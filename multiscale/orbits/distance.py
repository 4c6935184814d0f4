"""How far the full model is from the singular orbit at one eps.

At equal times the error across a jump stays of order 1, however small eps is. So the two are lined
up first, as in Skorokhod's metric. The lag of a jump is how much later the full model is halfway
across it. Between the jumps the lag is interpolated, and the states are compared at times that
differ by it, without the two ends of each arc. The error is the larger of the two parts.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from multiscale.orbits.closing import Course
from multiscale.orbits.exits import Kind, Passage
from multiscale.orbits.field import Vector, norm
from multiscale.orbits.groups import Supply
from multiscale.orbits.stops import Obstacle
from multiscale.solvers.integrate import Path, integrate
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of

# The tolerance of the full model. A solve at the second shows how much of an error is the solver's.
RTOL, _COARSE_RTOL = 1e-10, 1e-9
# An error is a measurement above so many times that, and above the orbit's own errors.
_MARGIN, _FLOOR = 3.0, 9e-7
_MOST_STEPS = 1_000_000
# The states are compared at these shares of each arc.
_SHARES = np.linspace(0.05, 0.95, 37)
# They are not compared on an arc below this share of the longest, which no eps would resolve.
_SHORT_ARC = 1e-4
# Lags are told apart from this share of an arc on, at so many points. Those are 2 % apart.
_LEAST_LAG, _LAG_POINTS = 1e-9, 1000
# There are fewer, down to the second figure, if a solve would save more values than the first.
_SAVED_VALUES, _FEWEST_LAG_POINTS = 400_000, 100
# A cycle is compared for one whole turn, and for so many jumps after that.
_MORE_JUMPS = 12
# The passages that have no time to be late by.
_UNTIMED = (Kind.START, Kind.EXCHANGE, Kind.HOLD)


class Distance(NamedTuple):
    """The full model against the orbit at one eps.

    Attributes
    ----------
    states : float
        The largest error between the jumps, as a share of the state's size.
    lag : float
        The largest of the jumps that the full model makes, in the model's unit of time.
    missed : int
        The jumps that it has not made by the end. Each is late by at least the time that is left.
    total : float
        The larger of `states` and every lag, the lags as shares of a typical arc.
    floor : float
        A total below this may be the solver's.
    steps : int
    """

    eps: float
    states: float
    lag: float
    missed: int
    total: float
    floor: float
    steps: int


class Unsolved(Exception):
    """The full model has no solution that can be trusted. The message says why."""


def solve_full(course: Course, eps: float, times: Vector, rtol: float = RTOL) -> Path:
    """At the default absolute tolerance, which follows a group at 0 to any depth."""
    model = course.field.model
    model = model.with_values({model.small[0]: eps})
    form, start = NumericalForm(model), start_of(model)
    return integrate(form, start, times, rtol=rtol, atol=None, max_steps=_MOST_STEPS)


class Yardstick:
    """The times at which the two are compared, and the orbit at those.

    Attributes
    ----------
    until : float
        The end of the comparison.
    typical_arc : float
        The mean length in time of the arc that a random time falls on.
    jumps : list of Passage
    """

    def __init__(self, course: Course) -> None:
        self.course = course
        self.until = _end_of_comparison(course)
        passages = [p for p in course.passages_until(self.until) if p.time < self.until]
        breaks = np.unique([0.0, *(p.time for p in passages), self.until])
        spans, lengths = np.array(list(pairwise(breaks))), np.diff(breaks)
        self.typical_arc = float(lengths @ lengths / lengths.sum())

        spans = spans[lengths > _SHORT_ARC * lengths.max()]
        self._times = (spans[:, :1] + np.diff(spans) * _SHARES).ravel()
        self._middles = spans.mean(axis=1)
        self._points = course.at(self._times)
        seen = np.vstack([course.first_sizes, self._points, *(p.points for p in passages)])
        self._sizes = np.abs(seen).max(axis=0)

        # At an obstacle the full model may blow up, so it is not solved right up to there.
        self._last = float(self._times[-1]) if course.obstacle else self.until
        self.jumps = [p for p in passages if p.kind not in _UNTIMED and 0 < p.time < self._last]
        self._grid = self._crowded_at_the_jumps(breaks)

    def _crowded_at_the_jumps(self, breaks: Vector) -> Vector:
        count = _SAVED_VALUES // (2 * len(self._sizes) * max(len(self.jumps), 1))
        shares = np.geomspace(_LEAST_LAG, 1.0, np.clip(count, _FEWEST_LAG_POINTS, _LAG_POINTS))
        parts = [self._times, self._middles, [0.0, self._last]]
        for jump in self.jumps:
            place = np.searchsorted(breaks, jump.time)
            parts += [jump.time + (breaks[place + side] - jump.time) * shares for side in (-1, 1)]
        return np.unique(np.concatenate(parts).clip(0.0, self._last))

    def fast_rate(self) -> float:
        """The typical rate of the slowest fast mode along the orbit."""
        rates = []
        for arc in self.course.arcs:
            for i in np.linspace(0, len(arc.times) - 1, 7)[1:-1].astype(int):
                frame = arc.branch.frame(arc.points[i], float(arc.times[i]))
                groups = (g for g in arc.branch.groups if g.supply is not Supply.NEVER)
                modes = [*frame.eigenvalues()]
                modes += [g.leading(frame.jacobian) for g in groups if not g.is_held]
                rates += [min(abs(mode.real) for mode in modes)] if modes else []
        return float(np.median(rates)) if rates else 0.0

    def measure(self, eps: float) -> Distance:
        """A first solve finds the lags. A finer one finds them again, and the states after them."""
        coarse, _ = self._solved(eps, self._grid, _COARSE_RTOL)
        first_lags, _ = self._lags(coarse)
        anchors = [0.0, *(jump.time for jump in self.jumps)]
        shifted = self._times + np.interp(self._times, anchors, [0.0, *first_lags])
        is_compared = shifted <= self._last

        times = np.union1d(self._grid, shifted[is_compared])
        fine, steps = self._solved(eps, times, RTOL)
        on_grid = fine[np.searchsorted(times, self._grid)]
        lags, is_made = self._lags(on_grid)
        errors = fine[np.searchsorted(times, shifted[is_compared])] - self._points[is_compared]
        states = norm(errors / self._sizes)

        middles = np.searchsorted(self._grid, self._middles)
        noise = max(
            norm((on_grid - coarse)[middles] / self._sizes),
            norm(lags - first_lags) / self.typical_arc,
        )
        total = max(states, norm(lags) / self.typical_arc)
        floor = max(_FLOOR, _MARGIN * noise)
        return Distance(
            eps, states, norm(lags[is_made]), int(np.sum(~is_made)), total, floor, steps
        )

    def _solved(self, eps: float, times: Vector, rtol: float) -> tuple[Vector, int]:
        """The states, (times, states), and the steps that they took."""
        path = solve_full(self.course, eps, times, rtol)
        if path.failure or path.doubt:
            raise Unsolved(str(path.failure or path.doubt))
        return self.course.field.full.stacked(path.states), path.steps

    def _lags(self, full: Vector) -> tuple[Vector, np.ndarray]:
        """Of each jump, from the states on the grid, and whether the full model makes it."""
        lags, is_made = np.zeros(len(self.jumps)), np.ones(len(self.jumps), bool)
        earliest, lag = 0.0, 0.0
        for i, jump in enumerate(self.jumps):
            if jump.kind is Kind.EVENT:
                continue
            time = self._halfway(jump, full, earliest, jump.time + lag)
            if time is None:
                lags[i], is_made[i] = max(self._last - jump.time, lag), False
            else:
                earliest, lag = time, time - jump.time
                lags[i] = lag
        return lags, is_made

    def _halfway(self, jump: Passage, full: Vector, earliest: float, near: float) -> float | None:
        """The time nearest to `near` at which the full model crosses the middle of a jump."""
        before, after = jump.points[0], jump.points[-1]
        direction = (after - before) / self._sizes**2
        first = max(int(np.searchsorted(self._grid, earliest)) - 1, 0)
        is_past = full[first:] @ direction > (before + after) @ direction / 2

        crossings = first + np.flatnonzero(is_past[1:] & ~is_past[:-1])
        times = (self._grid[crossings] + self._grid[crossings + 1]) / 2
        return float(times[np.argmin(np.abs(times - near))]) if len(times) else None


def _end_of_comparison(course: Course) -> float:
    """The horizon, or the middle of an arc.

    A cycle is compared past its first turn, so that the period is checked even if the horizon
    comes sooner. An orbit with too many jumps cannot hold, so only its first are compared.
    """
    if not course.cycle:
        times = [passage.time for passage in course.passages[_MORE_JUMPS:]]
        is_cut = course.obstacle is Obstacle.TOO_LONG and len(times) > 1
        return (times[0] + times[1]) / 2 if is_cut else course.end
    begin, period = course.cycle
    passages = course.passages_until(begin + (_MORE_JUMPS + 3) * period)
    later = np.array([p.time for p in passages if p.time > begin + period - course.instant])
    middles = (later[:-1] + later[1:]) / 2
    return float(np.clip(course.end, middles[0], middles[_MORE_JUMPS]))
