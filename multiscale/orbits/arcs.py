"""One slow arc: the flow on a branch, integrated in arc length until something ends it.

The unknowns are the states, the time since the arc began, and the depth of each sealed group.
After each step the point is examined, and an ending is located by bisection on the dense output.
The field needs linear algebra at each point, so it is no Model, and SciPy's LSODA integrates it.
"""

import warnings
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA, DenseOutput
from scipy.interpolate import CubicSpline

from multiscale.orbits import holding
from multiscale.orbits.branch import Branch, Frame
from multiscale.orbits.field import Vector, norm
from multiscale.orbits.groups import Group, Supply

# Jumps are to be right to 1e-6 after a hundred arcs. ATOL is a share of each state's size.
RTOL, ATOL = 1e-11, 1e-14
# The first and the longest step, in arc length. Attraction is only looked at between steps.
_FIRST_STEP, _LONGEST_STEP = 1e-7, 0.02
# A spline through so many points of each step is as accurate as the step.
_POINTS_IN_A_STEP = 6
# Enough to halve a step down to rounding.
_BISECTIONS = 50
# A point this far from the manifold has left it, at a switch or by the solver's errors.
_OFF_THE_MANIFOLD = 1e-7
# The solver's errors are taken out once they are this large. They grow where two branches near.
# The solver then starts again, which it may do once in so many steps.
_DRIFT, _STEPS_TO_RESTART = 1e-9, 8
# Those errors would make two crossing branches miss each other, within about their square root.
# So a crossing is extrapolated to from this far before it.
LOOK_AHEAD = 1e-4
# It is a crossing if less than this share of the least singular value is left there.
_RANK_LOST = 0.05
# An arc has stalled if so many steps have moved it by less than this.
_STALL_STEPS, _STALL_LENGTH = 300, 1e-9
# A state that grows by this factor within one arc is blowing up.
_BLOWN_UP = 1e30
# An eigenvalue is complex if its imaginary part is above this share of the largest one's modulus.
TURNING = 1e-4
# A state that swings by less than this share of what another does, each over its size, may hide a
# sharp turn of the branch. A swing below the second share of its size may be the solver's errors.
_HIDDEN, _NO_SWING = 1e-2, 1e-9
# Within this share of its range from a threshold, a group shows that it is off it only for eps
# below the square, which is at the foot of any ladder.
_NEAR_A_THRESHOLD = 1e-3


class End(Enum):
    WINDOW = auto()  # The next stop in time is reached.
    LOSS = auto()  # A fast eigenvalue reaches the axis.
    CROSSING = auto()  # Another branch is just ahead.
    SURFACED = auto()  # The depth of a sealed group is 0 again.
    THRESHOLD = auto()  # A group that has no depth of its own starts to grow.
    RELEASED = auto()  # A held group is no longer pushed against its threshold.
    PAIR = auto()  # The leading eigenvalues of a group cross the axis as a complex pair.
    SUPPLY = auto()  # An inflow to a group starts or ends.
    OFF = auto()  # The point is no longer on the manifold.
    STALLED = auto()
    OUT_OF_STEPS = auto()


class Ending(NamedTuple):
    """`ahead` is the arc length to a crossing."""

    kind: End
    group: Group | None = None
    ahead: float = 0.0


@dataclass(frozen=True)
class Arc:
    """Points of a slow arc. The last is just past its `ending`.

    Attributes
    ----------
    lengths, times : ndarray, shape (points,)
    points : ndarray, shape (points, states)
    depths : ndarray, shape (states,)
        At its end.
    """

    branch: Branch
    lengths: Vector
    times: Vector
    points: Vector
    depths: Vector
    ending: Ending
    steps: int

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.lengths, np.column_stack([self.points, self.times - self.times[0]]))

    def nears_a_threshold(self) -> bool:
        """Whether an inflow holds a group just below its threshold at the end."""
        branch = self.branch
        w, t = self.points[-1], branch.window.inside(self.times[-1])
        return any(
            -holding.growth(branch.field, group, w, t)
            < _NEAR_A_THRESHOLD * holding.range_of_growth(branch.field, group, w, t, branch.sizes)
            for group in branch.groups
            if group.carries
        )

    def before_the_end(self, length: float) -> tuple[Vector, float]:
        if len(self.lengths) < 2:
            return self.points[0], float(self.times[0])
        *w, elapsed = self._spline(max(self.lengths[-1] - length, 0.0))
        return np.array(w), float(self.times[0] + elapsed)

    def at(self, times: Vector) -> Vector:
        """The states, (times, states). A time outside the arc gets its nearer end."""
        if len(self.lengths) < 2:
            return np.tile(self.points[0], (len(times), 1))
        last = len(self.times) - 1
        after = np.searchsorted(np.maximum.accumulate(self.times), times).clip(1, last)
        low, high = self.lengths[after - 1], self.lengths[after]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_early = self._spline(middle)[:, -1] < times - self.times[0]
            low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
        return np.asarray(self._spline(low)[:, :-1])


class _Flow:
    """The equations of an arc in its unknowns y, and the tests that end it."""

    def __init__(self, branch: Branch, w: Vector, depths: Vector) -> None:
        self.branch = branch
        self.size = len(w)
        self.distance = 0.0
        self.sealed = [group for group in branch.groups if group.supply is Supply.SEALED]
        self.start = np.array([*w, 0.0, *(depths[group.members].min() for group in self.sealed)])
        self._inflows = self._inflows_at(*self.place(self.start))
        self._thresholds = {id(group): self._threshold_of(group, w) for group in branch.groups}

    def _threshold_of(self, group: Group, w: Vector) -> float:
        """The rate of growth that ends the arc. A group that was just released starts at it."""
        if group.supply is not Supply.INFLOW:
            return 0.0
        branch = self.branch
        t = branch.window.inside(branch.window.begin)
        span = holding.range_of_growth(branch.field, group, w, t, branch.sizes)
        margin, rate = holding.NEAR_THE_POLE * span, holding.growth(branch.field, group, w, t)
        if not group.carries:
            return margin if 0 <= rate < margin else 0.0
        return -margin if group.is_held or rate >= 0 else max(-margin, rate / 2)

    def place(self, y: Vector) -> tuple[Vector, float]:
        w = np.where(self.branch.at_zero, 0.0, y[: self.size])
        return w, self.branch.window.begin + y[self.size]

    def tolerances(self) -> Vector:
        branch = self.branch
        jacobian = branch.frame(*self.place(self.start)).jacobian
        depth = branch.time_unit * (norm(np.diag(jacobian)) or 1.0)
        return ATOL * np.array([*branch.sizes, branch.time_unit, *[depth] * len(self.sealed)])

    def __call__(self, length: float, y: Vector) -> Vector:
        w, t = self.place(y)
        try:
            frame = self.branch.frame(w, t)
            tangent = self.branch.tangent(w, t, frame)
            sinking = [-g.leading(frame.jacobian).real * tangent.time for g in self.sealed]
        except np.linalg.LinAlgError:
            return np.full(len(y), np.nan)
        return np.concatenate([tangent.states, [tangent.time, *sinking]])

    def _inflows_at(self, w: Vector, t: float) -> list[tuple[bool, bool]]:
        branch = self.branch
        if not branch.groups:
            return []
        full = branch.field.full(w, branch.window.inside(t))
        slow = branch.field.slow(w, branch.window.inside(t))
        return [(bool(full[g.members].any()), bool(slow[g.members].any())) for g in branch.groups]

    def ending(self, y: Vector) -> tuple[Ending | None, Frame | None]:
        """What has ended the arc by the time that it reaches y, and the manifold there."""
        branch = self.branch
        w, t = self.place(y)
        if not np.isfinite(y).all() or norm(w / branch.sizes) > _BLOWN_UP:
            return Ending(End.STALLED), None
        if t >= branch.window.end:
            return Ending(End.WINDOW), None
        try:
            frame = branch.frame(w, t)
        except np.linalg.LinAlgError:
            return Ending(End.STALLED), None

        self.distance = branch.distance(w, t, frame)
        if self.distance > _OFF_THE_MANIFOLD:
            return Ending(End.OFF), frame
        if branch.rank and frame.eigenvalues()[0].real >= 0:
            return self._group_ending(y[self.size + 1 :], frame) or Ending(End.LOSS), frame
        if self._inflows_at(w, t) != self._inflows:
            return Ending(End.SUPPLY), frame
        if branch.held and self._is_released(branch.held, w, t, frame):
            return Ending(End.RELEASED, branch.held), frame
        return self._group_ending(y[self.size + 1 :], frame), frame

    def _is_released(self, group: Group, w: Vector, t: float, frame: Frame) -> bool:
        """Once it is not pushed, or its inflow alone keeps it twice as far from the pole."""
        branch = self.branch
        _, left = holding.mode(group, frame.jacobian, branch.at_zero)
        t = branch.window.inside(t)
        side = np.sign(left @ branch.field.full(w, t)) or 1.0
        size = side * branch.tangent(w, t, frame).held
        inflow = abs(left @ branch.field.slow(w, t))
        return bool(size < 0 or 2 * abs(self._thresholds[id(group)]) * size < inflow)

    def projected(self, y: Vector) -> Vector:
        w, t = self.branch.projected(*self.place(y))
        return np.array([*w, t - self.branch.window.begin, *y[self.size + 1 :]])

    def _group_ending(self, depths: Vector, frame: Frame) -> Ending | None:
        depth_of = dict(zip(map(id, self.sealed), depths, strict=True))
        for group in self.branch.groups:
            if group.supply is Supply.NEVER or group.is_held:
                continue
            if (rate := group.leading(frame.jacobian)).real <= self._thresholds[id(group)]:
                continue
            if abs(rate.imag) > TURNING * norm(np.linalg.eigvals(group.block(frame.jacobian))):
                return Ending(End.PAIR, group)
            if group.supply is not Supply.SEALED:
                return Ending(End.THRESHOLD, group)
            if depth_of[id(group)] <= 0:
                return Ending(End.SURFACED, group)
        return None

    def crossing(self, y: Vector, before: Frame, now: Frame, step: float) -> Ending | None:
        """Where two branches cross, the slopes of the fast terms lose a rank."""
        if not self.branch.rank:
            return None
        least = now.singular_values[-1]
        fall = before.singular_values[-1] - least
        if not fall > 0 or (ahead := step * least / fall) > LOOK_AHEAD:
            return None
        there = self.branch.frame(*self.place(y + ahead * self(0.0, y)))
        is_lost = there.singular_values[-1] < _RANK_LOST * least
        return Ending(End.CROSSING, ahead=ahead) if is_lost else None

    def is_a_crossing(self, before: Vector, y: Vector) -> bool:
        """Whether a step has gone over one at y, as it can where the branch is straight."""
        earlier, there = (self.branch.frame(*self.place(point)) for point in (before, y))
        return bool(there.singular_values[-1] < _RANK_LOST * earlier.singular_values[-1])

    def has_stalled(self, earlier: Vector, y: Vector, frame: Frame) -> bool:
        moved = norm((y - earlier)[self.branch.free] / frame.scale)
        return max(moved, abs(y - earlier)[self.size] / frame.time_scale) < _STALL_LENGTH


def follow_arc(branch: Branch, w: Vector, depths: Vector, most_steps: int) -> Arc:
    """From w at the begin of the branch's window.

    A branch may turn within a small part of a state's range, as the Oregonator's does. An arc that
    ends at such a turn is followed again, with each state measured by its swing on that arc.
    """
    arc = _followed(branch, w, depths, most_steps)
    if arc.ending.kind not in (End.LOSS, End.CROSSING, End.STALLED):
        return arc
    swings = np.ptp(arc.points, axis=0) / branch.sizes
    duration = (arc.times[-1] - arc.times[0]) / branch.time_unit
    shares = swings / min(max(swings.max(), duration), 1.0)
    is_hidden = (shares < _HIDDEN) & (swings > _NO_SWING)
    if not is_hidden.any():
        return arc
    sizes = np.where(is_hidden, shares, 1.0) * branch.sizes
    closer = Branch(branch.field, w, branch.window, sizes, branch.groups)
    return _followed(closer, w, depths, most_steps)


def _followed(branch: Branch, w: Vector, depths: Vector, most_steps: int) -> Arc:
    flow = _Flow(branch, w, depths)
    lengths, values = [np.zeros(1)], [flow.start[None]]
    ending, frame = flow.ending(flow.start)
    solver = _solver(flow, 0.0, flow.start)
    while ending is None:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            solver.step()
        if solver.status == "failed" or not solver.t > solver.t_old:
            ending = Ending(End.STALLED)
            break

        dense, reached, before = solver.dense_output(), solver.t, frame
        ending, frame = flow.ending(solver.y)
        if ending:
            ending, reached = _located(flow, dense, ending)
        lengths.append(np.linspace(solver.t_old, reached, _POINTS_IN_A_STEP + 1)[1:])
        values.append(dense(lengths[-1]).T)
        if ending:
            break

        assert before is not None and frame is not None
        ending = flow.crossing(solver.y, before, frame, solver.step_size)
        earlier = values[-_STALL_STEPS][-1] if len(values) > _STALL_STEPS else None
        if earlier is not None and flow.has_stalled(earlier, solver.y, frame):
            ending = Ending(End.STALLED)
        elif len(values) > most_steps:
            ending = Ending(End.OUT_OF_STEPS)
        elif flow.distance > _DRIFT and branch.rank and len(values) % _STEPS_TO_RESTART == 0:
            solver = _solver(flow, solver.t, flow.projected(solver.y))
    return _arc(flow, np.concatenate(lengths), np.vstack(values), depths, ending, len(values))


def _solver(flow: _Flow, length: float, y: Vector) -> LSODA:
    steps = {"first_step": _FIRST_STEP, "max_step": _LONGEST_STEP}
    return LSODA(flow, length, y, np.inf, rtol=RTOL, atol=flow.tolerances(), **steps)


def _located(flow: _Flow, dense: DenseOutput, ending: Ending) -> tuple[Ending, float]:
    """The first ending within a step that has one at its end, and the arc length there."""
    low, high = dense.t_old, dense.t
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if found := flow.ending(dense(middle))[0]:
            ending, high = found, middle
        else:
            low = middle

    ahead = min(LOOK_AHEAD, (high - dense.t_old) * (1 - _FIRST_STEP))
    if ending.kind is End.LOSS and flow.is_a_crossing(dense(high - ahead), dense(high)):
        return Ending(End.CROSSING, ahead=ahead), high - ahead
    return ending, high


def _arc(
    flow: _Flow, lengths: Vector, values: Vector, depths: Vector, ending: Ending, steps: int
) -> Arc:
    """Of points that rounding cannot tell apart, the last is kept."""
    kept = np.array(np.isfinite(values).all(axis=1))
    kept[:-1] &= np.diff(lengths) > ATOL * lengths[1:]
    lengths, values = lengths[kept], values[kept]

    branch, size = flow.branch, flow.size
    points = np.where(branch.at_zero, 0.0, values[:, :size])
    depths = np.where((points != 0).any(axis=0), 0.0, depths)
    for group in branch.groups:
        if group.supply is Supply.INFLOW:
            depths[group.members] = 0.0
    for group, depth in zip(flow.sealed, values[-1, size + 1 :], strict=True):
        depths[group.members] = max(depth, 0.0)
    times = branch.window.begin + values[:, size]
    return Arc(branch, lengths, times, points, depths, ending, steps)
