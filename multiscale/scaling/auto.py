"""`auto_reduce`: scalings proposed from the time scales, each measured against the full model."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from multiscale.errors import InputError, MultiscaleError, ReductionError
from multiscale.model.model import Model, check_model
from multiscale.model.reading import read_number
from multiscale.reduction.reduce import ReducedModel, derive
from multiscale.scaling.fast import with_fast
from multiscale.scaling.modes import Mode, Modes, find_modes, flow_names, ranked
from multiscale.scaling.paths import path_of
from multiscale.simulation import simulate
from multiscale.sweeps.sweep import sweep

# The search is limited by a count of trials. Screening a candidate is one, and deriving its
# reduction takes about as long as ten.
MAX_TRIALS, _TRIALS_TO_DERIVE = 250, 10
# Adding states one by one stops at the first count, and all screening at the second. That leaves
# enough to derive the best candidates.
_TRIALS_ONE_BY_ONE, _TRIALS_TO_SCREEN = 100, 150
# A layer has fallen to a thousandth after this many of its time scales.
_LAYER = 7.0


@dataclass(frozen=True, repr=False)
class Proposal:
    """`error` is the largest on `interval`, with each output relative to its largest value."""

    reduced: ReducedModel
    fast: tuple[str, ...]
    error: float
    interval: tuple[float, float]

    def __str__(self) -> str:
        return (
            f"With {', '.join(self.fast)} fast, the relative error at the model's own values is at "
            f"most {self.error:.3g} for t from {self.interval[0]:.3g} to {self.interval[1]:g}."
        )

    __repr__ = __str__


class _Candidate(NamedTuple):
    """It removes about this many `modes`, of which the slowest has the time scale `scale`."""

    modes: int
    names: tuple[str, ...]
    scale: float


def _by_modes(found: Modes) -> Iterator[_Candidate]:
    """For each gap: the states above it, and the flows that make it, with their reverse flows."""
    flows = dict(zip(flow_names(found.model), found.model.flows, strict=True))
    ends = {name: (sorted(f.sources), sorted(f.targets)) for name, f in flows.items()}
    seen = set()
    for count, mode in enumerate(found.modes, 1):
        shares = ranked(found.modes, count, "flows")
        choices = [tuple(ranked(found.modes, count, "states"))[:count]]
        for least in (0.3, 0.03):
            strong = [ends[name] for name in flows if shares[name] > least]
            choices.append(tuple(n for n, e in ends.items() if e in strong or e[::-1] in strong))
        for names in choices:
            if names and frozenset(names) not in seen and (mode.gap or 0) > 1.5:
                seen.add(frozenset(names))
                yield _Candidate(count, names, mode.time)


def _own_scale(modes: tuple[Mode, ...], state: str) -> float:
    return max(modes, key=lambda mode: mode.states[state]).time


class _Search:
    def __init__(self, found: Modes, tolerance: float, say: Callable[[str], None]) -> None:
        self.found, self.tolerance, self.say = found, tolerance, say
        path = path_of(found.model)
        self.elapsed = path.times
        self.exact = np.array(list(path.outputs().values()))
        sizes = np.abs(self.exact).max(axis=1, keepdims=True)
        atol = 1e-9 * float(sizes[sizes > 0].min(initial=1.0))
        # A scaling that needs far more steps than the full model is no simplification.
        self.settings: dict[str, Any] = {"times": found.times, "rtol": 1e-7, "atol": atol}
        self.settings["max_steps"] = 2000 + 5 * path.steps
        self.sizes = np.where(sizes > 0, sizes, np.inf)
        self.trials = 0
        self.nearest: tuple[float, tuple[str, ...]] = np.inf, ()

    def _errors(self, result: xr.Dataset) -> np.ndarray:
        paths = np.array([result[name].to_numpy().ravel() for name in self.found.model.outputs])
        return (np.abs(paths - self.exact) / self.sizes).max(axis=0)

    def _late(self, candidate: _Candidate) -> np.ndarray:
        return self.elapsed >= min(_LAYER * candidate.scale, self.elapsed[-1] / 10)

    def _is_within(self, candidate: _Candidate, errors: np.ndarray) -> bool:
        error = errors[self._late(candidate)].max()
        if self.tolerance < error < self.nearest[0]:
            self.nearest = error, candidate.names
        return bool(error <= self.tolerance)

    def promises(self, candidate: _Candidate) -> bool:
        """A solve at a tiny eps stands in for the reduction, and needs no algebra."""
        self.say(f"Trying {', '.join(candidate.names)} as fast")
        self.trials += 1
        scaled = with_fast(self.found.model, candidate.names)
        # A sweep of one run, since it gives NaN where `simulate` would raise.
        result = sweep(scaled, {scaled.small[0]: [1e-5]}, driver="direct", **self.settings)
        return self._is_within(candidate, self._errors(result))

    def one_by_one(self) -> Iterator[_Candidate]:
        """Each state in turn joins those that are fast already, if the error allows."""
        modes, best = self.found.modes, _Candidate(0, (), 0.0)
        scales = {n: _own_scale(modes, n) for n in self.found.model.states}
        for name, scale in sorted(scales.items(), key=lambda item: item[1]):
            wider = _Candidate(best.modes + 1, (*best.names, name), max(best.scale, scale))
            room = wider.modes < len(modes) and _LAYER * scale < self.elapsed[-1] / 10
            if room and self.trials < _TRIALS_ONE_BY_ONE and self.promises(wider):
                yield (best := wider)

    def proposal(self, candidate: _Candidate) -> Proposal | None:
        self.trials += _TRIALS_TO_DERIVE
        scaled, times = with_fast(self.found.model, candidate.names), self.found.times
        with suppress(MultiscaleError):
            reduced = derive(scaled, 0)
            errors = self._errors(simulate(reduced, **self.settings))
            if reduced.valid_until is None and self._is_within(candidate, errors):
                first = int(np.argmax(self._late(candidate)))
                interval = float(times[first]), float(times[-1])
                return Proposal(reduced, candidate.names, float(errors[first:].max()), interval)
        return None


def auto_reduce(
    model: Model, tolerance: float = 0.01, *, progress: Callable[[str], None] | None = None
) -> Proposal:
    """The smallest reduced model found whose relative error after the layer is within tolerance.

    The layer may take a tenth of the horizon at most.

    Parameters
    ----------
    model : Model
        It needs no small parameter.
    tolerance : float
        The error allowed in each output, relative to its largest value.
    progress : callable, optional
        Is given a line of text for each candidate.

    Returns
    -------
    Proposal
        The `reduced` model, the names that are `fast`, and the `error` on its `interval`.

    Raises
    ------
    ReductionError
        If none is found. The message names the nearest.

    Examples
    --------
    >>> import multiscale
    >>> model = multiscale.Model({"x": "-z", "z": "1000*(x - z)"}, {"x": 1, "z": 0}, time=3)
    >>> multiscale.auto_reduce(model).fast
    ('z',)
    """
    if not 0 < (tolerance := read_number(tolerance, "tolerance")) < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, not {tolerance:g}.")
    check_model(model)
    if model.events:
        raise ReductionError(
            "The search cannot measure its errors round events. See what is fast with "
            "timescales, and name it with --fast."
        )
    search = _Search(found := find_modes(model), tolerance, progress or (lambda text: None))
    tried = list(search.one_by_one()) if found.modes else []
    for candidate in sorted([*_by_modes(found), *tried], key=lambda c: -c.modes):
        may_screen = search.trials < _TRIALS_TO_SCREEN
        worth = candidate in tried or (may_screen and search.promises(candidate))
        if worth and search.trials < MAX_TRIALS and (proposal := search.proposal(candidate)):
            return proposal
    (error, names), end = search.nearest, found.times[-1]
    raise ReductionError(
        f"No reduction found has a relative error within {tolerance:g} up to t = {end:g}."
        + f" The nearest, with {', '.join(names)} fast, has {error:.2g}." * bool(names)
        + f" {found.advice}" * (not found.fast)
        + " The search was cut short by its limit on trials." * (search.trials >= _TRIALS_TO_SCREEN)
    )
