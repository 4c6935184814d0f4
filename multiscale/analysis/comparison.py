"""The full, reduced and composite solutions side by side, at any eps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from multiscale.errors import InputError
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.scales import inlined_definitions
from multiscale.reduction.composite import first_after, layers_of, with_layers
from multiscale.reduction.events import times_move
from multiscale.reduction.reduce import ReducedModel
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import POINTS, Path
from multiscale.solvers.layer import Layer
from multiscale.solvers.numeric.form import NumericalForm, Values

# A layer that decays at rate r has fallen below the noise floor by the fast time DECAYED / r.
DECAYED = 27.0
STEPS = 200_000
_MOST_STOPS = 256
# The layer after an event is sampled at so many times.
_SAMPLES_AFTER_AN_EVENT = 48


def at_eps(model: Model, small: tuple[str, ...], eps: float) -> Model:
    """The model with its k-th small parameter at eps^k."""
    powers = {name: eps**k for k, name in enumerate(small, 1)}
    return model.with_values({name: v for name, v in powers.items() if name in model.parameters})


@dataclass(frozen=True)
class Solutions:
    """By name, with `times` as the last axis. `slow` has the errors of the slow sums.

    `ages` has the time since the last event, or since the start.
    """

    times: np.ndarray
    ages: np.ndarray
    full: Values
    reduced: Values
    composite: Values
    slow: Values
    slow_sizes: Mapping[str, float]


class Comparison:
    """Compares the full model with its reduction, or with a user's own `candidate`."""

    def __init__(self, reduced: ReducedModel, candidate: Model | None = None) -> None:
        self.reduced, self.candidate, self.full = reduced, candidate, reduced.full
        self.end = self.full._horizon()
        self.hints = reduced._course.sizes()
        self.events = np.array([jump.time for jump in reduced._course.jumps])
        self._is_instant = np.array([jump.is_same_instant for jump in reduced._course.jumps], bool)
        self.gaps_in_an_instant = np.diff(self.events, prepend=0.0) * self._is_instant
        self.times_move = times_move(self.full)
        # The bounds may have found a narrow peak, which these solves must not step over either.
        stops = reduced._course.stops
        self._stops = stops[:: 1 + len(stops) // _MOST_STOPS]
        self._followers: dict[tuple[int, float], Follower] = {}
        self.names = self.full.states if candidate is None else shared_names(self.full, candidate)
        states = {symbol(name) for name in self.full.states}
        self.sums = {
            to_text(total): total
            for total in reduced.slow
            if all(s.name in self.names for s in total.free_symbols & states)
        }

    def sizes_in_the_limit(self) -> dict[str, float]:
        """Of each name and slow sum, on the layer and the path of order 0. Some may be 0."""
        path = self.reduced._validity.path

        def size(expr: sp.Expr) -> float:
            coefficient, rest = expr.as_coeff_Mul()
            in_layer = abs(float(coefficient)) * self.hints.get(str(rest), 0.0)
            return max(magnitude(path.evaluate({"value": expr})["value"]), in_layer)

        sizes = {name: size(symbol(name)) for name in self.names}
        return sizes | {n: sum(map(size, sp.Add.make_args(e))) for n, e in self.sums.items()}

    def layer_span(self) -> float:
        """The time, in units of the largest eps, after which no layer can be seen."""
        course = self.reduced._course
        layers = [self.reduced._stages[-1].layer, *(jump.layers[-1][0] for jump in course.jumps)]
        rate = min(float(survey.rates[0]) for survey in course.surveys)
        return max(*(layer.duration / 2 for layer in layers), DECAYED / rate)

    def shortest_stretch(self) -> float:
        """The least time that a layer has before the next event. Without events, the horizon."""
        return float(np.diff(self.events, prepend=0.0)[~self._is_instant].min(initial=self.end))

    def away_from_events(self, times: np.ndarray, window: float) -> np.ndarray:
        """Where the two models have fired the same events, as far as a `window` can tell."""
        away = np.ones(len(times), bool)
        for time in self.events if self.times_move else ():
            away &= np.abs(times - time) >= window
        return away

    def _layers(self, eps: float) -> list[tuple[Layer, float]]:
        sources = [self.at(stage.source, eps) for stage in self.reduced._stages]
        return layers_of(sources, self.reduced.order)

    def at(self, model: Model, eps: float) -> Model:
        return at_eps(model, self.full.small, eps)

    def times(self, eps: float, extra: tuple[float, ...] = ()) -> np.ndarray:
        """Times across the horizon, inside each layer, and just after each switch and event."""
        count = POINTS * (1 if self.full.strata else 4)
        layers = self._layers(eps)
        parts = [np.array(extra)]
        for layer, width in layers:
            span = min(width * layer.duration, self.end)
            parts.append(np.geomspace(1e-4 * span, span, count // 4 // len(layers)))
            parts.append(np.linspace(0, span / 2, count // 8 // len(layers)))
        parts.append(np.geomspace(min(span, self.end / 20), self.end / 20, count // 8))
        parts.append(np.linspace(0, self.end, count - sum(map(len, parts))))
        start = self.reduced._stages[0].layer.start
        if (switches := NumericalForm(self.full).switch_times(0.0, self.end, start)) is not None:
            after = eps * self.layer_span() * np.geomspace(1e-3, 1, 8)
            parts.append((switches[1:-1, None][:32] + after).ravel())
        ages = eps * self.layer_span() * np.geomspace(1e-4, 2, _SAMPLES_AFTER_AN_EVENT)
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
        outputs = path.outputs()
        outer = {name: outputs[name] for name in self.full.states}
        composite = with_layers(outer, self._layers(eps), path, rtol)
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
        return Solutions(times, ages, exact, ours, joined, slow, sizes)


def shared_names(full: Model, candidate: Model) -> tuple[str, ...]:
    """What a reduction by hand says about: states of the full model, and definitions such as
    totals that it takes as its own states."""
    written, small = inlined_definitions(full), [symbol(name) for name in full.small]
    names = [name for name in full.states if name in (*candidate.states, *candidate.definitions)]
    names += [
        s.name for s, e in written.items() if s.name in candidate.states and not e.has(*small)
    ]
    if not any(name in candidate.states for name in names) and candidate.origin is None:
        raise InputError(
            f"No state of '{candidate.name}' is a state or a definition of '{full.name}', so there "
            f"is nothing to compare. Use the same names: {', '.join(full.states)}."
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
