"""Slow arcs and fast jumps in turn, from the start to the horizon."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multiscale.orbits import holding
from multiscale.orbits.arcs import Arc, End, follow_arc
from multiscale.orbits.branch import Branch
from multiscale.orbits.exits import Kind, Passage, leave
from multiscale.orbits.field import Field, Vector, norm
from multiscale.orbits.groups import Group, Supply, groups_at
from multiscale.orbits.layers import follow_jump
from multiscale.orbits.schedule import Schedule
from multiscale.orbits.stops import Obstacle, Stopped
from multiscale.solvers.integrate import POINTS, integrate

# The limits on the work for one orbit, each of which is about half a minute for a small model.
MOST_JUMPS, _MOST_ARCS, _MOST_STEPS = 200, 2000, 150_000
# A layer that moves no state by this share of its size has only removed the solver's errors.
_UNMOVED = 1e-5
# So many of those in a row mean that the equilibria are no manifold of the dimension found.
_MOST_RETURNS = 30
# The sign of a state is noted while it is above this share of its size, so well before a crossing.
_CLEAR_OF_ZERO = 1e-3
# An event is shown a state at 0 as this share of its size, to see what it makes of it.
_TRACE = 1e-60
# An arc this short only leaves the point at which it began.
_NO_LENGTH = 1e-6
# The rough solve that gives the first sizes: its tolerance, its steps, and the share that is read.
_ROUGH, _ROUGH_STEPS, _EARLY = 1e-4, 20_000, 1 / 8


class Return(NamedTuple):
    """The orbit as it lands after a jump: all that decides its future, and when."""

    time: float
    point: Vector
    depths: Vector
    passage: Passage


class Walk:
    """An orbit as far as it has been followed. Times count from the model's `begin`.

    Attributes
    ----------
    arcs : list of Arc
    passages : list of Passage
        The first is the layer of the start, even if that does not move.
    returns : list of Return
        One for each passage that the orbit has made of its own accord.
    obstacle : Obstacle or None
        What has stopped it at `time`.
    sizes : ndarray, shape (states,)
        The largest magnitude of each state so far.
    first_sizes : ndarray, shape (states,)
        The least that they are taken to have.
    """

    def __init__(self, field: Field, horizon: float) -> None:
        self.field = field
        self.schedule = Schedule(field, horizon)
        self.arcs: list[Arc] = []
        self.passages: list[Passage] = []
        self.returns: list[Return] = []
        self.obstacle: Obstacle | None = None
        self.time = 0.0
        self.point = field.start
        self.sizes = self.first_sizes = _first_sizes(field, horizon)
        self._held: Group | None = None
        self._depths = np.where(field.own_start == 0, np.inf, 0.0)
        self._sides = np.sign(field.own_start)
        self._steps_left = _MOST_STEPS
        self._unmoved_in_a_row = 0

    def has_reached(self, end: float) -> bool:
        return bool(self.passages) and self.time >= end - 2 * self.schedule.instant

    def advance(self, end: float) -> None:
        """Add the layer of the start, or one arc and the passage after it. Or find an obstacle."""
        try:
            with np.errstate(all="ignore"):
                if self.passages:
                    self._follow(end)
                else:
                    self._land(Kind.START)
        except Stopped as stop:
            self.obstacle = stop.obstacle
        except np.linalg.LinAlgError:
            self.obstacle = Obstacle.DEGENERATE

    def _follow(self, end: float) -> None:
        if len(self.returns) >= MOST_JUMPS or len(self.arcs) >= _MOST_ARCS:
            raise Stopped(Obstacle.TOO_LONG)
        window = self.schedule.window(self.time, end)
        t = window.inside(self.time)
        groups = self._groups(t)
        for group in (group for group in groups if group.supply is Supply.INFLOW):
            telling = holding.telling_sizes(self.field, group, self.point, t, self.sizes)
            self.sizes = np.maximum(self.sizes, telling)
            self.first_sizes = np.maximum(self.first_sizes, telling)
        branch = Branch(self.field, self.point, window, self.sizes, groups)
        arc = follow_arc(branch, self.point, self._depths, self._steps_left)

        self.arcs.append(arc)
        self._steps_left -= arc.steps
        self._depths = arc.depths
        self._move(arc.points)
        self.time = min(float(arc.times[-1]), window.end)

        kind = arc.ending.kind
        self._unmoved_in_a_row = self._unmoved_in_a_row + 1 if kind is End.OFF else 0
        if kind is End.OUT_OF_STEPS:
            raise Stopped(Obstacle.TOO_LONG)
        if self._unmoved_in_a_row > _MOST_RETURNS:
            raise Stopped(Obstacle.DEGENERATE)
        if kind is End.STALLED and branch.held:
            raise Stopped(Obstacle.THRESHOLD)
        if kind is End.WINDOW:
            self.time = window.end
            self._land(Kind.SWITCH, has_events=True)
        elif kind is End.OFF:
            # Smooth fast terms leave a point at once only if it was a fold from the start.
            is_fold = arc.lengths[-1] < _NO_LENGTH and not self.field.has_fast_switches
            self.time = float(arc.times[0]) if is_fold else self.time
            self._land(Kind.FOLD if is_fold else Kind.SWITCH)
        elif kind is End.RELEASED:
            self._held = None
        elif kind is not End.SUPPLY:
            passage = leave(arc, self._sides)
            if passage.kind is Kind.HOLD:
                self._hold(arc.ending.group)
            self._pass(passage)

    def _groups(self, t: float) -> list[Group]:
        """Those at 0. The held one stays so, unless a jump or a switch has changed its growth."""
        field, w = self.field, self.point
        groups = groups_at(field, w, t, self.sizes, self._depths)
        held, self._held = self._held, None
        for i, group in enumerate(groups):
            was_held = held is not None and np.array_equal(group.members, held.members)
            if was_held and holding.is_at_threshold(field, group, w, t, self.sizes):
                self._hold(group)
                groups[i] = replace(group, is_held=True)
        return groups

    def _hold(self, group: Group | None) -> None:
        if self._held or group is None or group.supply is not Supply.INFLOW:
            raise Stopped(Obstacle.THRESHOLD)
        self._held = group

    def _land(self, kind: Kind, has_events: bool = False) -> None:
        """Fire the events of this time, and follow the layer from wherever the point is."""
        before = start = self.point
        may_fire = has_events or kind is Kind.START
        if may_fire and self.schedule.is_due(self.time):
            start = self.schedule.fired(before, self.time, in_limit=True)
            self._depths, self._sides = self._depths_after_events()
            self.sizes = np.maximum(self.sizes, np.abs(start))
            kind = kind if kind is Kind.START else Kind.EVENT

        layer = follow_jump(self.field, start, self.time + self.schedule.instant, self.sizes)
        points = np.vstack([before, layer])
        if kind in (Kind.SWITCH, Kind.FOLD) and norm((points - before) / self.sizes) < _UNMOVED:
            self._move(points)
        else:
            self._pass(Passage(kind, self.time, points))

    def _depths_after_events(self) -> tuple[Vector, Vector]:
        """And the sides. A state that stays at 0 takes the depth of those that it is made from."""
        w, t = self.point, self.time
        plain = self.schedule.fired(w, t, in_limit=False)
        depths, sides = np.where(plain == 0, np.inf, 0.0), np.sign(plain)
        for source in np.flatnonzero((w == 0) & np.isfinite(self._depths)):
            traced = w.copy()
            traced[source] = _TRACE * self.sizes[source] * (self._sides[source] or 1.0)
            after = self.schedule.fired(traced, t, in_limit=False)
            powers = np.round(np.log(np.abs(after) / self.sizes) / np.log(_TRACE))
            inherited = np.where(after == 0, np.inf, powers * self._depths[source])
            sides = np.where(inherited < depths, np.sign(after), sides)
            depths = np.minimum(depths, inherited)
        return depths, sides

    def _pass(self, passage: Passage) -> None:
        # A seed that grows as soon as a layer has ended is a part of that layer.
        last = self.passages[-1] if self.passages else None
        if last and passage.kind is Kind.SWITCH and passage.time == last.time:
            self.passages.pop()
            self.returns = [r for r in self.returns if r.passage is not last]
            passage = last._replace(points=np.vstack([last.points, passage.points]))
        self.passages.append(passage)
        self._unmoved_in_a_row = 0
        self._move(passage.points)
        self.time = passage.time + passage.pause
        if passage.kind not in (Kind.START, Kind.EVENT, Kind.HOLD):
            self.returns.append(Return(passage.time, self.point, self._depths, passage))

    def _move(self, points: Vector) -> None:
        """Go to the last of `points`, and note the sizes and the signs on the way."""
        self.point = points[-1]
        self.sizes = np.maximum(self.sizes, np.abs(points).max(axis=0))
        was_moved = (points[1:] != 0).any(axis=0)
        self._depths = np.where(was_moved, 0.0, self._depths)

        is_clear = np.abs(points) > _CLEAR_OF_ZERO * self.sizes
        last_clear = len(points) - 1 - np.argmax(is_clear[::-1], axis=0)
        signs = np.sign(points[last_clear, np.arange(len(self.point))])
        self._sides = np.where(is_clear.any(axis=0), signs, self._sides)


def _first_sizes(field: Field, horizon: float) -> Vector:
    """From the start and from a rough solve of the full model, so that units do not matter.

    Its early part is preferred: a size that is too small is soon corrected, and one that is too
    large, as from a solution that blows up, is not.
    """
    rates = field.full
    times = np.linspace(0, horizon, POINTS)
    start = rates.named(field.own_start)
    path = integrate(rates.form, start, times, rtol=_ROUGH, atol=None, max_steps=_ROUGH_STEPS)
    seen = np.abs(np.vstack([field.own_start, rates.stacked(path.states)]))

    early = seen[: 2 + int(_EARLY * len(seen))].max(axis=0)
    sizes = np.maximum(np.abs(field.start), np.where(early > 0, early, seen.max(axis=0)))
    if path.failure:
        sizes = np.where(field.start != 0, np.abs(field.start), sizes)
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
