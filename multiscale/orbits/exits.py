"""From the end of an arc to the jump that follows: its kind, its side, and its first point."""

from enum import Enum
from itertools import product
from typing import NamedTuple

import numpy as np

from multiscale.orbits.arcs import LOOK_AHEAD, TURNING, Arc, End
from multiscale.orbits.branch import Branch, Frame
from multiscale.orbits.field import Vector, norm
from multiscale.orbits.groups import Group, Supply
from multiscale.orbits.layers import follow_jump
from multiscale.orbits.stops import Obstacle, Stopped

# Lengths are shares of the sizes of the states.
# A jump starts this far along an eigenvector that repels. The error is the square of that.
_NUDGE = 1e-7
# Where the eigenvalue is 0, the least of these is taken at which the fast terms stand clear of
# rounding: they must be above the second figure times their largest slope.
_NUDGES_AT_A_FOLD, _CLEAR = (5e-5, 1e-3), 1e-11
# The arc is compared at these two lengths before its end. A quantity that vanishes at the end
# keeps a hundredth from the first to the second, and any other keeps more than the third figure.
_FAR, _NEAR, _KEPT = 1e-4, 1e-6, 0.1
# To see where it leads, the layer is started this far past a crossing of branches. It has only
# changed to the other branch if it moves by less than the second figure, which allows for the
# square root at a pitchfork.
_PAST, _NO_JUMP = 1e-5, 3e-2
# A push across a crossing that is below this share of the slow speed may be 0 at the crossing.
_NO_PUSH = 10 * LOOK_AHEAD
# Where the fast motion is curved, a straight nudge falls back behind the fold by its square. So the
# slow flow is added, for the least of these multiples of that square that will do.
_ADVANCES = (0.0, 1.0, 10.0, 100.0)


class Kind(Enum):
    FOLD = "fold"
    CORNER = "corner"
    DELAYED = "delayed exit"
    TRANSCRITICAL = "transcritical"
    EXCHANGE = "exchange of stability"
    HOLD = "held at a threshold"
    EVENT = "event"
    SWITCH = "switch"
    START = "start"


class Passage(NamedTuple):
    """A move from one arc to the next, through `points`, (points, states).

    The next arc begins `pause` later, which is not 0 only at an exchange of stability.
    """

    kind: Kind
    time: float
    points: Vector
    pause: float = 0.0


def leave(arc: Arc, sides: Vector) -> Passage:
    """The passage after an arc that has stopped attracting. `sides` has the sign of each state."""
    kind, group, _ = arc.ending
    sizes = arc.branch.sizes
    if kind is End.PAIR:
        raise Stopped(Obstacle.PAIR)
    if group is not None:
        return _from_group(arc, group, sides, sizes)
    if kind is End.CROSSING:
        return _from_crossing(arc, sizes)
    return _from_fold(arc, sizes)


def _jump(branch: Branch, kind: Kind, w: Vector, t: float, nudge: Vector, sizes: Vector) -> Passage:
    points = follow_jump(branch.field, w + nudge, branch.window.inside(t), sizes)
    return Passage(kind, t, np.vstack([w, points]))


def _in_all_states(branch: Branch, frame: Frame, direction: Vector) -> Vector:
    """A direction of a Frame in the model's units, with 1 as its largest scaled entry."""
    return branch.in_all_states(frame, direction / norm(direction))


def _slow_step(branch: Branch, w: Vector, t: float, frame: Frame) -> tuple[Vector, float]:
    """The slow terms and the time in which they move the point by 1 in the scales of a Frame."""
    slow = np.where(branch.at_zero, 0.0, branch.field.slow(w, branch.window.inside(t)))
    pace = 1 / max(norm(slow[branch.free] / frame.scale), 1 / frame.time_scale)
    return slow * pace, pace


def _from_fold(arc: Arc, sizes: Vector) -> Passage:
    """The layer leaves along the null vector, to the side to which the arc was moving."""
    branch = arc.branch
    places = [arc.before_the_end(length) for length in (_FAR, _NEAR)]
    far, near = (branch.frame(*place) for place in places)
    far_tangent = branch.tangent(*places[0], far)
    near_tangent = branch.tangent(*places[1], near)
    far_rates, near_rates = far.eigenvalues(), near.eigenvalues()

    vanishes = branch.rank and abs(near_rates[0].real) < _KEPT * abs(far_rates[0].real)
    if arc.ending.kind is End.STALLED and not vanishes:
        raise Stopped(Obstacle.STALLED)
    w, t = arc.points[-1], float(arc.times[-1])
    rates = branch.frame(w, t).eigenvalues()
    if abs(rates[0].imag) > TURNING * norm(rates):
        raise Stopped(Obstacle.PAIR)
    if branch.rank > 1 and abs(near_rates[1].real) < _KEPT * abs(far_rates[1].real):
        raise Stopped(Obstacle.DEGENERATE)
    if vanishes and abs(near_tangent.time) > _KEPT * abs(far_tangent.time):
        raise Stopped(_without_a_push(branch))

    if vanishes:
        w, t = branch.projected(w, t)
    frame = branch.frame(w, t)
    right, left = frame.critical_vectors()
    side = np.sign(left @ near_tangent.correction)
    nudge = _clear_nudge(branch, w, t, frame, side * right, side * left)
    return _jump(branch, Kind.FOLD if vanishes else Kind.CORNER, w, t, nudge, sizes)


def _without_a_push(branch: Branch) -> Obstacle:
    """What it is if an eigenvalue vanishes while the slow speed stays finite."""
    is_at_zero = branch.at_zero[branch.free].sum() == branch.rank
    return Obstacle.THRESHOLD if is_at_zero else Obstacle.FOLDED


def _clear_nudge(
    branch: Branch, w: Vector, t: float, frame: Frame, right: Vector, left: Vector
) -> Vector:
    """The least step along `right` from which the fast terms carry the point further."""
    slow, _ = _slow_step(branch, w, t, frame)
    for length, advance in product(_NUDGES_AT_A_FOLD if right.any() else (), _ADVANCES):
        nudge = length * _in_all_states(branch, frame, right) + advance * length**2 * slow
        rates = branch.field.fast(w + nudge, branch.window.inside(t))[branch.free] / frame.scale
        if left @ rates > _CLEAR * norm(frame.slopes):
            return nudge
    raise Stopped(Obstacle.DEGENERATE)


def _from_crossing(arc: Arc, sizes: Vector) -> Passage:
    """The solution lags behind its branch, and that lag decides the side.

    This is the criterion of the normal form for a transcritical point, without the normal form.
    """
    branch = arc.branch
    w, t = arc.points[-1], float(arc.times[-1])
    frame = branch.frame(w, t)
    tangent = branch.tangent(w, t, frame)
    right, left = frame.critical_vectors()
    push = -left @ tangent.correction
    if abs(push) < _NO_PUSH:
        raise Stopped(Obstacle.CANARD)

    w, t = w + arc.ending.ahead * tangent.states, t + arc.ending.ahead * tangent.time
    direction = _in_all_states(branch, frame, np.sign(push) * right)
    return _across(branch, w, t, *_slow_step(branch, w, t, frame), direction, sizes)


def _across(
    branch: Branch,
    w: Vector,
    t: float,
    velocity: Vector,
    pace: float,
    direction: Vector,
    sizes: Vector,
) -> Passage:
    """Leave a crossing of two branches at once, by a jump or along the other branch.

    `velocity` and `pace` are dw/ds and dt/ds of a motion past the crossing.
    """
    beyond = w + _PAST * velocity
    trial = _jump(branch, Kind.EXCHANGE, beyond, t + _PAST * pace, _NUDGE * direction, sizes)
    landing = trial.points[-1]
    if norm((landing - w) / np.maximum(sizes, np.abs(w))) > _NO_JUMP:
        return _jump(branch, Kind.TRANSCRITICAL, w, t, _PAST * direction, sizes)
    left = branch.at_zero & (direction != 0)
    if left.any() and not landing[left].any():
        return Passage(Kind.HOLD, t, w[None])
    return Passage(Kind.EXCHANGE, t, np.array([w, landing]), _PAST * pace)


def _from_group(arc: Arc, group: Group, sides: Vector, sizes: Vector) -> Passage:
    """A group leaves 0 along its leading eigenvector, on the side from which it came or is fed."""
    branch = arc.branch
    w, t = arc.points[-1], float(arc.times[-1])
    frame = branch.frame(w, t)
    if group.supply is Supply.GROUP:
        raise Stopped(Obstacle.ENTANGLED)
    if group.supply is Supply.INFLOW:
        inflow = branch.field.full(w, branch.window.inside(t))
        sides = np.sign(inflow) if inflow[group.members].any() else np.ones(len(w))

    tangent = branch.tangent(w, t, frame)
    beyond = branch.frame(w + _PAST * tangent.states, t + _PAST * tangent.time).jacobian
    if group.carries and group.leading(frame.jacobian).real < 0:
        return Passage(Kind.HOLD, t, w[None])
    is_gradual = group.leading(frame.jacobian).real < _KEPT * group.leading(beyond).real
    if is_gradual:
        direction = _growing_direction(branch, group, beyond, sides, sizes)
        return _across(branch, w, t, tangent.states, tangent.time, direction, sizes)

    direction = _growing_direction(branch, group, frame.jacobian, sides, sizes)
    # Without a delay, only a switch or the end of a layer makes a group grow all at once.
    is_delayed = group.supply is Supply.SEALED and arc.times[-1] > arc.times[0]
    kind = Kind.DELAYED if is_delayed else Kind.SWITCH
    return _jump(branch, kind, w, t, _NUDGE * direction, sizes)


def _growing_direction(
    branch: Branch, group: Group, jacobian: Vector, sides: Vector, sizes: Vector
) -> Vector:
    """The eigenvector of the whole Jacobian for the group's leading eigenvalue.

    Its side is known if the members only add to each other's growth, as each keeps its sign then.
    """
    members = group.members
    known = np.sign(sides[members].sum()) or 1.0
    signs = np.where(sides[members] == 0, known, sides[members])
    block = group.block(jacobian) * signs * signs[:, None]
    if (block[~np.eye(len(members), dtype=bool)] < 0).any():
        raise Stopped(Obstacle.ENTANGLED)
    values, vectors = np.linalg.eig(block)
    leading = np.argmax(values.real)

    direction = np.zeros(len(sizes))
    direction[members] = signs * np.abs(vectors[:, leading])
    follows = np.ones(len(sizes), bool)
    for other in branch.groups:
        follows[other.members] = other is not group and other.supply is Supply.GROUP
    shifted = values[leading].real * np.eye(follows.sum()) - jacobian[follows][:, follows]
    direction[follows] = np.linalg.solve(shifted, jacobian[follows] @ direction)
    return direction / norm(direction / sizes)
