"""Roots of a few equations, by Newton's method from many seeded starts."""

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
    """Roots in the states that `scales` names, nearest first. The others stay at `centre`."""
    names, size = list(scales), np.array(list(scales.values()))
    random = np.random.default_rng(0)
    shape = _STARTS, len(names)
    points = 10 ** random.uniform(-2, 1.5, shape)
    points[::5] **= 3
    points[::2] *= random.choice([-1, 1], points[::2].shape)
    points[::3] *= random.random(points[::3].shape) < 0.6
    points[0], points[1] = [centre[name] / scales[name] for name in names], 0.0
    home = points[0].copy()
    with np.errstate(all="ignore"):
        newton = _Newton(model, residuals, centre, scales, points)
        points, slopes = newton.solve(points)
        order = np.lexsort((np.abs(points - home).max(axis=1), (points < -1e-11).any(axis=1)))
        kept: list[np.ndarray] = []
        roots = []
        for point, slope in zip(points[order], slopes[order], strict=True):
            _, singular, directions = np.linalg.svd(slope)
            null = directions[np.sum(singular > 1e-7 * singular.max(initial=1e-1)) :]
            # A multiple root is found to a fraction of the digits only.
            near = 1e-3 if len(null) else 1e-7
            if not any(np.allclose(point, other, rtol=near, atol=near) for other in kept):
                kept.append(point)
                exact = np.where(np.abs(point) < 1e-11, 0.0, point) * size
                free = np.flatnonzero(newton.drift(point, null) > 1e-4)
                values = dict(zip(names, exact.tolist(), strict=True))
                roots.append(Root(values, len(null), tuple(names[i] for i in free)))
    return roots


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
        self.model, self.scales = model, scales
        self.fixed = constants(model) | {name: np.float64(v) for name, v in centre.items()}
        written = inlined_definitions(model)
        rows = [residual.xreplace(written) for residual in residuals]
        self.table = [[r, *(along(r, {symbol(name): 1}) for name in scales)] for r in rows]
        # Each equation is weighed by its typical slope, so that its units do not matter.
        self.weight = np.ones(len(rows))
        slopes = np.nan_to_num(np.abs(self._linearise(samples)[1]).max(axis=2), posinf=0.0)
        typical = np.median(slopes, axis=0)
        self.weight = 1 / np.where(typical > 0, typical, 1.0)

    def _linearise(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, zero = np.array(list(self.scales.values())), np.zeros(len(points))
        values = dict(zip(self.scales, (points * size).T, strict=True))
        evaluate = Evaluator(self.model, self.fixed | values | {"t": zero})
        table = np.array([[evaluate(e) + zero for e in row] for row in self.table])
        table = table.transpose(2, 0, 1) * self.weight[:, None]
        return table[..., 0], table[..., 1:] * size

    def solve(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points that converged, and their Jacobians."""
        for _ in range(120):
            values, slopes = self._linearise(points)
            usable = np.isfinite(values).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
            points, values, slopes = points[usable], values[usable], slopes[usable]
            step = np.einsum("pij,pj->pi", np.linalg.pinv(slopes, rcond=1e-14), values)
            length = np.abs(step).max(axis=1) / (1 + np.abs(points).max(axis=1))
            points = points - step / np.maximum(1, length / 2)[:, None]
            if not (length > 1e-13).any():
                break
        # Far out, a residual that merely decays, as exp(-x) does, is no root.
        reach = np.abs(slopes).max(axis=2) * (1 + np.abs(points).max(axis=1))[:, None]
        small = (np.abs(values) <= np.minimum(1e-10 * (1 + reach), 1e-4 * reach + 1e-30)).all(
            axis=1
        )
        good = small & (length < 1e-6) & (np.abs(points).max(axis=1) < 1e7)
        return points[good], slopes[good]

    def drift(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How far each unknown stays moved after a push along `directions` and a new solve."""
        moved = self.solve(point + 0.03 * directions)[0] if len(directions) else directions
        change = np.abs(moved - point)
        return change[change.max(axis=1) > 0.01].max(axis=0, initial=0.0)
