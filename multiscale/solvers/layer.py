"""Following a layer problem until it comes to rest."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from multiscale.errors import ReductionError
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.scales import layer_problem, term_names
from multiscale.solvers.integrate import Path, Values, integrate
from multiscale.solvers.jacobian import fastest_rate

# Every solve of the analysis saves this many points, so that each model is compiled once.
POINTS = 256
_LONGEST = 1e30
# Term k gathers the rounding of the terms before it, and counts only eps^k times as much.
EASE = 30.0


class Escapes(ReductionError):
    """A solution grows without bound instead of coming to rest."""


@dataclass(frozen=True)
class Layer:
    """A layer that has come to rest by the fast time `duration`.

    Term k of the inner expansion tends to a polynomial of degree k in fast time. `tails` has its
    coefficients, (k + 1,) or (k + 1, cells). `scales` has the largest size of each term.
    """

    problem: Model
    terms: Mapping[str, list[str]]
    start: Values
    tails: Values
    scales: Mapping[str, float]
    duration: float

    def end(self, eps: float = 0.0) -> Values:
        """Where the slow solution starts, to the order of the expansion."""
        return {
            state: sum(eps**k * self.tails[name][0] for k, name in enumerate(names))
            for state, names in self.terms.items()
        }

    def correction(self, fast_times: np.ndarray, rtol: float) -> Values:
        """Each term less its tail, at sorted times: what the layer adds to the slow solution."""
        ease = {name: EASE ** (len(tail) - 1) for name, tail in self.tails.items()}
        atol = {name: 1e-2 * rtol * ease[name] * scale for name, scale in self.scales.items()}
        times = np.minimum(fast_times, self.duration)
        path = in_batches(self.problem, self.start, times, rtol=rtol, atol=atol).checked()
        added = {
            name: values - polynomial.polyval(times, self.tails[name])
            for name, values in path.states.items()
        }
        # The layer of a reduced model also moves the states that it eliminated.
        for name, values in path.outputs().items():
            added.setdefault(name, values - values[..., -1:])
        return {name: values * (fast_times < self.duration) for name, values in added.items()}


def in_batches(model: Model, start: Values, times: np.ndarray, **settings: Any) -> Path:
    """`integrate`, for any number of times, through the one compilation that saves POINTS."""
    paths: list[Path] = []
    for first in range(0, len(times), POINTS):
        batch = times[first : first + POINTS]
        padded = np.pad(batch, (0, POINTS - len(batch)), mode="edge")
        paths.append(integrate(model, start, padded, quick=True, **settings))
        if paths[-1].failure:
            break
    reached = np.concatenate([path.times for path in paths])[: len(times)]
    states = {
        name: np.concatenate([path.states[name] for path in paths], axis=-1)[..., : len(times)]
        for name in model.states
    }
    return replace(paths[-1], times=reached, states=states)


def _size(value: np.ndarray) -> float:
    return float(np.max(np.abs(value), initial=0.0))


def follow_layer(model: Model, start: Values, order: int = 0) -> Layer:
    """Integrate the layer problem of `model` from `start` over spans that double.

    Raises ReductionError if it does not come to rest.
    """
    problem, terms = layer_problem(model, order), term_names(model, order)
    degrees = {name: k for names in terms.values() for k, name in enumerate(names)}
    given = [_size(start[state]) for state in terms]
    smallest = min((size for size in given if size), default=1.0)
    sizes = {name: _size(start[name]) or 1e-3 * smallest for name in degrees}
    rest = come_to_rest(problem, start, sizes, _first_span(problem, start), degrees)
    return Layer(problem, terms, start, *rest)


def come_to_rest(
    model: Model,
    start: Values,
    sizes: Mapping[str, float],
    span: float,
    degrees: Mapping[str, int] | None = None,
) -> tuple[Values, dict[str, float], float]:
    """The tails, the scales and the duration of any solution that settles, as in Layer."""
    degrees = degrees or dict.fromkeys(model.states, 0)
    # A rough pass finds the size of each state, which sets the tolerances of the real one.
    scales = _settle(model, start, degrees, sizes, span, 1e-7)[1]
    return _settle(model, start, degrees, scales, span, 1e-12)


def _first_span(problem: Model, start: Values) -> float:
    evaluate = Evaluator(problem, constants(problem) | start | {"t": np.float64(0)})
    rates = [
        _size(evaluate(expr)) / _size(start[name])
        for name, expr in problem.derivatives.items()
        if _size(start[name])
    ]
    return 1 / (fastest_rate(problem, start) or max(rates, default=0.0) or 1.0)


def _settle(
    problem: Model,
    start: Values,
    degrees: Mapping[str, int],
    sizes: Mapping[str, float],
    span: float,
    rtol: float,
) -> tuple[Values, dict[str, float], float]:
    begin, end, values, scales = 0.0, span, start, dict(sizes)
    longest, budget, quiet = _LONGEST * end, 20_000 if problem.strata else 100_000, 0
    while True:
        times = np.linspace(begin, end, POINTS)
        atol = {name: 1e-2 * rtol * EASE ** degrees[name] * scales[name] for name in degrees}
        path = integrate(
            problem, values, times, rtol=rtol, atol=atol, begin=begin, max_steps=budget, quick=True
        )
        budget -= path.steps
        growth = {n: _size(path.last[n]) / sizes[n] for n, k in degrees.items() if k == 0}
        if path.failure or end > longest or max(growth.values()) > 1e25:
            raise _restless(path, growth, budget <= 0)
        tails, at_rest = {}, True
        for name, degree in degrees.items():
            samples = path.states[name]
            scales[name] = max(scales[name], _size(samples))
            fit = polynomial.polyfit(times / end, samples.T, degree)
            misfit = _size(polynomial.polyval(times / end, fit) - samples)
            at_rest &= misfit <= 100 * rtol * EASE**degree * scales[name]
            tails[name] = (fit.T / end ** np.arange(degree + 1)).T if degree else samples.T[-1:]
        # The first quiet span still holds a trace of the layer, which the second does not.
        quiet = quiet + 1 if at_rest else 0
        if quiet == 2:
            return tails, scales, begin
        begin, end, values = end, 2 * end, path.last


def _restless(path: Path, growth: Mapping[str, float], out_of_steps: bool) -> ReductionError:
    name = max(growth, key=growth.__getitem__)
    if out_of_steps:
        turning = [
            state
            for state, samples in path.states.items()
            if state in growth and np.count_nonzero(np.diff(np.diff(samples) > 0)) >= 4
        ]
        where = f" in {', '.join(turning)}" if turning else ""
        return ReductionError(
            f"The layer oscillates and does not settle{where}. "
            "With a fast oscillation there is no quasi-equilibrium to reduce to; averaging is the "
            "method for that.",
            "basin",
        )
    if growth[name] > 1e6:
        return Escapes(
            f"The layer escapes: {name} grows without bound in fast time, so the start is in the "
            "basin of no quasi-equilibrium. Check the signs of the fast terms, and the start.",
            "basin",
        )
    if path.failure:
        return ReductionError(f"The layer escapes to a singularity. {path.failure}", "basin")
    return ReductionError("The layer does not come to rest at an exponential rate.", "basin")
