"""Following a layer problem, or any solution, until it comes to rest.

The solution is integrated over spans that double. On each, a polynomial is fitted to every state:
a constant, or one of degree k for the term k of an inner expansion, which tends to such a tail. It
is at rest once the fits are exact to the tolerance on two spans in a row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from multiscale.errors import ReductionError
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.scales import LAYER_BEGIN, depth, layer_problem, term_names
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.drivers.choice import for_one_solve
from multiscale.solvers.integrate import POINTS, Path, integrate, sampled
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.slow_modes import slowest_rate

# Term k gathers the rounding of the terms before it, and counts only eps^k times as much. So its
# tolerances are wider by this factor to the power k.
EASE = 30.0

# A rough pass finds the size of each state, which sets the tolerances of the tight one.
_ROUGH, _TIGHT = 1e-7, 1e-12
# atol is this share of rtol times the size of a state. A fit may miss by _MISFIT times the latter.
_ATOL_SHARE, _MISFIT = 1e-2, 100
# A state that starts at zero is taken to have this share of the smallest other start.
_UNKNOWN_SIZE = 1e-3
# The search ends after this many times the first span, or these steps without and with strata.
_LONGEST = 1e30
_STEPS, _STEPS_WITH_STRATA = 100_000, 20_000
# It also ends when a state is the first factor beyond both its start and 1, which no seed is that
# grows to a size in any unit. A state that has grown by the second factor is escaping.
_RUNAWAY, _ESCAPING = 1e25, 1e6
# A state that turns so often within a span, by over this share of its value, is oscillating.
_TURNS, _SWING = 4, 1e-6
# A state that starts below this share of its size may be a seed, whose own digits set its delay.
SEED = 1e-3
# A state that stays below this share of the integral of its terms may be their rounding errors.
_NOISE = 1e-7
# A very slow mode is given this many of its time constants to show itself, so many times over.
_PATIENCE, _WAITS = 10.0, 4


class Escapes(ReductionError):
    """A solution grows without bound instead of coming to rest."""


class Rest(NamedTuple):
    """A solution is at rest from the time `duration` on.

    `tails` has the coefficients of each state's polynomial, (degree + 1,) or (degree + 1, cells).
    `scales` has the largest size of each state on the way, or the guess for it if that is larger.
    `largest` has no guesses.
    """

    tails: Values
    scales: dict[str, float]
    duration: float
    largest: dict[str, float]


@dataclass(frozen=True)
class Layer:
    """A layer problem that has come to rest. `terms` names the terms of each state's expansion.

    Its time is t/eps^depth. `tails`, `scales` and `duration` are as in Rest. `slowest` is the
    rate of a mode that is so far below the others that it might be taken for zero. `unsized`
    names the states that have stayed at zero, whose scales are guesses.
    """

    form: NumericalForm
    terms: Mapping[str, list[str]]
    start: Values
    tails: Values
    scales: Mapping[str, float]
    duration: float
    slowest: float | None = None
    unsized: frozenset[str] = frozenset()
    depth: int = 1

    @property
    def problem(self) -> Model:
        return self.form.model

    def end(self, eps: float = 0.0) -> Values:
        """Where the slow solution starts, to the order of the expansion."""
        return self.summed({name: tail[0] for name, tail in self.tails.items()}, eps)

    def summed(self, terms: Values, eps: Any) -> Values:
        """Each state's series in eps, from the values of its terms."""
        return {
            state: sum(eps**k * terms[name] for k, name in enumerate(names))
            for state, names in self.terms.items()
        }

    def correction(self, fast_times: np.ndarray, rtol: float) -> Values:
        """Each term less its tail, at sorted times: what the layer adds to the slow solution."""
        degrees = {name: len(tail) - 1 for name, tail in self.tails.items()}
        atol = _tolerances(_ATOL_SHARE * rtol, degrees, with_seeds(self.scales, self.start))
        inside = int(np.searchsorted(fast_times, self.duration))
        times = np.append(fast_times[:inside], self.duration)
        path = sampled(self.form, self.start, times, rtol=rtol, atol=atol).checked()
        added = {
            name: values - self.tails[name].T @ polynomial.polyvander(times, degrees[name]).T
            if degrees[name]
            else values - self.tails[name].T
            for name, values in path.states.items()
        }
        # Past its duration the layer adds nothing.
        whole = {name: np.zeros((len(fast_times), *v.shape[:-1])).T for name, v in added.items()}
        for name, values in added.items():
            whole[name][..., :inside] = values[..., :inside]
        return whole


def _tolerances(
    share: float, degrees: Mapping[str, int], scales: Mapping[str, float]
) -> dict[str, float]:
    return {name: share * EASE**degree * scales[name] for name, degree in degrees.items()}


def with_seeds(scales: Mapping[str, float], start: Values) -> dict[str, float]:
    """The sizes to set tolerances by: that of its start for a state which may be a seed."""
    first = {name: magnitude(start[name]) for name in scales}
    return {n: first[n] if 0 < first[n] < SEED * size else size for n, size in scales.items()}


def beyond_rounding(
    form: NumericalForm, sizes: Mapping[str, float], points: Sequence[Values], span: float
) -> dict[str, float]:
    """Those sizes that rounding cannot have made in this span of time, on a path through points."""
    found = {n: size for n, size in sizes.items() if size and n in form.model.derivatives}
    for point in points if found else ():
        gross = form.gross(point)
        found = {n: size for n, size in found.items() if size > _NOISE * span * magnitude(gross[n])}
    return found


def follow_layer(
    model: Model, start: Values, order: int = 0, slowest: float | None = None, at: float = 0.0
) -> Layer:
    """The layer of `model` from `start`. Raises ReductionError if it does not come to rest.

    Above order 0, `slowest` is that of the leading layer. A term that `start` lacks starts at 0.
    A layer that an event starts is `at` that time.
    """
    problem = layer_problem(model, order)
    if LAYER_BEGIN in problem.parameters:
        problem = problem.with_values({LAYER_BEGIN: model.begin + float(at)})
    form, terms = NumericalForm(problem), term_names(model, order)
    start = {term: 0 * start[state] for state, names in terms.items() for term in names} | start
    degrees = {name: k for names in terms.values() for k, name in enumerate(names)}
    smallest = min((size for state in terms if (size := magnitude(start[state]))), default=1.0)
    sizes = {name: magnitude(start[name]) or _UNKNOWN_SIZE * smallest for name in degrees}
    span = _first_span(form, start)
    for _ in range(_WAITS):
        earliest = _PATIENCE / slowest if slowest else 0.0
        rest = come_to_rest(form, start, sizes, span, degrees, earliest)
        if not order:
            end = {name: tail[0] for name, tail in rest.tails.items()}
            slowest = slowest_rate(form, end, rest.scales)
        if not slowest or slowest * rest.duration > _PATIENCE / 4:
            break

    # A state that has stayed at zero borrows its size from what a seed has grown to.
    grown = [rest.scales[state] for state in terms if magnitude(start[state])]
    least = _UNKNOWN_SIZE * min(grown, default=1.0)
    unsized = frozenset(name for name in sizes if rest.largest[name] < rest.scales[name] / 2)
    scales = rest.scales | dict.fromkeys(unsized, least)
    return Layer(
        form, terms, start, rest.tails, scales, rest.duration, slowest, unsized, depth(model)
    )


def come_to_rest(
    form: NumericalForm,
    start: Values,
    sizes: Mapping[str, float],
    span: float,
    degrees: Mapping[str, int] | None = None,
    earliest: float = 0.0,
) -> Rest:
    """Follow a solution from a first `span` on. Raises ReductionError if it does not settle.

    `sizes` has a guess at the size of each state. `degrees` are those of the tails, by default 0.
    No rest counts before the time `earliest`.
    """
    degrees = degrees or dict.fromkeys(form.model.states, 0)
    rough = _settle(form, start, degrees, sizes, (span, earliest), _ROUGH)
    # A guess that was borrowed from another state may be in quite another unit.
    end = {name: tail[0] for name, tail in rough.tails.items()}
    smaller = {n: size for n, size in rough.largest.items() if size < rough.scales[n]}
    scales = rough.scales | beyond_rounding(form, smaller, [start, end], rough.duration)
    rest = _settle(form, start, degrees, with_seeds(scales, start), (span, earliest), _TIGHT)
    return rest._replace(scales={n: max(size, rest.scales[n]) for n, size in scales.items()})


def _first_span(form: NumericalForm, start: Values) -> float:
    """The shortest time scale at the start: of the Jacobian, or failing that of the rates."""
    problem = form.model
    evaluate = Evaluator(problem, constants(problem) | start | {"t": np.float64(0)})
    rates = [
        magnitude(evaluate(expr)) / magnitude(start[name])
        for name, expr in problem.derivatives.items()
        if magnitude(start[name])
    ]
    return 1 / (form.fastest_rate(start) or max(rates, default=0.0) or 1.0)


def _settle(
    form: NumericalForm,
    start: Values,
    degrees: Mapping[str, int],
    sizes: Mapping[str, float],
    spans: tuple[float, float],
    rtol: float,
) -> Rest:
    span, earliest = spans
    begin, end = 0.0, span
    values, scales, largest = start, dict(sizes), dict.fromkeys(degrees, 0.0)
    steps_left = _STEPS_WITH_STRATA if form.model.strata else _STEPS
    # Saving thousands of cells costs more than a span's few steps. XLA would compile again.
    points = POINTS // 4 if for_one_solve(form.system) == "kernel" else POINTS
    was_at_rest = False
    while True:
        times = np.linspace(begin, end, points)
        atol = _tolerances(_ATOL_SHARE * rtol, degrees, scales)
        path = integrate(
            form, values, times, rtol=rtol, atol=atol, begin=begin, max_steps=steps_left
        )
        steps_left -= path.steps
        reached = {name: magnitude(path.last[name]) for name, k in degrees.items() if k == 0}
        runs_away = any(size > _RUNAWAY * max(sizes[name], 1.0) for name, size in reached.items())
        if path.failure or end > _LONGEST * span or runs_away:
            growth = {name: size / sizes[name] for name, size in reached.items()}
            raise _restless(path, growth, steps_left <= 0)

        largest = {name: max(largest[name], magnitude(path.states[name])) for name in degrees}
        scales = {name: max(scales[name], largest[name]) for name in degrees}
        allowed = _tolerances(_MISFIT * rtol, degrees, scales)
        fits = {name: _tail(times, path.states[name], degree) for name, degree in degrees.items()}
        at_rest = all(misfit <= allowed[name] for name, (_, misfit) in fits.items())
        # The first quiet span still holds a trace of the layer, which the second does not.
        if at_rest and was_at_rest and end >= earliest:
            return Rest({name: tail for name, (tail, _) in fits.items()}, scales, begin, largest)
        was_at_rest = at_rest
        begin, end, values = end, 2 * end, path.last


def _tail(times: np.ndarray, samples: np.ndarray, degree: int) -> tuple[np.ndarray, float]:
    """The polynomial that samples (..., times) tend to, and the largest misfit of the best one."""
    if degree == 0:
        mean = samples.mean(axis=-1)
        misfit = max(magnitude(samples.max(axis=-1) - mean), magnitude(samples.min(axis=-1) - mean))
        return samples.T[-1:].copy(), misfit
    powers = polynomial.polyvander(times / times[-1], degree)
    fit = np.linalg.pinv(powers) @ samples.T
    return (fit.T / times[-1] ** np.arange(degree + 1)).T, magnitude(powers @ fit - samples.T)


def _restless(path: Path, growth: Mapping[str, float], out_of_steps: bool) -> ReductionError:
    name = max(growth, key=growth.__getitem__)
    if out_of_steps:
        turning = [
            state
            for state, samples in path.states.items()
            if state in growth and np.count_nonzero(np.diff(np.diff(samples) > 0)) >= _TURNS
        ]
        swings = (path.states[state] for state in turning)
        if all(magnitude(np.ptp(v, axis=-1)) <= _SWING * magnitude(v) for v in swings):
            return ReductionError(
                "The layer could not be followed to its end, as when rounding errors keep it from "
                "settling. If its rates are very far apart, give each scale a small parameter."
            )
        return ReductionError(
            f"The layer oscillates and does not settle in {', '.join(turning)}. "
            "With a fast oscillation there is no quasi-equilibrium to reduce to; averaging is the "
            "method for that.",
            "basin",
        )
    if growth[name] > _ESCAPING:
        return Escapes(
            f"The layer escapes: {name} grows without bound in fast time, so the start is in the "
            "basin of no quasi-equilibrium. Check the signs of the fast terms, and the start.",
            "basin",
        )
    if path.failure:
        return ReductionError(f"The layer escapes to a singularity. {path.failure}", "basin")
    return ReductionError("The layer does not come to rest at an exponential rate.", "basin")
