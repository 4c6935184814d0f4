"""A model's path on a grid that resolves its start, and a horizon for a model that has none."""

import numpy as np

from multiscale.errors import InputError
from multiscale.model.model import Model, horizon_of
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import POINTS, Path
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of

RTOL = 1e-8


def _follower(model: Model, end: float) -> Follower:
    sizes = {name: float(np.abs(value).max()) for name, value in start_of(model).items()}
    smallest = min((size for size in sizes.values() if size), default=1.0)
    return Follower(
        NumericalForm(model), end, {n: size or 1e-6 * smallest for n, size in sizes.items()}
    )


def path_of(model: Model) -> Path:
    end = horizon_of(model)
    first = min(1e-6 * end, 1e-2 / (NumericalForm(model).fastest_rate(start_of(model)) or 1 / end))
    early = np.geomspace(first, end / 200, POINTS, endpoint=False)
    times = np.append(early, np.linspace(end / 200, end, POINTS))
    return _follower(model, end).solve(times, RTOL).checked()


def _moving(model: Model, end: float) -> np.ndarray:
    """(states, times) of the states that change, each from 0 at its lowest to 1 at its highest."""
    path = _follower(model, end).solve(np.linspace(0, end, POINTS), 1e-6, 20_000)
    values = np.array(list(path.checked().states.values()))
    values = values[np.ptp(values, axis=1) > 1e-4 * np.abs(values).max(axis=1)]
    return (values - values.min(axis=1, keepdims=True)) / np.ptp(values, axis=1, keepdims=True)


def with_horizon(model: Model) -> Model:
    """The first of doubling times by which a state has swung thrice, or all have settled.

    They must stay settled for ten more doublings, since a slow change may follow a fast one.
    """
    if model.time is not None:
        return model
    if model.events:
        horizon_of(model)
    end, settled = 1 / (NumericalForm(model).fastest_rate(start_of(model)) or 1.0), list[float]()
    for _ in range(80):
        values = _moving(model, end := float(f"{2 * end:.2g}"))
        if np.count_nonzero(np.diff(values > 0.5), axis=1).max(initial=0) >= 6:
            return model.with_values(time=model.begin + end)
        still = len(values) and np.ptp(values[:, POINTS // 2 :], axis=1).max() < 0.05
        if len(settled := [*settled, end] if still else []) > 10:
            return model.with_values(time=model.begin + settled[0])
    raise InputError(f"'{model.name}' has no horizon, and does not settle. Give --time.")
