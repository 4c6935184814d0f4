"""A branch of the critical manifold: its geometry at a point, and the slow flow on it.

No formula for the manifold is needed. The range of the layer's Jacobian J holds the fast
directions, and an orthonormal basis U of it comes from a singular value decomposition. The slow
velocity is w' = h1 + U a, with `a` such that the fast terms stay 0:

    A a + b = 0,    where A = U'JU  and  b = U'(J h1 + dh0/dt).

A has the fast eigenvalues. At a fold it is singular and w' is infinite. So the curve (w, t) is
followed by its arc length, in the direction that the sign of det(-A) gives. It then passes a fold
smoothly, and t turns back there.
"""

from typing import NamedTuple

import numpy as np

from multiscale.orbits import holding
from multiscale.orbits.field import Field, Vector, norm
from multiscale.orbits.groups import Group
from multiscale.orbits.schedule import Window
from multiscale.orbits.stops import Obstacle, Stopped

# An eigenvalue below this share of the largest is 0. A landing is found some digits better.
ZERO_RATE = 1e-8
# Newton's method starts within the solver's errors, so it needs few steps.
_NEWTON_STEPS = 3
# The unit of time is at least this share of the time on the clock, or rounding would show in it.
_LEAST_TIME_UNIT = 1e-4


class Frame(NamedTuple):
    """The manifold at a point, in the free states, each over its `scale`.

    Attributes
    ----------
    scale : ndarray, shape (free,)
    slopes : ndarray, shape (free, free + 1)
        Of the fast terms, by the states and then by the time over `time_scale`.
    fibres : ndarray, shape (free, rank)
        U.
    singular_values : ndarray, shape (rank,)
    block : ndarray, shape (rank, rank)
        A.
    jacobian : ndarray, shape (states, states)
        Of all the states, in the model's units.
    """

    scale: Vector
    time_scale: float
    slopes: Vector
    fibres: Vector
    singular_values: Vector
    block: Vector
    jacobian: Vector

    def eigenvalues(self) -> np.ndarray:
        """The fast ones, from right to left."""
        values = np.diag(self.block) if len(self.block) < 2 else np.linalg.eigvals(self.block)
        return values[np.argsort(-values.real)]

    def critical_vectors(self) -> tuple[Vector, Vector]:
        """The right and the left eigenvector of the leading eigenvalue, with the product 1."""
        values, vectors = np.linalg.eig(self.block)
        leading = np.argmax(values.real)
        left = np.linalg.pinv(vectors)[leading].real
        return self.fibres @ vectors[:, leading].real, self.fibres @ left


class Tangent(NamedTuple):
    """dw/ds and dt/ds. `correction` is the part U a of the first, scaled as in a Frame.

    `held` is the size of a held group, over eps.
    """

    states: Vector
    time: float
    correction: Vector
    held: float = 0.0


class Branch:
    """The attracting branch through a point, within one window of time.

    Attributes
    ----------
    free : ndarray of int
        All states but those of the groups at 0 that have no part in the slow flow.
    rank : int
        The number of fast directions among those.
    time_unit : float
        About the time in which the slow flow changes a state by its size.
    held : Group or None
    """

    def __init__(
        self, field: Field, w: Vector, window: Window, sizes: Vector, groups: list[Group]
    ) -> None:
        self.field = field
        self.window = window
        self.sizes = sizes
        self.groups = groups
        self.origin = w
        self.held = next((group for group in groups if group.is_held), None)
        self.at_zero = np.zeros(len(w), bool)
        is_free = np.ones(len(w), bool)
        for group in groups:
            self.at_zero[group.members] = True
            is_free[group.members] = group.carries and not self.held
        self.free = np.flatnonzero(is_free)

        t = window.inside(window.begin)
        self.rank = self._rank(field.fast.slopes(w, t).jacobian)
        speed = norm((field.slow(w, t) / sizes)[~self.at_zero])
        unit = 1 / max(speed, 1 / (window.end - window.begin))
        self.time_unit = max(unit, _LEAST_TIME_UNIT * window.begin)

    def _rank(self, jacobian: Vector) -> int:
        if not np.isfinite(jacobian).all():
            raise Stopped(Obstacle.DEGENERATE)
        zero = ZERO_RATE * norm(np.abs(np.linalg.eigvals(jacobian)))
        eigenvalues = np.linalg.eigvals(jacobian[self.free][:, self.free])
        fast = eigenvalues[np.abs(eigenvalues) > zero]
        if (fast.real > zero).any():
            raise Stopped(Obstacle.REPELLING)
        if (fast.real >= -zero).any():
            raise Stopped(Obstacle.DEGENERATE)
        return len(fast)

    def frame(self, w: Vector, t: float) -> Frame:
        """Raises LinAlgError where the slopes are not finite."""
        free = self.free
        scale = np.hypot(self.sizes, w - self.origin)[free]
        # A solution that has come to rest then needs few steps, however long the horizon is.
        time_scale = self.time_unit + abs(t - self.window.begin)
        jacobian, drift = self.field.fast.slopes(w, self.window.inside(t))

        slopes = np.empty((len(free), len(free) + 1))
        slopes[:, :-1] = jacobian[free[:, None], free] * scale
        slopes[:, -1] = drift[free] * time_scale
        slopes /= scale[:, None]
        if not np.isfinite(slopes).all():
            raise np.linalg.LinAlgError
        fibres, values = slopes[:, :0], scale[:0]
        if self.rank:
            fibres, values, _ = np.linalg.svd(slopes, full_matrices=False)
            fibres, values = fibres[:, : self.rank], values[: self.rank]
        block = fibres.T @ slopes[:, :-1] @ fibres
        return Frame(scale, time_scale, slopes, fibres, values, block, jacobian)

    def tangent(self, w: Vector, t: float, frame: Frame) -> Tangent:
        """Of length 1, with the states over their scales and the time over its own."""
        t = self.window.inside(t)
        slow = self.field.slow(w, t)[self.free] * frame.time_scale / frame.scale
        sign, correction = self._correction(frame, slow, 1.0)
        velocity = np.where(self.at_zero[self.free], 0.0, slow + correction)

        size = 0.0
        if self.held:
            size, push, further = self._holding(self.held, w, t, frame, velocity)
            velocity, correction = velocity + size * push, correction + size * further
        factor = sign / np.sqrt(1 + velocity @ velocity)
        states = self.in_all_states(frame, factor * velocity)
        return Tangent(states, factor * frame.time_scale, factor * correction, size)

    def in_all_states(self, frame: Frame, direction: Vector) -> Vector:
        """A direction of a Frame, in the model's units."""
        full = np.zeros(len(self.sizes))
        full[self.free] = direction * frame.scale
        return full

    def _correction(self, frame: Frame, velocity: Vector, pace: float) -> tuple[float, Vector]:
        """The sign of det(-A), and the U a that keeps a motion (velocity, pace) on the manifold."""
        if not self.rank:
            return 1.0, np.zeros(len(velocity))
        push = frame.fibres.T @ (frame.slopes[:, :-1] @ velocity + pace * frame.slopes[:, -1])
        block = frame.block
        sign = np.linalg.slogdet(-block)[0]
        if not sign:
            # Exactly on the fold, the tangent is the limit from the attracting side.
            sign, block = 1.0, block - np.spacing(frame.singular_values[0]) * np.eye(self.rank)
        return sign, frame.fibres @ np.linalg.solve(block, -push)

    def _holding(
        self, group: Group, w: Vector, t: float, frame: Frame, velocity: Vector
    ) -> tuple[float, Vector, Vector]:
        """The size of the held group, the velocity that a unit of it adds, and the U a in that."""
        shape, _ = holding.mode(group, frame.jacobian, self.at_zero)
        effect = (frame.jacobian @ shape)[self.free] * frame.time_scale / frame.scale
        _, correction = self._correction(frame, effect, 0.0)
        push = effect + correction

        def change(direction: Vector) -> float:
            """Of the group's rate of growth along a direction, by a central difference."""
            step = holding.STEP / (norm(direction) or 1.0)
            move = step * self.in_all_states(frame, direction)
            ahead = holding.growth(self.field, group, w + move, t)
            behind = holding.growth(self.field, group, w - move, t)
            return (ahead - behind) / (2 * step)

        restoring = -change(push)
        rising = change(velocity) + frame.time_scale * self._drift_of_growth(group, w, t)
        return rising / restoring if restoring > 0 else np.nan, push, correction

    def _drift_of_growth(self, group: Group, w: Vector, t: float) -> float:
        """Its derivative by the time alone, from within the window."""
        if self.field.is_autonomous:
            return 0.0
        # A forcing may be much quicker than the slow flow, so the step is shorter.
        step = holding.STEP * self.time_unit / 10
        times = self.window.inside(t - step), self.window.inside(t + step)
        earlier, later = (holding.growth(self.field, group, w, time) for time in times)
        return (later - earlier) / (times[1] - times[0])

    def distance(self, w: Vector, t: float, frame: Frame) -> float:
        """From the manifold, roughly, as a share of the scales."""
        residual = self.field.fast(w, self.window.inside(t))[self.free] / frame.scale
        if not residual.any():
            return 0.0
        along = frame.fibres.T @ residual
        across = norm(residual - frame.fibres @ along)
        largest = max(norm(frame.slopes), norm(np.diag(frame.jacobian)))
        return max(norm(along / frame.singular_values), across / largest if largest else np.inf)

    def projected(self, w: Vector, t: float) -> tuple[Vector, float]:
        """The nearest point of the manifold, by Gauss-Newton steps, which work at a fold too."""
        for _ in range(_NEWTON_STEPS if self.rank else 0):
            frame = self.frame(w, t)
            residual = self.field.fast(w, self.window.inside(t))[self.free] / frame.scale
            weights = frame.fibres.T @ residual / frame.singular_values**2
            step = frame.slopes.T @ frame.fibres @ weights
            w = w.copy()
            w[self.free] -= np.where(self.at_zero[self.free], 0.0, step[:-1] * frame.scale)
            t -= step[-1] * frame.time_scale
        return w, t
