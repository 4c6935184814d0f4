"""`auto_reduce`: scalings proposed from the time scales, each measured against the full model."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from multiscale.errors import InputError, MultiscaleError, ReductionError
from multiscale.model.model import Model
from multiscale.model.reading import read_number
from multiscale.reduction.reduce import ReducedModel, derive
from multiscale.scaling.fast import with_fast
from multiscale.scaling.modes import Timescales, flow_names, ranked, timescales
from multiscale.scaling.paths import path_of
from multiscale.sweeps.sweep import sweep

SECONDS = 75.0
# A layer has fallen to a thousandth after this many of its time scales.
_LAYER = 7.0


@dataclass(frozen=True)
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


def _candidates(found: Timescales) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Quasi-steady states, and then flows in equilibrium, for each number of modes, most first."""
    seen, flows = set(), set(flow_names(found.model))
    for count in range(len(found.modes) - 1, 0, -1):
        shares = ranked(found.modes, count, "flows")
        choices = [tuple(ranked(found.modes, count, "states"))[:count]]
        choices += [
            tuple(n for n in shares if n in flows and shares[n] > least)
            for least in (0.3, 0.1, 0.01)
        ]
        for names in choices:
            if names and frozenset(names) not in seen and (found.modes[count - 1].gap or 0) > 1.5:
                seen.add(frozenset(names))
                yield count, names


def auto_reduce(
    model: Model, tolerance: float = 0.01, *, progress: Callable[[str], None] | None = None
) -> Proposal:
    """The smallest reduced model found whose relative error after the layer is within tolerance.

    The layer may take a tenth of the horizon at most. Raises ReductionError if none is found.
    """
    if not 0 < (tolerance := read_number(tolerance, "tolerance")) < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, not {tolerance:g}.")
    found, begun, say = timescales(model), time.monotonic(), progress or (lambda text: None)
    model, times = found.model, found.times

    def paths(scaled: Model, eps: float) -> np.ndarray:
        result = sweep(scaled, {small: [eps]}, times, rtol=1e-7, atol=atol, workers=1, device="cpu")
        return np.array([result[name].to_numpy()[0] for name in model.outputs])

    exact = np.array(list(path_of(model).outputs().values()))
    sizes = np.abs(exact).max(axis=1, keepdims=True)
    sizes[sizes == 0], atol = np.inf, 1e-9 * float(sizes[sizes > 0].min(initial=1.0))
    nearest, cut_short = (np.inf, ""), ""
    for count, names in _candidates(found):
        if time.monotonic() - begun > SECONDS:
            cut_short = f" The search stopped after {SECONDS:g} s."
            break
        say(f"Trying {', '.join(names)} as fast")
        with suppress(MultiscaleError):
            scaled = with_fast(model, names)
            small, layer = scaled.small[0], _LAYER * found.modes[count - 1].time
            late = times >= min(layer, times[-1] / 10)
            # A solve at a tiny eps stands in for the reduction, so that only a good one is derived.
            error = (np.abs(paths(scaled, 1e-5) - exact) / sizes)[:, late].max()
            if error <= 1.1 * tolerance:
                reduced = derive(scaled, 0)
                errors = (np.abs(paths(reduced, 1.0) - exact) / sizes).max(axis=0)
                error = errors[late].max() if reduced.valid_until is None else np.inf
                if error <= tolerance:
                    first = len(times) - int(np.argmin(np.append(errors[::-1] <= tolerance, False)))
                    interval = float(times[first]), float(times[-1])
                    return Proposal(reduced, names, float(errors[first:].max()), interval)
            if error < nearest[0]:
                nearest = error, f" The nearest, with {', '.join(names)} fast, has {error:.2g}."
    raise ReductionError(
        f"No reduction found has a relative error within {tolerance:g} up to t = {times[-1]:g}."
        f"{nearest[1] or f' {found.advice}' * (not found.fast)}{cut_short}"
    )
