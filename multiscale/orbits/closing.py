"""A whole orbit: the walk to the horizon, its period, and the turns that repeat."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np

from multiscale.orbits.arcs import Arc
from multiscale.orbits.exits import Passage
from multiscale.orbits.field import Field, Vector, norm
from multiscale.orbits.stops import Obstacle
from multiscale.orbits.walk import Return, Walk

# The orbit has closed if it lands this near to where it has landed before, as a share of its swing
# in between. That is well above the errors of a turn, and leaves the period right to 1e-6.
_CLOSED = 2e-8
# To see it close, the orbit is followed past the horizon for so many jumps, and so many horizons.
_MORE_JUMPS, _MORE_HORIZONS = 16, 20
# That ends early if each return leaves more than this share of the last gap: it would not close.
_SLOW_APPROACH = 0.3
# No more jumps than this are listed, even if they only repeat.
_MOST_LISTED = 20_000
# Older versions of SciPy's LSODA keep their state in globals.
_ONE_AT_A_TIME = Lock()


class Cycle(NamedTuple):
    """The orbit repeats from the time `begin` on."""

    begin: float
    period: float


@dataclass(frozen=True)
class Course:
    """The singular orbit up to `end`, which is the horizon unless there is an `obstacle`.

    Times count from the model's `begin`. With a cycle, the `arcs` and the `walked` passages end
    with its first turn, whether that is before the horizon or after it.
    """

    field: Field
    arcs: list[Arc]
    walked: list[Passage]
    end: float
    obstacle: Obstacle | None
    cycle: Cycle | None
    first_sizes: Vector
    instant: float

    @cached_property
    def passages(self) -> list[Passage]:
        return self.passages_until(self.end)

    def passages_until(self, end: float) -> list[Passage]:
        passages = self.walked.copy()
        if self.cycle:
            begin, period = self.cycle
            turn = [passage for passage in self.walked if passage.time > begin]
            for k in range(1, int((end - begin) / period) + 1):
                passages += [p._replace(time=p.time + k * period) for p in turn]
        return [passage for passage in passages if passage.time <= end]

    def at(self, times: Vector) -> Vector:
        """The states, (times, states). At the time of a jump they are those after it."""
        times = times + 2 * self.instant
        if self.cycle:
            begin, period = self.cycle
            times = np.where(times > begin, begin + (times - begin) % period, times)

        points = np.tile(self.field.start, (len(times), 1))
        begins = [arc.times[0] for arc in self.arcs]
        index = np.array([bisect_right(begins, t) - 1 for t in times], int)
        for i in np.unique(index[index >= 0]):
            points[index == i] = self.arcs[i].at(times[index == i] - 2 * self.instant)
        if self.passages and (not begins or self.passages[-1].time > begins[-1]) and not self.cycle:
            points[times >= self.passages[-1].time] = self.passages[-1].points[-1]
        return points


def follow_orbit(field: Field, horizon: float) -> Course:
    with _ONE_AT_A_TIME:
        walk = Walk(field, horizon)
        cycle = None
        while not (walk.obstacle or cycle or walk.has_reached(horizon)):
            walk.advance(horizon)
            cycle = _cycle(walk)
        obstacle, end = walk.obstacle, walk.time if walk.obstacle else horizon
        arcs, passages = walk.arcs.copy(), walk.passages.copy()
        if field.is_autonomous and walk.returns and not (obstacle or cycle):
            cycle = _past_the_horizon(walk, horizon)

    if cycle:
        arcs, passages = walk.arcs, walk.passages
        turns = _MOST_LISTED // sum(passage.time > cycle.begin for passage in passages)
        if (last := cycle.begin + turns * cycle.period) < horizon:
            obstacle, end = Obstacle.TOO_LONG, last
    instant = walk.schedule.instant
    return Course(field, arcs, passages, end, obstacle, cycle, walk.first_sizes, instant)


def _past_the_horizon(walk: Walk, horizon: float) -> Cycle | None:
    most, end = len(walk.returns) + _MORE_JUMPS, _MORE_HORIZONS * horizon
    gaps: list[float] = []
    while not (walk.obstacle or walk.has_reached(end) or len(walk.returns) >= most):
        count = len(walk.returns)
        walk.advance(end)
        if cycle := _cycle(walk):
            return cycle
        if len(walk.returns) > count:
            gap, earlier = _nearest_return(walk)
            gaps.append(gap)
            turn = len(walk.returns) - 1 - earlier
            if len(gaps) > max(turn, 2) and gap > _SLOW_APPROACH * gaps[-1 - turn]:
                break
    return None


def _cycle(walk: Walk) -> Cycle | None:
    """The one that the last jump has closed. With t or events in the equations there is none."""
    if not walk.field.is_autonomous or len(walk.returns) < 2:
        return None
    gap, earlier = _nearest_return(walk)
    begin = walk.returns[earlier].time
    period = walk.returns[-1].time - begin
    return Cycle(begin, period) if gap < _CLOSED and period > 0 else None


def _nearest_return(walk: Walk) -> tuple[float, int]:
    """The gap from the last return to the nearest earlier one, and the place of that."""
    *others, last = walk.returns
    gaps = [_gap(other, last, walk.sizes) for other in others]
    return (min(gaps), int(np.argmin(gaps))) if gaps else (np.inf, 0)


def _gap(earlier: Return, later: Return, sizes: Vector) -> float:
    """Relative to the swing, so that jumps which shrink to nothing are not taken to repeat."""
    if earlier.passage.kind is not later.passage.kind:
        return np.inf
    swing = norm(np.ptp(later.passage.points, axis=0) / sizes)
    if later.passage.pause:
        swing = 1.0
    differs = earlier.depths != later.depths
    first, second = earlier.depths[differs], later.depths[differs]
    if not np.isfinite([first, second]).all():
        return np.inf
    in_depth = norm((first - second) / np.maximum(first, second))
    return max(norm((earlier.point - later.point) / sizes) / swing, in_depth)
