"""A model's path on a grid that resolves its start, and a horizon for a model that has none."""

import numpy as np

from multiscale.errors import InputError
from multiscale.model.model import Model, horizon_of
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import POINTS, Path
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of

RTOL = 1e-8
# The even times of a path begin at the horizon divided by this. Those before it are geometric.
EVEN_FROM = 200
# The first time is within this share of the horizon, and within the next of the fastest time scale.
_FIRST_OF_HORIZON = 1e-6
_FIRST_OF_FASTEST = 1e-2
# A state that starts at 0 is given this share of the smallest other start as its size.
_SIZE_OF_A_ZERO = 1e-6

# The search for a horizon needs only the shape of a path, so its solves are coarse and short.
_COARSE_RTOL = 1e-6
_COARSE_STEPS = 20_000
# Doublings of the fastest time scale that are tried: 24 decades.
_DOUBLINGS = 80
# A state moves if its range is over this share of its size, which is well above the solve's error.
_MOVES = 1e-4
# Three swings cross the middle of the range so many times.
_CROSSINGS = 6
# A state has settled if it covers less than this share of its range in the second half of a run.
_SETTLED = 0.05
# It must stay so for this many more doublings, since a slow change may follow a fast one.
_STAYS_SETTLED = 10


def _follower(model: Model, end: float) -> Follower:
    starts = {name: float(np.abs(value).max()) for name, value in start_of(model).items()}
    smallest = min((size for size in starts.values() if size), default=1.0)
    sizes = {name: size or _SIZE_OF_A_ZERO * smallest for name, size in starts.items()}
    return Follower(NumericalForm(model), end, sizes)


def _fastest_rate(model: Model) -> float:
    return NumericalForm(model).fastest_rate(start_of(model))


def path_of(model: Model) -> Path:
    """The solution at geometric times through its fastest change, and then at even ones."""
    end = horizon_of(model)
    rate = _fastest_rate(model) or 1 / end
    first = min(_FIRST_OF_HORIZON * end, _FIRST_OF_FASTEST / rate)
    early = np.geomspace(first, end / EVEN_FROM, POINTS, endpoint=False)
    even = np.linspace(end / EVEN_FROM, end, POINTS)
    return _follower(model, end).solve(np.append(early, even), RTOL).checked()


def _moving(model: Model, end: float) -> np.ndarray:
    """(states, times) of the states that change, each from 0 at its lowest to 1 at its highest."""
    times = np.linspace(0, end, POINTS)
    path = _follower(model, end).solve(times, _COARSE_RTOL, _COARSE_STEPS).checked()
    values = np.array(list(path.states.values()))

    moves = np.ptp(values, axis=1) > _MOVES * np.abs(values).max(axis=1)
    values = values[moves]
    lowest = values.min(axis=1, keepdims=True)
    return (values - lowest) / np.ptp(values, axis=1, keepdims=True)


def with_horizon(model: Model) -> Model:
    """The model with a horizon, if it has none.

    That is the first of doubling times by which a state has swung thrice, or all have settled.
    """
    if model.time is not None:
        return model
    if model.events:
        # No path tells when the events are over, so this asks the user for a horizon.
        horizon_of(model)

    end = 1 / (_fastest_rate(model) or 1.0)
    settled: list[float] = []
    for _ in range(_DOUBLINGS):
        # To two digits, since the user is shown it.
        end = float(f"{2 * end:.2g}")
        values = _moving(model, end)
        crossings = np.count_nonzero(np.diff(values > 0.5), axis=1)
        if crossings.max(initial=0) >= _CROSSINGS:
            return model.with_values(time=model.begin + end)

        second_half = values[:, POINTS // 2 :]
        if len(values) and np.ptp(second_half, axis=1).max() < _SETTLED:
            settled.append(end)
        else:
            settled.clear()
        if len(settled) > _STAYS_SETTLED:
            return model.with_values(time=model.begin + settled[0])
    raise InputError(f"'{model.name}' has no horizon, and does not settle. Give --time.")
