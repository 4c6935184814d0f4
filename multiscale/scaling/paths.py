"""A model's path on a grid that resolves its start, and a horizon for a model that has none."""

import numpy as np

from multiscale.errors import InputError
from multiscale.model.model import Model
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import Path
from multiscale.solvers.jacobian import fastest_rate
from multiscale.solvers.layer import POINTS
from multiscale.solvers.start import start_of


def _follower(model: Model, end: float) -> Follower:
    sizes = {name: float(np.abs(value).max()) for name, value in start_of(model).items()}
    smallest = min((size for size in sizes.values() if size), default=1.0)
    return Follower(model, end, {name: size or 1e-6 * smallest for name, size in sizes.items()})


def path_of(model: Model) -> Path:
    end = model._horizon()
    first = min(1e-6 * end, 1e-2 / (fastest_rate(model, start_of(model)) or 1 / end))
    early = np.geomspace(first, end / 200, POINTS, endpoint=False)
    times = np.append(early, np.linspace(end / 200, end, POINTS))
    return _follower(model, end).solve(times, 1e-8).checked()


def with_horizon(model: Model) -> Model:
    """The first of doubling times by which every state has settled, or one has swung thrice."""
    if model.time:
        return model
    end = float(f"{1 / (fastest_rate(model, start_of(model)) or 1.0):.1g}")
    for _ in range(50):
        path = _follower(model, end).solve(np.linspace(0, end, POINTS), 1e-6).checked()
        values = np.array(list(path.states.values()))
        moving = values[np.ptp(values, axis=1) > 1e-4 * np.abs(values).max(axis=1)]
        spans = np.ptp(moving, axis=1)
        high = moving > (moving.min(axis=1) + spans / 2)[:, None]
        swings = np.count_nonzero(np.diff(high), axis=1).max(initial=0)
        if len(moving) and (
            swings >= 6 or all(np.ptp(moving[:, POINTS // 2 :], axis=1) < 0.05 * spans)
        ):
            return model.with_values(time=end)
        end *= 2
    raise InputError(f"'{model.name}' has no horizon, and does not settle. Give --time.")
