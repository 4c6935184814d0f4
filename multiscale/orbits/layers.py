"""One fast jump: the layer problem at a frozen time, from a point to the branch where it rests.

A jump starts beside an equilibrium of the layer, and creeps away from it for a long time. So rest
is not judged by speed alone, as in `solvers/layer.py`: the point must also attract. Every step is
kept, since the jump's path is a part of the orbit.
"""

import warnings

import numpy as np
from scipy.integrate import LSODA, OdeSolver, Radau

from multiscale.orbits.arcs import ATOL, RTOL
from multiscale.orbits.branch import ZERO_RATE
from multiscale.orbits.field import Field, Mask, Vector, norm
from multiscale.orbits.groups import blocks, invariant
from multiscale.orbits.stops import Obstacle, Stopped

# A point is at rest within this share of the sizes from an equilibrium. Newton's method does the
# rest. Within the second share it cannot be told from one, and rounding would choose its side.
_AT_REST, _ON_IT = 1e-10, 1e-14
# A state that ends below this share of its size may be tending to 0.
_VANISHED = 1e-8
# A state that starts below this share may be a seed, whose own digits decide where it goes.
_SEED = 1e-3
# A jump creeps away in long steps, over which the rounding errors of its rates add up. So states
# that are no seeds have this absolute tolerance, as a share of their sizes.
_LAYER_ATOL = 1e-12
# The first step, as a share of the shortest time constant.
_FIRST_STEP = 1e-6
# Rest is looked for once in so many steps.
_STEPS_BETWEEN_LOOKS = 8
# LSODA does not see stiffness while its errors are those of rounding, as where a jump creeps away
# beside a quick mode. If so many steps have moved it by less than this, Radau's method goes on.
# If that crawls too, so many times, the layer is at a degenerate point.
_CRAWL_STEPS, _CRAWL, _MOST_CRAWLS = 400, 1e-6, 6
# The swing of the states is measured over spans of so many steps, each of tens of turns if the
# layer oscillates. It is on a cycle if one span keeps this share of the swing of the last.
_SPAN, _LASTING = 4000, 0.99
_MOST_SPANS = 25
# An oscillating state turns more often than this in a span.
_TURNS = 4
# A state that grows this far beyond both its size and 1 is no seed that has grown, in any unit.
_RUNAWAY = 1e25


def follow_jump(field: Field, start: Vector, t: float, sizes: Vector) -> Vector:
    """The points of the layer, (points, states). The last is where it lands."""
    held = invariant(field, start, t, sizes, start == 0)
    seeds = invariant(field, start, t, sizes, np.abs(start) < _SEED * sizes) & ~held
    if not field.fast(start, t).any():
        return start[None]
    distance = _distance(field, start, t, sizes, ~held)
    if distance < _AT_REST and _attracts(field, start, t, ~held):
        return np.array([start, _landing(field, start, t, sizes, ~held)])
    if distance < _ON_IT and not seeds.any():
        return start[None]

    atol = sizes * np.where(seeds, ATOL * norm((start / sizes)[seeds]), _LAYER_ATOL)

    def solver_from(method: type[OdeSolver], w: Vector) -> OdeSolver:
        return method(
            lambda _, w: field.fast(np.where(held, 0.0, w), t),
            0.0,
            w,
            np.inf,
            first_step=_first_step(field, w, t, sizes, ~held),
            rtol=RTOL,
            atol=atol,
            jac=lambda _, w: field.fast.slopes(w, t).jacobian * ~held,
        )

    solver, crawls = solver_from(LSODA, start), 0
    points, limit = [start], _RUNAWAY * np.maximum(sizes, 1.0)
    while True:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            for _ in range(_STEPS_BETWEEN_LOOKS):
                solver.step()
                if solver.status != "running" or not (np.abs(solver.y) < limit).all():
                    # At rest where it does not attract, the steps grow until the time overflows.
                    is_at_rest = distance < _AT_REST and solver.t > _RUNAWAY
                    raise Stopped(Obstacle.REPELLING if is_at_rest else Obstacle.ESCAPE)
                points.append(np.where(held, 0.0, solver.y))
        sizes = np.maximum(sizes, np.abs(points[-_STEPS_BETWEEN_LOOKS:]).max(axis=0))

        distance = _distance(field, points[-1], t, sizes, ~held)
        if distance < _AT_REST and _attracts(field, points[-1], t, ~held):
            return np.array([*points, _landing(field, points[-1], t, sizes, ~held)])
        if (len(points) - 1) % _CRAWL_STEPS == 0 and _crawls(points[-_CRAWL_STEPS:], sizes, seeds):
            if field.has_fast_switches and distance > _SEED:
                raise Stopped(Obstacle.SLIDING)
            crawls += 1
            if crawls > _MOST_CRAWLS:
                raise Stopped(Obstacle.DEGENERATE)
            if isinstance(solver, LSODA):
                solver = solver_from(Radau, points[-1])
        if (len(points) - 1) % _SPAN == 0 and len(points) > 2 * _SPAN:
            _check_progress(np.array(points[-2 * _SPAN :]) / sizes, len(points) // _SPAN)


def _crawls(points: list[Vector], sizes: Vector, seeds: Mask) -> bool:
    """A seed that doubles is on its way, however small it is."""
    is_growing = (np.abs(points[-1]) > 2 * np.abs(points[0]))[seeds].any()
    return norm(np.ptp(points, axis=0) / sizes) < _CRAWL and not is_growing


def _first_step(field: Field, w: Vector, t: float, sizes: Vector, moving: Mask) -> float:
    """LSODA would take it from the speed alone, which is next to 0 where a jump starts."""
    speed = norm(field.fast(w, t) / sizes)
    return _FIRST_STEP / max(speed, norm(_scaled_jacobian(field, w, t, sizes, moving)))


def _scaled_jacobian(field: Field, w: Vector, t: float, sizes: Vector, moving: Mask) -> Vector:
    jacobian = field.fast.slopes(w, t).jacobian * sizes / sizes[:, None]
    if not np.isfinite(jacobian := jacobian[moving][:, moving]).all():
        raise Stopped(Obstacle.DEGENERATE)
    return jacobian


def _distance(field: Field, w: Vector, t: float, sizes: Vector, moving: Mask) -> float:
    """From the nearest equilibrium, at the least, as a share of the sizes."""
    speed = norm(field.fast(w, t) / sizes)
    rate = norm(_scaled_jacobian(field, w, t, sizes, moving))
    return speed / rate if rate else np.inf if speed else 0.0


def _attracts(field: Field, w: Vector, t: float, moving: Mask) -> bool:
    eigenvalues = np.linalg.eigvals(field.fast.slopes(w, t).jacobian[moving][:, moving])
    return bool(eigenvalues.real.max() <= ZERO_RATE * norm(eigenvalues))


def _landing(field: Field, w: Vector, t: float, sizes: Vector, moving: Mask) -> Vector:
    """The limit of the layer from a point near it, with exact zeros for the groups that die out.

    Near its end the layer is linear, and moves the point within the range of its Jacobian J. So
    the step d that is left solves J d = -h0 with d = J c, for some c.
    """
    dying = np.zeros(len(w), bool)
    for members in blocks(field, w, t, sizes, np.abs(w) < _VANISHED * sizes):
        is_member = np.isin(np.arange(len(w)), members)
        # Beside a branch at 0 that repels, a state that small has a value of its own.
        if _attracts(field, np.where(dying | is_member, 0.0, w), t, is_member):
            dying |= is_member

    # What is left of a dying group would blur the rank.
    jacobian = _scaled_jacobian(field, np.where(dying, 0.0, w), t, sizes, moving)
    eigenvalues = np.abs(np.linalg.eigvals(jacobian))
    fibres = np.linalg.svd(jacobian)[0][:, : np.sum(eigenvalues > ZERO_RATE * eigenvalues.max())]

    w = w.copy()
    for _ in range(2):
        residual = fibres.T @ (field.fast(w, t) / sizes)[moving]
        step = np.linalg.lstsq(fibres.T @ jacobian @ fibres, residual)[0]
        w[moving] -= fibres @ step * sizes[moving]
    return np.where(dying, 0.0, w)


def _check_progress(points: Vector, spans: int) -> None:
    """Stop a layer that has not come nearer to rest in the second of two spans of `points`."""
    earlier, later = np.split(points, 2)
    swings = np.ptp(later, axis=0)
    turns = np.count_nonzero(np.diff(np.diff(later[:, np.argmax(swings)]) > 0))
    oscillates = turns > _TURNS and swings.max() > _VANISHED
    is_lasting = swings.max() > _LASTING * np.ptp(earlier, axis=0).max()
    if oscillates and (is_lasting or spans >= _MOST_SPANS):
        raise Stopped(Obstacle.CYCLE)
    if spans >= _MOST_SPANS or swings.max() < _VANISHED:
        raise Stopped(Obstacle.DEGENERATE)
