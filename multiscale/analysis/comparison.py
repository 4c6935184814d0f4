"""The full, reduced and composite solutions side by side, at any eps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from multiscale.errors import InputError
from multiscale.model.evaluate import small_value
from multiscale.model.model import Model, horizon_of
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.scales import depth, inlined_definitions
from multiscale.reduction.composite import first_after, with_layers
from multiscale.reduction.events import times_move
from multiscale.reduction.outputs import poles
from multiscale.reduction.reduce import ReducedModel, findings_of, inner_reduction
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import POINTS, Path
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import layer_of

# A layer that decays at rate r has fallen below the noise floor by the fast time DECAYED / r.
DECAYED = 27.0
STEPS = 200_000
_MOST_STOPS = 256
# The layer after an event is sampled at so many times.
_SAMPLES_AFTER_AN_EVENT = 48


@dataclass(frozen=True)
class Solutions:
    """By name, with `times` as the last axis. `slow` has the errors of the slow sums.

    `ages` has the time since the last event, or since the start. `limits` has the outputs that
    divide by eps, in the full and in the reduced model. They are large within a layer.
    """

    times: np.ndarray
    ages: np.ndarray
    full: Values
    reduced: Values
    composite: Values
    slow: Values
    slow_sizes: Mapping[str, float]
    limits: Mapping[str, tuple[np.ndarray, np.ndarray]]


class Comparison:
    """Compares the full model with its reduction, or with a user's own `candidate`.

    The models here are in the form that was reduced, and each eps is a value of the user's.

    Attributes
    ----------
    scaling : Scaling
    expected : float
        The power of eps that the errors should have.
    scales : int
        How many powers of the small parameter lie between the fastest terms and the slow ones.
    """

    def __init__(self, reduced: ReducedModel, candidate: Model | None = None) -> None:
        users_states = findings_of(reduced).derivation.model.states
        self.reduced = reduced = inner_reduction(reduced)
        self.full, self.scaling = reduced.full, findings_of(reduced).derivation.scaling
        self.candidate = candidate = candidate and self.scaling.applied(candidate)
        expected = (reduced.order + 1) * self.scaling.power
        self.expected: float = int(expected) if expected.is_Integer else float(expected)
        self.scales = max(len(self.full.small), depth(self.full))
        self.end = horizon_of(self.full)
        self.hints = findings_of(reduced).course.sizes()
        self.events = np.array([jump.time for jump in findings_of(reduced).course.jumps])
        self._is_instant = np.array(
            [jump.is_same_instant for jump in findings_of(reduced).course.jumps], bool
        )
        self.gaps_in_an_instant = np.diff(self.events, prepend=0.0) * self._is_instant
        self.times_move = times_move(self.full)
        # The bounds may have found a narrow peak, which these solves must not step over either.
        stops = findings_of(reduced).course.stops
        self._stops = stops[:: 1 + len(stops) // _MOST_STOPS]
        self._followers: dict[tuple[int, float], Follower] = {}
        self.names = shared_names(self.full, candidate, users_states) if candidate else users_states
        self._limits = [n for n in poles(self.full) if n in reduced.outputs and not candidate]
        states = {symbol(name) for name in self.full.states if candidate}
        self.sums = {
            to_text(total): total
            for total in reduced.slow
            if all(s.name in self.names for s in total.free_symbols & states)
        }

    def sizes_in_the_limit(self) -> dict[str, float]:
        """Of each name and slow sum, on the layer and the path of order 0. Some may be 0."""
        path = findings_of(self.reduced).validity.path

        def size(expr: sp.Expr) -> float:
            coefficient, rest = expr.as_coeff_Mul()
            in_layer = abs(float(coefficient)) * self.hints.get(str(rest), 0.0)
            return max(magnitude(path.evaluate({"value": expr})["value"]), in_layer)

        sizes = {name: size(symbol(name)) for name in self.names}
        return sizes | {n: sum(map(size, sp.Add.make_args(e))) for n, e in self.sums.items()}

    def layer_span(self) -> float:
        """The time, in units of the `width`, after which no layer can be seen."""
        course = findings_of(self.reduced).course
        layers = [
            findings_of(self.reduced).stages[-1].layer,
            *(jump.layers[-1][0] for jump in course.jumps),
        ]
        rate = min(float(survey.rates[0]) for survey in course.surveys)
        return max(*(layer.duration / 2 for layer in layers), DECAYED / rate)

    def width(self, eps: float) -> float:
        """The unit of time of the slowest layer."""
        return float(eps ** findings_of(self.reduced).slowest_power)

    def shortest_stretch(self) -> float:
        """The least time that a layer has before the next event. Without events, the horizon."""
        return float(np.diff(self.events, prepend=0.0)[~self._is_instant].min(initial=self.end))

    def away_from_events(self, times: np.ndarray, window: float) -> np.ndarray:
        """Where the two models have fired the same events, as far as a `window` can tell."""
        away = np.ones(len(times), bool)
        for time in self.events if self.times_move else ():
            away &= np.abs(times - time) >= window
        return away

    def _sources(self, eps: float) -> list[Model]:
        return [self.at(source, eps) for source in findings_of(self.reduced).chain.sources]

    def at(self, model: Model, eps: float) -> Model:
        return self.scaling.at(model, eps)

    def times(self, eps: float, extra: tuple[float, ...] = ()) -> np.ndarray:
        """Times across the horizon, inside each layer, and just after each switch and event."""
        count = POINTS * (1 if self.full.strata else 4)
        layers = [(layer_of(s, self.reduced.order), small_value(s)) for s in self._sources(eps)]
        parts = [np.array(extra)]
        for layer, small in layers:
            span = min(small**layer.depth * layer.duration, self.end)
            parts.append(np.geomspace(1e-4 * span, span, count // 4 // len(layers)))
            parts.append(np.linspace(0, span / 2, count // 8 // len(layers)))
        parts.append(np.geomspace(min(span, self.end / 20), self.end / 20, count // 8))
        parts.append(np.linspace(0, self.end, count - sum(map(len, parts))))
        start = findings_of(self.reduced).stages[0].layer.start
        if (switches := NumericalForm(self.full).switch_times(0.0, self.end, start)) is not None:
            after = self.width(eps) * self.layer_span() * np.geomspace(1e-3, 1, 8)
            parts.append((switches[1:-1, None][:32] + after).ravel())
        ages = self.width(eps) * self.layer_span() * np.geomspace(1e-4, 2, _SAMPLES_AFTER_AN_EVENT)
        parts.append((self.events[:, None] + np.concatenate([ages, extra])).ravel())
        times = np.sort(np.minimum(np.concatenate(parts), self.end))
        # Between two events of one instant, which of them a point shows is a matter of rounding.
        for time, gap in zip(self.events, self.gaps_in_an_instant, strict=True):
            times = times[np.abs(times - time) >= 2 * gap]
        return times

    def solve(
        self, model: Model, eps: float, times: np.ndarray, rtol: float, steps: int = STEPS
    ) -> Path:
        """Each eps is solved at two tolerances or more, which share the sizes of the states."""
        key = id(model), eps
        if key not in self._followers:
            form = NumericalForm(self.at(model, eps))
            self._followers[key] = Follower(form, self.end, self.hints)
        return self._followers[key].solve(times, rtol, steps, self._stops).checked()

    def solutions(
        self, eps: float, times: np.ndarray, rtol: float, steps: int = STEPS
    ) -> Solutions:
        def solve(model: Model) -> Path:
            return self.solve(model, eps, times, rtol, steps)

        full, path = solve(self.full), solve(self.reduced)
        outer = path.evaluate({name: symbol(name) for name in self.full.states})
        outer = {name: np.broadcast_to(v, full.states[name].shape) for name, v in outer.items()}
        composite = with_layers(path, self._sources(eps), self.reduced.order, rtol).states
        ages = times.copy()
        for jump in path.jumps:
            first = first_after(path, jump.time)
            ages[first:] = np.maximum(times[first:] - jump.time, 0.0)

        def observe(states: Values, expressions: Mapping[str, sp.Expr]) -> Values:
            return replace(full, states=states).evaluate(expressions)

        shown = {name: symbol(name) for name in self.names}
        exact, ours, joined = (observe(v, shown) for v in (full.states, outer, composite))
        if self.candidate:
            theirs = solve(self.candidate).evaluate(shown)
            joined = {name: theirs[name] + joined[name] - ours[name] for name in shown}
            ours = {name: np.broadcast_to(theirs[name], exact[name].shape) for name in shown}
            composite |= {name: joined[name] for name in shown if name in composite}
        # The layer leaves these sums unchanged at leading order only.
        sums, reduced_sums = observe(full.states, self.sums), observe(composite, self.sums)
        slow = {name: sums[name] - reduced_sums[name] for name in sums}
        sizes = {}
        for name, total in self.sums.items():
            parts = observe(full.states, {str(term): term for term in sp.Add.make_args(total)})
            sizes[name] = sum(float(np.abs(values).max()) for values in parts.values())
        wanted = {name: symbol(name) for name in self._limits}
        pairs = zip(full.evaluate(wanted).values(), path.evaluate(wanted).values(), strict=True)
        limits = dict(zip(wanted, pairs, strict=True))
        return Solutions(times, ages, exact, ours, joined, slow, sizes, limits)


def shared_names(full: Model, candidate: Model, states: tuple[str, ...]) -> tuple[str, ...]:
    """What a reduction by hand says about: states of the full model, and definitions such as
    totals that it takes as its own states."""
    written, small = inlined_definitions(full), [symbol(name) for name in full.small]
    names = [name for name in states if name in (*candidate.states, *candidate.definitions)]
    totals = (s.name for s, expr in written.items() if not expr.has(*small))
    names += [name for name in totals if name in candidate.states and name not in states]
    if not any(name in candidate.states for name in names) and candidate.origin is None:
        raise InputError(
            f"No state of '{candidate.name}' is a state or a definition of '{full.name}', so there "
            f"is nothing to compare. Use the same names: {', '.join(states)}."
        )
    if candidate.strata and not (
        full.strata
        and all(
            np.array_equal(candidate.strata.table.get(a, ()), full.strata.table[a])
            for a in full.strata.axes
        )
    ):
        raise InputError(f"'{candidate.name}' has other cells than '{full.name}'. Use one table.")
    return tuple(names)
