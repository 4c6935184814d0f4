"""Following the reduced solution, to see whether the manifold attracts all the way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multiscale.errors import SolveError
from multiscale.model.model import Model
from multiscale.reduction.persistence import check_on_manifold
from multiscale.reduction.spectrum import frozen_layer, leading_eigenvalue
from multiscale.reduction.stage import Stage
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import POINTS, Path
from multiscale.solvers.linalg.triangular import log_determinant
from multiscale.solvers.numeric.form import NumericalForm, Values

FOLD, EXCHANGE, PAIR = "fold", "exchange of stability", "complex pair crossing"
TOUCH = "zero eigenvalue"


@dataclass(frozen=True)
class Validity:
    """The layer's decay rate along the reduced path, in fast time.

    `until` is when it stops being positive, in the way that `kind` names. `failure` is set if the
    reduced solution stopped short for another reason.
    """

    path: Path
    times: np.ndarray
    rates: np.ndarray
    until: float | None = None
    kind: str | None = None
    failure: SolveError | None = None

    def sentence(self) -> str:
        article = "an" if self.kind == EXCHANGE else "a"
        return f"The manifold stops attracting at t = {self.until:.7g}, at {article} {self.kind}."


def hints_of(stages: Sequence[Stage]) -> dict[str, float]:
    return {name: size for stage in reversed(stages) for name, size in stage.layer.scales.items()}


def follow(stages: Sequence[Stage], end: float) -> Validity:
    """Raises ReductionError if the path leaves the layer's equilibria, which are then too few."""
    probe = _Probe(stages, end)
    path, failure = probe.path(_sample_times(stages[0].source, end))
    times = path.times.copy()
    rates = np.array([-probe.leading(path.at(i), t).real for i, t in enumerate(times)])
    count = int(np.argmin(np.append(rates > 0, False)))
    for stage in stages:
        check_on_manifold(stage.source, stage.layer, path, count)
    loss = _first_dip(probe, times[:count], rates[:count])
    if loss is None and count < len(times):
        loss = _crossing(probe, times[max(count - 1, 0)], times[count], rates[0])
    if loss is None and failure and count:
        fall = _fall(probe, failure.time)
        loss = None if fall > 0.2 else (failure.time, _real_kind(fall))
    if loss:
        return Validity(path, times, rates, *loss)
    order = np.argsort(times, kind="stable")
    return Validity(path, times[order], rates[order], failure=failure)


def turns_vertical(stage: Stage, validity: Validity) -> bool:
    """Whether the fast states' own block of the Jacobian becomes singular along the path.

    The reduced solution may stall there without failing.
    """
    layer, path = frozen_layer(stage.source), validity.path
    times = path.times[path.times < 0.99 * (validity.until or np.inf)]
    if stage.source.strata or not len(times):
        return False
    z = layer.positions(stage.fast)
    jacobians = (np.asarray(layer.jacobian(path.at(i), t)) for i, t in enumerate(times))
    with np.errstate(all="ignore"):
        logs = np.array([log_determinant(jacobian[np.ix_(z, z)]) for jacobian in jacobians])
    return not np.all(logs > logs[0] + np.log(1e-3))


class _Probe:
    """The leading eigenvalue of the layers at any time of the reduced solution."""

    def __init__(self, stages: Sequence[Stage], end: float) -> None:
        self.stages, self.end = stages, end
        self.follower = Follower(NumericalForm(stages[-1].reduced), end, hints_of(stages))
        self.layers = [frozen_layer(stage.source) for stage in stages]

    def path(self, times: np.ndarray) -> tuple[Path, SolveError | None]:
        """The reduced solution, as a path of the full model's states."""
        full, path = self.stages[0].source, self.follower.solve(times)
        outputs = path.outputs()
        states = {name: outputs[name] for name in full.states}
        return replace(path, model=full, states=states), path.failure

    def leading(self, point: Values, t: float) -> complex:
        pairs = zip(self.layers, self.stages, strict=True)
        found = [leading_eigenvalue(layer, stage.fast, point, t) for layer, stage in pairs]
        return max(found, key=lambda value: np.nan_to_num(value.real, nan=np.inf))

    def at(self, t: float) -> complex:
        path, failure = self.path(np.array([max(t, 1e-14 * self.end)]))
        return complex(np.nan) if failure else self.leading(path.at(0), t)


def _first_dip(probe: _Probe, times: np.ndarray, rates: np.ndarray) -> tuple[float, str] | None:
    """A loss between two samples. Each minimum that stays positive replaces its sample."""
    for i in _dips(rates):
        # Most paths need no search, and this import takes as long as a small verification.
        from scipy.optimize import minimize_scalar

        span = times[max(i - 1, 0)], times[min(i + 1, len(times) - 1)]
        options = {"xatol": 1e-10 * probe.end}
        low = minimize_scalar(lambda t: -probe.at(t).real, bounds=span, options=options)
        negligible = 1e-5 * rates[max(i - 1, 0) : i + 2].max()
        if low.fun < -negligible:
            return _crossing(probe, span[0], low.x, rates[0])
        if min(low.fun, rates[i]) < negligible:
            return float(low.x), TOUCH
        if low.fun < rates[i]:
            times[i], rates[i] = low.x, low.fun
    return None


def _crossing(probe: _Probe, low: float, high: float, typical: float) -> tuple[float, str]:
    from scipy.optimize import brentq

    def growth(t: float) -> float:
        return float(np.nan_to_num(probe.at(t).real, nan=typical))

    if growth(low) >= 0 or growth(high) <= 0:
        time = low if growth(low) >= 0 else high
    else:
        time = brentq(growth, low, high, xtol=1e-12 * probe.end)
    turning = abs(probe.at(time).imag) > 1e-4 * typical
    return float(time), PAIR if turning else _real_kind(_fall(probe, time))


def _fall(probe: _Probe, time: float) -> float:
    """What is left of the decay rate on coming 10,000 times nearer to `time`."""
    near, far = (np.float64(probe.at(time * (1 - gap)).real) for gap in (1e-7, 1e-3))
    with np.errstate(all="ignore"):
        return float(near / far)


def _real_kind(fall: float) -> str:
    """At a fold the rate falls like the square root of the time left, and else in proportion."""
    return EXCHANGE if fall < 1e-3 else FOLD


def _dips(rates: np.ndarray) -> list[int]:
    """The deepest local minima, in the order of time."""
    padded = np.pad(rates, 1, constant_values=np.inf)
    minima = np.flatnonzero((rates < padded[:-2]) & (rates <= padded[2:]))
    around = np.pad(rates, 2, mode="edge") if len(rates) else rates
    depth = {int(i): rates[i] / around[i : i + 5].max() for i in minima}
    return sorted(i for i in sorted(depth, key=depth.__getitem__)[:12] if depth[i] < 0.9)


def _sample_times(model: Model, end: float) -> np.ndarray:
    """Even times, times that crowd towards 0, and one between each two switches."""
    count = POINTS * (1 if model.strata else 4)
    parts = [np.geomspace(1e-7 * end, end / 50, count // 8)]
    if (switches := NumericalForm(model).switch_times(0.0, end)) is not None:
        parts.append((switches[1:] + switches[:-1])[:count] / 2)
    return np.sort(np.concatenate([*parts, np.linspace(0, end, count - count // 8)]))
