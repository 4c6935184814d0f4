"""Roots of a few equations, by Newton's method from many seeded starts."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import symbol

MAX_UNKNOWNS = 40
_STARTS = 240


def find_roots(
    model: Model,
    residuals: Sequence[sp.Expr],
    centre: Mapping[str, float],
    scales: Mapping[str, float],
) -> list[tuple[dict[str, float], int]]:
    """Roots in the states that `scales` names, each with the dimension of its set of roots.

    The other states stay at `centre`. The search is not exhaustive.
    """
    names = list(scales)
    size = np.array([scales[name] for name in names])[:, None]
    slopes = [along(r, {symbol(name): 1}) for r in residuals for name in names]
    fixed = constants(model) | {name: np.float64(value) for name, value in centre.items()}

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals (starts, equations) and slopes in units of `size`, with rows of like size."""
        values = dict(zip(names, points * size, strict=True))
        evaluate = Evaluator(model, fixed | values | {"t": np.zeros(points.shape[1])})
        table = np.array([evaluate(e) + np.zeros(points.shape[1]) for e in (*residuals, *slopes)]).T
        matrix = table[:, len(residuals) :].reshape(-1, len(residuals), len(names)) * size.T
        return table[:, : len(residuals)], matrix

    random = np.random.default_rng(0)
    shape = len(names), _STARTS
    home = np.array([centre[name] for name in names])[:, None] / size
    points = 10 ** random.uniform(-2, 1.5, shape) * np.where(np.arange(_STARTS) % 2, 1, random.choice([-1, 1], shape))
    points[:, ::3] *= random.random(points[:, ::3].shape) < 0.6
    points[:, :1], points[:, 1] = home, 0.0
    with np.errstate(all="ignore"):
        # Each equation is weighed by its typical slope, so that units do not matter.
        typical = np.nan_to_num(np.abs(linearise(points)[1]).max(axis=2), posinf=0.0)
        weight = np.median(typical, axis=0)
        weight = 1 / np.where(weight > 0, weight, 1.0)
        for _ in range(100):
            values, matrix = linearise(points)
            usable = np.isfinite(values).all(axis=1) & np.isfinite(matrix).all(axis=(1, 2))
            points, values, matrix = points[:, usable], values[usable] * weight, matrix[usable] * weight[:, None]
            step = np.einsum("sij,sj->is", np.linalg.pinv(matrix, rcond=1e-13), values)
            length = np.abs(step).max(axis=0, initial=0.0) / (1 + np.abs(points).max(axis=0, initial=0.0))
            points = points - step / np.maximum(1, length / 2)
            if not (length > 1e-13).any():
                break
    good = (length < 1e-10) & (np.abs(values).max(axis=1, initial=0.0) < 1e-10) & (np.abs(points).max(axis=0, initial=0.0) < 1e7)
    found: list[np.ndarray] = []
    roots = []
    for point, slope in zip(points.T[good], matrix[good], strict=True):
        if not any(np.allclose(point, other, rtol=1e-6, atol=1e-7) for other in found):
            found.append(point)
            singular = np.linalg.svd(slope, compute_uv=False)
            rank = int(np.sum(singular > 1e-8 * singular.max(initial=1e-2)))
            exact = np.where(np.abs(point) < 1e-11, 0.0, point) * size[:, 0]
            roots.append((dict(zip(names, exact.tolist(), strict=True)), len(names) - rank))
    return roots
