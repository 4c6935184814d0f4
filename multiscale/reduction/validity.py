"""Following the reduced solution, to see whether the manifold attracts all the way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp
from scipy.optimize import brentq, minimize_scalar

from multiscale.errors import ReductionError, SolveError
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import Coupling, symbol
from multiscale.model.scales import layer_field
from multiscale.reduction.spectrum import frozen_layer, leading_eigenvalue, not_hyperbolic
from multiscale.reduction.stage import Stage
from multiscale.solvers.integrate import Path, Values, integrate, switches_of
from multiscale.solvers.layer import POINTS
from multiscale.solvers.start import start_of

FOLD, EXCHANGE, PAIR = "fold", "exchange of stability", "complex pair crossing"
TOUCH = "zero eigenvalue"


@dataclass(frozen=True)
class Validity:
    """The layer's decay rate along the reduced path, in fast time.

    `until` is when it stops being positive, in the way that `kind` names. `failure` is set if the
    reduced solution stopped short for another reason.
    """

    times: np.ndarray
    rates: np.ndarray
    until: float | None = None
    kind: str | None = None
    failure: SolveError | None = None

    def sentence(self) -> str:
        article = "an" if self.kind == EXCHANGE else "a"
        return f"The manifold stops attracting at t = {self.until:.7g}, at {article} {self.kind}."


class Follower:
    """Tight solves of a model, with absolute tolerances in the units of each state."""

    def __init__(self, model: Model, end: float, hints: Mapping[str, float]) -> None:
        self.model, self.start = model, start_of(model)
        largest = max(hints.values(), default=1.0)
        # A state that a reduction added has no hint, and takes its size from the rough solve.
        self.scales = {name: hints.get(name, largest) for name in model.states}
        rough = self.solve(np.linspace(0, end, POINTS), 1e-6)
        for name, values in rough.states.items():
            seen = float(np.median(np.abs(values).reshape(-1, values.shape[-1]).max(axis=0))) if values.size else 0.0
            self.scales[name] = max(seen, hints.get(name, 1e-3 * largest))

    def solve(self, times: np.ndarray, rtol: float = 1e-10) -> Path:
        atol = {name: 1e-2 * rtol * size for name, size in self.scales.items()}
        steps = 50_000 if self.model.strata else 300_000
        return integrate(self.model, self.start, times, rtol=rtol, atol=atol, max_steps=steps)


def hints_of(stages: Sequence[Stage]) -> dict[str, float]:
    return {name: size for stage in reversed(stages) for name, size in stage.layer.scales.items()}


def follow(stages: Sequence[Stage], end: float) -> Validity:
    """Raises ReductionError if the path leaves the layer's equilibria, which are then too few."""
    follower = Follower(stages[-1].reduced, end, hints_of(stages))
    layers = [frozen_layer(stage.source) for stage in stages]
    names = {name: symbol(name) for name in stages[0].source.states}

    def along(times: np.ndarray) -> tuple[Path, list[Values]]:
        path = follower.solve(times)
        values = path.evaluate(names)
        return path, [{n: v[..., i] for n, v in values.items()} for i in range(len(path.times))]

    def leading(point: Values, t: float) -> complex:
        found = [leading_eigenvalue(p, s.fast, point, t) for p, s in zip(layers, stages, strict=True)]
        return max(found, key=lambda value: np.nan_to_num(value.real, nan=np.inf))

    @cache
    def at(t: float) -> complex:
        points = along(np.full(POINTS, max(t, 1e-14 * end)))[1]
        return leading(points[0], t) if points else complex(np.nan)

    times, points, failure = _samples(stages[0].source, end, along)
    rates = np.array([-leading(point, t).real for point, t in zip(points, times, strict=True)])
    lost = np.flatnonzero(~(rates > 0))
    count = int(lost[0]) if len(lost) else len(times)
    for stage in stages:
        _check_on_manifold(stage, times[:count], points[:count])
    bracket = (times[count - 1], times[count]) if 0 < count < len(times) else None
    until, kind = None, None
    # The rate may dip to zero between two samples.
    for i in _dips(rates[:count]):
        span = times[max(i - 1, 0)], times[min(i + 1, count - 1)]
        low = minimize_scalar(lambda t: -at(t).real, bounds=span, options={"xatol": 1e-10 * end})
        if low.fun < 1e-7 * rates[max(i - 1, 0) : i + 2].max():
            bracket = (span[0], low.x) if low.fun < 0 else None
            until, kind = float(low.x), TOUCH
            break
        if low.fun < rates[i]:
            times[i], rates[i] = low.x, low.fun
    if bracket:
        until = _crossing(lambda t: np.nan_to_num(at(t).real, nan=1.0), bracket, end)
        beyond = at(bracket[1])
        kind = FOLD if np.isnan(beyond.real) else PAIR if abs(at(until).imag) > 1e-4 * rates[0] else EXCHANGE
    elif failure and until is None and count:
        # At a fold the rate falls like the square root of the time that is left.
        near, far = (-at(failure.time * (1 - gap)).real for gap in (1e-7, 1e-3))
        if not near > far / 5:
            until, kind = failure.time, FOLD
    elif len(lost) and until is None:
        until, kind = 0.0, EXCHANGE
    order = np.argsort(times, kind="stable")
    return Validity(times[order], rates[order], until, kind, None if kind else failure)


def _crossing(function: Callable[[float], float], bracket: tuple[float, float], end: float) -> float:
    low, high = bracket
    if function(low) >= 0 or function(high) <= 0:
        return float(low if function(low) >= 0 else high)
    return float(brentq(function, low, high, xtol=1e-12 * end))


def _dips(rates: np.ndarray) -> list[int]:
    """The deepest local minima, in the order of time."""
    padded = np.pad(rates, 1, constant_values=np.inf)
    minima = np.flatnonzero((rates < padded[:-2]) & (rates <= padded[2:]))
    around = np.pad(rates, 2, mode="edge") if len(rates) else rates
    depth = {int(i): rates[i] / around[i : i + 5].max() for i in minima}
    return sorted(i for i in sorted(depth, key=depth.__getitem__)[:12] if depth[i] < 0.9)


def _samples(
    model: Model, end: float, along: Callable[[np.ndarray], tuple[Path, list[Values]]]
) -> tuple[np.ndarray, list[Values], SolveError | None]:
    """Even times, times that crowd towards 0, and one between each two switches."""
    count = POINTS * (1 if model.strata else 4)
    parts = [np.geomspace(1e-7 * end, end / 50, count // 8)]
    if (switches := switches_of(model, 0.0, end)) is not None:
        parts.append((switches[1:] + switches[:-1])[:count] / 2)
    times = np.sort(np.concatenate([*parts, np.linspace(0, end, count - count // 8)]))
    points: list[Values] = []
    for first in range(0, len(times), POINTS):
        batch = times[first : first + POINTS]
        path, found = along(np.pad(batch, (0, POINTS - len(batch)), mode="edge"))
        points += found[: len(batch)]
        if path.failure:
            break
    return times[: len(points)], points, path.failure


def _check_on_manifold(stage: Stage, times: np.ndarray, points: list[Values]) -> None:
    """The slow states' fast terms must vanish too, or the zero eigenvalues belong to no manifold."""
    model = stage.source
    field = {x: rate for x, rate in layer_field(model).items() if rate != 0}
    for i in range(0, len(times), max(1, len(times) // 24)):
        values = constants(model) | {name: points[i][name] for name in model.states}
        evaluate = Evaluator(model, values | {"t": np.float64(times[i])})
        for state, rate in field.items():
            if np.any(np.abs(evaluate(rate)) > 1e-6 * _size_of_terms(rate, evaluate, stage.layer.scales)):
                raise _off_manifold(model, state, times[i])


def _off_manifold(model: Model, state: sp.Symbol, t: float) -> ReductionError:
    return not_hyperbolic(
        f"where the layer ends, its Jacobian has more zero eigenvalues than the manifold has "
        f"dimensions: the fast terms of {state} no longer vanish at t = {t:.3g}."
    )


def _size_of_terms(expr: sp.Expr, evaluate: Evaluator, scales: Mapping[str, float]) -> np.ndarray:
    """What an expression would be if nothing in it cancelled, and no state were near zero."""
    if isinstance(expr, Coupling):
        cells = len(evaluate.model.strata or ())
        return cells * np.max(_size_of_terms(expr.operand, evaluate, scales))
    if expr.is_Pow and expr.exp.is_Rational and expr.exp > 0:
        return _size_of_terms(expr.base, evaluate, scales) ** float(expr.exp)
    size = np.abs(evaluate(expr))
    if expr.is_Symbol:
        return size + 1e-3 * scales.get(expr.name, 0.0)
    parts = [_size_of_terms(part, evaluate, scales) for part in expr.args]
    if expr.is_Add or expr.is_Mul:
        return np.prod(np.broadcast_arrays(*parts), axis=0) if expr.is_Mul else sum(parts, 0 * size)
    return size + sum(parts, 0 * size) * isinstance(expr, sp.Function)
