"""Roots of a few equations, by Newton's method from many seeded starts.

Points are in units of the unknowns' sizes, and each equation is divided by its typical slope. So
the thresholds here are pure numbers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.scales import inlined_definitions

MAX_UNKNOWNS = 40
_STARTS = 300
# At a double root Newton's method only halves the error, and a start may be far out.
_ITERATIONS = 120

# Singular values below this share of the largest are left out of a step.
_STEP_RCOND = 1e-14
# The iteration ends once every relative step is below this, which is near rounding.
_LAST_STEP = 1e-13
# A point whose last step is below this has converged, if only linearly.
_CONVERGED_STEP = 1e-6
# The residual of a root is below this. It is also below the next share of what its slope could
# change, or below the floor: far out, a residual that merely decays, as exp(-x) does, is no root.
_RESIDUAL = 1e-10
_RESIDUAL_BESIDE_SLOPE = 1e-4
_RESIDUAL_FLOOR = 1e-30
# A point beyond this has run off to infinity.
_FARTHEST = 1e7

# A coordinate below this is a rounded zero.
_ZERO = 1e-11
# A singular value counts as zero below this share of the largest, which is taken to be at least
# the second figure, since at a multiple root all may be tiny.
_SINGULAR = 1e-7
_LEAST_SLOPE = 1e-1
# Two roots are one if they are this near. A multiple root has a fraction of the digits only.
_SAME_SIMPLE_ROOT = 1e-7
_SAME_MULTIPLE_ROOT = 1e-3

# A singular root is pushed so far along its null space, and solved again. It lies in a continuum
# if a third of the push remains. The unknowns that then stay moved by the last figure are free.
_PUSH = 0.03
_REMAINS = 0.01
_MOVED = 1e-4


@dataclass(frozen=True)
class Root:
    """`corank` is that of the Jacobian. If the root lies in a continuum, `free` vary along it."""

    values: dict[str, float]
    corank: int
    free: tuple[str, ...]

    @property
    def dimension(self) -> int:
        return self.corank if self.free else 0


def find_roots(
    model: Model,
    residuals: Sequence[sp.Expr],
    centre: Mapping[str, float],
    scales: Mapping[str, float],
) -> list[Root]:
    """Roots in the states that `scales` names. The others stay at `centre`.

    The nearest come first, and those with a negative state last.
    """
    home = np.array([centre[name] / scales[name] for name in scales], float)
    starts = _starts(home)
    with np.errstate(all="ignore"):
        newton = _Newton(model, residuals, centre, scales, starts)
        points, jacobians = newton.solve(starts)
        distance = np.abs(points - home).max(axis=1)
        is_negative = (points < -_ZERO).any(axis=1)

        kept: list[np.ndarray] = []
        roots = []
        for i in np.lexsort((distance, is_negative)):
            null = _null_space(jacobians[i])
            near = _SAME_MULTIPLE_ROOT if len(null) else _SAME_SIMPLE_ROOT
            if not any(np.allclose(points[i], other, rtol=near, atol=near) for other in kept):
                kept.append(points[i])
                roots.append(newton.root_at(points[i], null))
    return roots


def _starts(home: np.ndarray) -> np.ndarray:
    """Shape (starts, unknowns). The first two are `home` and the origin."""
    random = np.random.default_rng(0)
    points = 10 ** random.uniform(-2, 1.5, (_STARTS, len(home)))
    # A fifth range over more decades, half have mixed signs, and a third have some zeros.
    points[::5] **= 3
    points[::2] *= random.choice([-1, 1], points[::2].shape)
    points[::3] *= random.random(points[::3].shape) < 0.6
    points[0] = home
    points[1] = 0.0
    return points


def _null_space(jacobian: np.ndarray) -> np.ndarray:
    """An orthonormal basis, in rows."""
    _, singular, directions = np.linalg.svd(jacobian)
    rank = np.sum(singular > _SINGULAR * singular.max(initial=_LEAST_SLOPE))
    return directions[rank:]


class _Newton:
    """Gauss-Newton on many points at once, shaped (points, unknowns), in units of the scales."""

    def __init__(
        self,
        model: Model,
        residuals: Sequence[sp.Expr],
        centre: Mapping[str, float],
        scales: Mapping[str, float],
        samples: np.ndarray,
    ) -> None:
        self.model = model
        self.names = list(scales)
        self.sizes = np.array(list(scales.values()))
        self.fixed = constants(model) | {name: np.float64(v) for name, v in centre.items()}

        # A row for each equation: its residual, and then its slope by each unknown.
        written = inlined_definitions(model)
        self.table = []
        for residual in residuals:
            residual = residual.xreplace(written)
            slopes = [along(residual, {symbol(name): 1}) for name in self.names]
            self.table.append([residual, *slopes])

        # Each equation is weighed by its typical slope, so that its units do not matter.
        self.weight = np.ones(len(residuals))
        _, jacobians = self._linearise(samples)
        steepest = np.nan_to_num(np.abs(jacobians).max(axis=2), posinf=0.0)
        typical = np.median(steepest, axis=0)
        self.weight = 1 / np.where(typical > 0, typical, 1.0)

    def _linearise(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals of shape (points, equations), and Jacobians (points, equations, unknowns)."""
        zeros = np.zeros(len(points))
        values = dict(zip(self.names, (points * self.sizes).T, strict=True))
        evaluate = Evaluator(self.model, self.fixed | values | {"t": zeros})

        # Adding zeros gives a constant entry the shape of the others.
        table = np.array([[evaluate(entry) + zeros for entry in row] for row in self.table])
        table = table.transpose(2, 0, 1) * self.weight[:, None]
        return table[..., 0], table[..., 1:] * self.sizes

    def solve(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points that converged, and their Jacobians."""
        for _ in range(_ITERATIONS):
            residuals, jacobians = self._linearise(points)
            usable = np.isfinite(residuals).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
            points = points[usable]
            residuals = residuals[usable]
            jacobians = jacobians[usable]

            inverses = np.linalg.pinv(jacobians, rcond=_STEP_RCOND)
            step = np.einsum("pij,pj->pi", inverses, residuals)
            length = np.abs(step).max(axis=1) / (1 + np.abs(points).max(axis=1))
            # No step is more than twice as long as the point is far out.
            damping = np.maximum(1, length / 2)
            points = points - step / damping[:, None]
            if not (length > _LAST_STEP).any():
                break

        distance = np.abs(points).max(axis=1)
        reach = np.abs(jacobians).max(axis=2) * (1 + distance)[:, None]
        tolerance = np.minimum(
            _RESIDUAL * (1 + reach), _RESIDUAL_BESIDE_SLOPE * reach + _RESIDUAL_FLOOR
        )
        is_root = (np.abs(residuals) <= tolerance).all(axis=1)
        is_root &= (length < _CONVERGED_STEP) & (distance < _FARTHEST)
        return points[is_root], jacobians[is_root]

    def root_at(self, point: np.ndarray, null: np.ndarray) -> Root:
        """A point that has converged, in the model's units. `null` is its Jacobian's null space."""
        values = np.where(np.abs(point) < _ZERO, 0.0, point) * self.sizes
        free = np.flatnonzero(self._drift(point, null) > _MOVED)
        return Root(
            values=dict(zip(self.names, values.tolist(), strict=True)),
            corank=len(null),
            free=tuple(self.names[i] for i in free),
        )

    def _drift(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How far each unknown stays moved after a push along `directions` and a new solve."""
        if not len(directions):
            return np.zeros(len(point))
        moved, _ = self.solve(point + _PUSH * directions)
        change = np.abs(moved - point)
        stays_away = change.max(axis=1) > _REMAINS
        return change[stays_away].max(axis=0, initial=0.0)
