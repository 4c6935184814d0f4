"""The model above its threshold: outbreaks in the singular limit, beside those of the full model.

In the limit an outbreak takes no time, and its size is the susceptible people that it removes. In
the full model its time is a peak of the new infections, and its size is all the infections from the
trough before that to the trough after it.
"""

from dataclasses import dataclass
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import find_peaks

import multiscale
from tamanrasset.epidemiology import measures
from tamanrasset.epidemiology.orders import RTOL

# The infections are counted in so many steps, so a peak shows however narrow it is.
_STEPS = 4000
# A peak is then located within its steps, in so many rounds of so many finer ones.
_ROUNDS, _FINER_STEPS = 2, 64
# A peak of less than this share of all infections may be the solver's errors.
_NOISE = 100 * RTOL
# An outbreak is over at the horizon if the infections have fallen to this share of its peak.
_OVER = 0.01
# The times of the figure.
_POINTS = 2001


class Outbreak(NamedTuple):
    """`size` is in people. It is None for an outbreak that is not over by the horizon."""

    time: float
    size: float | None


@dataclass(frozen=True)
class Outbreaks:
    """`susceptible` has the total at `times`, for the "full" model and for the "limit"."""

    orbit: Any
    limit: list[Outbreak]
    full: list[Outbreak]
    times: np.ndarray
    susceptible: dict[str, np.ndarray]

    def pairs(self) -> list[tuple[Outbreak | None, Outbreak | None]]:
        """The first of the limit with the first of the full model, and so on."""
        return list(zip_longest(self.limit, self.full))

    def to_dict(self) -> dict[str, Any]:
        orbit = self.orbit.to_dict()
        return {name: orbit[name] for name in ("verdict", "reason", "order", "stop")} | {
            "limit": [outbreak._asdict() for outbreak in self.limit],
            "full": [outbreak._asdict() for outbreak in self.full],
        }


def find(model: multiscale.Model, starts_above: bool) -> Outbreaks:
    """If it `starts_above` its threshold, the first outbreak is the layer of the start.

    Raises ReductionError for a model that has no singular orbit.
    """
    assert model.time is not None and model.strata is not None
    times = np.linspace(0, model.time, _POINTS)
    orbit = multiscale.orbit(model, times)
    counted = model.strata.table.get("counted", np.ones(len(model.strata)))
    full = multiscale.simulate(model, times, rtol=RTOL)["S"].values @ counted

    limit = [
        Outbreak(jump.time, float((jump.before["S"] - jump.after["S"]) @ counted))
        for jump in orbit.jumps
    ]
    if starts_above and orbit.start and (size := full[0] - orbit.start["S"] @ counted) > 0:
        limit.insert(0, Outbreak(0.0, float(size)))
    in_the_limit = np.full(len(times), np.nan)
    in_the_limit[: orbit.path.sizes["t"]] = orbit.path["S"].values @ counted
    susceptible = {"full": full, "limit": in_the_limit}
    return Outbreaks(orbit, limit, _of_the_full_model(model, starts_above), times, susceptible)


def _counting(model: multiscale.Model) -> multiscale.Model:
    """With the state `infected_so_far`."""
    assert model.strata is not None
    rate = "sum(counted*infections)" if "counted" in model.strata.table else "sum(infections)"
    return measures.observed(model).replace(
        equations={**model.derivatives, "infected_so_far": rate},
        initial={**model.initial, "infected_so_far": 0},
        flows=None,
        outputs=["infected_so_far"],
    )


def _of_the_full_model(model: multiscale.Model, starts_above: bool) -> list[Outbreak]:
    assert model.time is not None
    counting = _counting(model)

    def so_far(times: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(times, return_inverse=True)
        paths = multiscale.simulate(counting, distinct, rtol=RTOL)
        return np.asarray(paths["infected_so_far"].values[places].reshape(times.shape))

    times = np.linspace(0, model.time, _STEPS + 1)
    total = so_far(times)
    new = np.diff(total)
    # A first step that is the highest is a peak only if an outbreak is under way from the start.
    padded = np.append(0.0 if starts_above else new[0], new)
    peaks = find_peaks(padded, prominence=_NOISE * total[-1])[0] - 1
    if not len(peaks):
        return []

    bounds = [0, *peaks, _STEPS]
    troughs = [a + int(np.argmin(new[a : b + 1])) for a, b in pairwise(bounds)]
    troughs[0] = 0 if starts_above else troughs[0]
    sizes: list[float | None] = np.diff(total[troughs]).tolist()
    if troughs[-1] == _STEPS - 1 and new[-1] > _OVER * new[peaks[-1]]:
        sizes[-1] = None

    low, high = times[np.maximum(peaks - 1, 0)], times[np.minimum(peaks + 2, _STEPS)]
    for _ in range(_ROUNDS):
        finer = np.linspace(low, high, _FINER_STEPS + 1, axis=1)
        step = (high - low) / _FINER_STEPS
        middle = low + step * (np.argmax(np.diff(so_far(finer)), axis=1) + 0.5)
        low, high = np.maximum(middle - 1.5 * step, low), np.minimum(middle + 1.5 * step, high)
    return list(map(Outbreak, middle.tolist(), sizes))
