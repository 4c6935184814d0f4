"""The full, reduced and composite solutions side by side, at any eps."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy as sp

from multiscale.analysis.features import across_stops, around_crossings
from multiscale.errors import InputError
from multiscale.model.evaluate import small_value
from multiscale.model.model import Model, horizon_of
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.scales import depth, inlined_definitions
from multiscale.model.strata import Strata
from multiscale.reduction.composite import first_after, with_layers
from multiscale.reduction.events import times_move
from multiscale.reduction.outputs import poles
from multiscale.reduction.reduce import ReducedModel, findings_of, inner_reduction
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import POINTS, Path
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.levels import has_levels
from multiscale.solvers.numeric.pulses import Pulse
from multiscale.solvers.start import layer_of

# A layer that decays at rate r has fallen below the noise floor by the fast time DECAYED / r.
DECAYED = 27.0
STEPS = 200_000
# Of the times at which the survey had to look closer, the solves stop at so many.
_MOST_STOPS = 256
# The tolerance of the solves that find when a peak or a switch in the states is passed.
_RTOL_OF_CROSSINGS = 1e-9

# A layer is sampled geometrically from this share of its span.
_EARLIEST = 1e-4
# Those after a switch are sampled at these shares of their span, for so many switches.
_AFTER_A_SWITCH = np.geomspace(1e-3, 1, 8)
_MOST_SWITCHES = 32
# And those after an event at these.
_AFTER_AN_EVENT = np.geomspace(_EARLIEST, 2, 48)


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
        How the small parameters of that form follow from the user's.
    expected : float
        The power of eps that the errors should have.
    scales : int
        How many powers of the small parameter lie between the fastest terms and the slow ones.
    hints : dict
        A rough size for each state.
    names : tuple of str
        The states and definitions that are compared.
    sums : dict
        The slow sums of those, by their text.
    events, gaps_in_an_instant : ndarray
        When events fire in the limit. And for each that fires in one instant with the one before,
        the time between them, which is else 0.
    """

    def __init__(self, reduced: ReducedModel, candidate: Model | None = None) -> None:
        self.reduced = reduced = inner_reduction(reduced)
        self._findings = findings = findings_of(reduced)
        self.full = reduced.full
        self.scaling = findings.derivation.scaling
        self.candidate = candidate = candidate and self.scaling.applied(candidate)

        expected = (reduced.order + 1) * self.scaling.power
        self.expected: float = int(expected) if expected.is_Integer else float(expected)
        self.scales = max(len(self.full.small), depth(self.full))
        self.end = horizon_of(self.full)
        course = findings.course
        self.hints = course.sizes()

        self.events = np.array([jump.time for jump in course.jumps])
        self._is_instant = np.array([jump.is_same_instant for jump in course.jumps], bool)
        self.gaps_in_an_instant = np.diff(self.events, prepend=0.0) * self._is_instant
        self.times_move = times_move(self.full)

        # The bounds may have found a narrow peak, which these solves must not step over either.
        stride = 1 + len(course.stops) // _MOST_STOPS
        self._stops = course.stops[::stride]
        self._followers: dict[tuple[int, float], Follower] = {}

        self.names = findings.derivation.model.states
        self._limits = [name for name in poles(self.full) if name in reduced.outputs]
        unmatched = set()
        if candidate:
            self.names = shared_names(self.full, candidate, self.names)
            self._limits = []
            unmatched = {symbol(name) for name in self.full.states if name not in self.names}
        self.sums = {
            to_text(total): total
            for total in reduced.slow
            if total.free_symbols.isdisjoint(unmatched)
        }

    def sizes_in_the_limit(self) -> dict[str, float]:
        """Of each name and slow sum, on the layer and the path of order 0. Some may be 0."""
        path = self._findings.validity.path

        def size(expr: sp.Expr) -> float:
            coefficient, rest = expr.as_coeff_Mul()
            in_layer = abs(float(coefficient)) * self.hints.get(str(rest), 0.0)
            return max(magnitude(path.evaluate({"value": expr})["value"]), in_layer)

        sizes = {name: size(symbol(name)) for name in self.names}
        return sizes | {n: sum(map(size, sp.Add.make_args(e))) for n, e in self.sums.items()}

    def layer_span(self) -> float:
        """The time, in units of the `width`, after which no layer can be seen."""
        course = self._findings.course
        # The slowest layer of the start, and that of each event.
        layers = [self._findings.stages[-1].layer]
        layers += [jump.layers[-1][0] for jump in course.jumps]
        slowest_rate = min(float(survey.rates[0]) for survey in course.surveys)
        return max(*(layer.duration / 2 for layer in layers), DECAYED / slowest_rate)

    def width(self, eps: float) -> float:
        """The unit of time of the slowest layer."""
        return float(eps**self._findings.slowest_power)

    def shortest_stretch(self) -> float:
        """The least time that a layer has before the next event. Without events, the horizon."""
        stretches = np.diff(self.events, prepend=0.0)
        return float(stretches[~self._is_instant].min(initial=self.end))

    def away_from_events(self, times: np.ndarray, window: float) -> np.ndarray:
        """Where the two models have fired the same events, as far as a `window` can tell."""
        away = np.ones(len(times), bool)
        for time in self.events if self.times_move else ():
            away &= np.abs(times - time) >= window
        return away

    def _sources(self, eps: float) -> list[Model]:
        return [self.at(source, eps) for source in self._findings.chain.sources]

    def at(self, model: Model, eps: float) -> Model:
        return self.scaling.at(model, eps)

    def times(self, eps: float, extra: tuple[float, ...] = ()) -> np.ndarray:
        """Times across the horizon, in each layer and pulse, and after each switch and event.

        The `extra` ones are counted from the start, and from each event.
        """
        parts = self._from_the_start(eps, extra)
        span = self.width(eps) * self.layer_span()

        form = NumericalForm(self.full)
        switches = form.switch_times(0.0, self.end, self._findings.stages[0].layer.start)
        has_pulses = any(isinstance(switch, Pulse) for switch in form.system.time_switches)
        parts.append(self._in_features(eps, parts, switches if has_pulses else None))
        if switches is not None:
            inner = switches[1:-1][:_MOST_SWITCHES]
            parts.append((inner[:, None] + span * _AFTER_A_SWITCH).ravel())
        ages = np.concatenate([span * _AFTER_AN_EVENT, extra])
        parts.append((self.events[:, None] + ages).ravel())
        times = np.sort(np.minimum(np.concatenate(parts), self.end))

        # Between two events of one instant, which of them a point shows is a matter of rounding.
        for time, gap in zip(self.events, self.gaps_in_an_instant, strict=True):
            times = times[np.abs(times - time) >= 2 * gap]
        return times

    def _in_features(
        self, eps: float, parts: list[np.ndarray], pulses: np.ndarray | None
    ) -> np.ndarray:
        """Times in the pulses in t, in the peaks that the survey found, and around crossings.

        Each model passes a peak in the states at its own time, which `parts` must bracket.
        """
        known = [self._stops] if pulses is None else [self._stops, pulses[1:-1]]
        found = [across_stops(np.unique(stops), self.end, self.full.size) for stops in known]
        grid = np.unique(np.minimum(np.concatenate(parts), self.end))
        for model in (self.full, self.reduced, self.candidate):
            if model is not None and has_levels(model):
                solve = partial(self.solve, model, eps, rtol=_RTOL_OF_CROSSINGS)
                found.append(around_crossings(solve, grid))
        times = np.concatenate(found)
        times = times[(times > 0) & (times < self.end)]

        # Just before an event, one model may have fired it and the other not.
        return times[self.away_from_events(times, self.end / POINTS)]

    def _from_the_start(self, eps: float, extra: tuple[float, ...]) -> list[np.ndarray]:
        """The same number of times at every eps.

        Three eighths are in the layers, an eighth bridges the way from there to a twentieth of the
        horizon, and the rest are even.
        """
        count = POINTS * (1 if self.full.strata else 4)
        sources = self._sources(eps)
        parts = [np.array(extra)]
        for source in sources:
            layer = layer_of(source, self.reduced.order)
            span = min(small_value(source) ** layer.depth * layer.duration, self.end)
            parts.append(np.geomspace(_EARLIEST * span, span, count // 4 // len(sources)))
            parts.append(np.linspace(0, span / 2, count // 8 // len(sources)))

        twentieth = self.end / 20
        parts.append(np.geomspace(min(span, twentieth), twentieth, count // 8))
        parts.append(np.linspace(0, self.end, count - sum(map(len, parts))))
        return parts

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
        """Solve the models at one eps. Raises SolveError if one of them stops early."""

        def solve(model: Model) -> Path:
            return self.solve(model, eps, times, rtol, steps)

        full = solve(self.full)
        reduced = solve(self.reduced)

        def observe(states: Values, expressions: Mapping[str, sp.Expr]) -> Values:
            """Expressions of the full model, at any values of its states."""
            return replace(full, states=states).evaluate(expressions)

        outer_states = {
            name: np.broadcast_to(values, full.states[name].shape)
            for name, values in reduced.evaluate(_symbols(self.full.states)).items()
        }
        composite_states = with_layers(reduced, self._sources(eps), self.reduced.order, rtol).states

        shown = _symbols(self.names)
        exact = observe(full.states, shown)
        outer = observe(outer_states, shown)
        composite = observe(composite_states, shown)
        if self.candidate:
            # The user's reduction takes the place of ours, and keeps our layers.
            theirs = solve(self.candidate).evaluate(shown)
            composite = {name: theirs[name] + composite[name] - outer[name] for name in shown}
            outer = {name: np.broadcast_to(theirs[name], exact[name].shape) for name in shown}
            composite_states |= {
                name: composite[name] for name in shown if name in composite_states
            }

        # The layer leaves these sums unchanged at leading order only.
        exact_sums = observe(full.states, self.sums)
        composite_sums = observe(composite_states, self.sums)
        slow = {name: exact_sums[name] - composite_sums[name] for name in self.sums}
        slow_sizes = {}
        for name, total in self.sums.items():
            terms = observe(full.states, {str(term): term for term in sp.Add.make_args(total)})
            slow_sizes[name] = sum(float(np.abs(values).max()) for values in terms.values())

        in_full = full.evaluate(_symbols(self._limits))
        in_reduced = reduced.evaluate(_symbols(self._limits))
        limits = {name: (in_full[name], in_reduced[name]) for name in self._limits}
        ages = _ages(reduced, times)
        return Solutions(times, ages, exact, outer, composite, slow, slow_sizes, limits)


def _symbols(names: Iterable[str]) -> dict[str, sp.Expr]:
    return {name: symbol(name) for name in names}


def _ages(path: Path, times: np.ndarray) -> np.ndarray:
    """The time since the last event of a path, or since its start."""
    ages = times.copy()
    for jump in path.jumps:
        first = first_after(path, jump.time)
        ages[first:] = np.maximum(times[first:] - jump.time, 0.0)
    return ages


def _same_cells(candidate: Strata, full: Strata | None) -> bool:
    if not full:
        return False
    return all(np.array_equal(candidate.table.get(a, ()), full.table[a]) for a in full.axes)


def shared_names(full: Model, candidate: Model, states: tuple[str, ...]) -> tuple[str, ...]:
    """What a reduction by hand says about.

    Those are states of the full model, and definitions such as totals that it has as states.
    """
    written = inlined_definitions(full)
    small = [symbol(name) for name in full.small]
    names = [name for name in states if name in (*candidate.states, *candidate.definitions)]
    totals = (s.name for s, expr in written.items() if not expr.has(*small))
    names += [name for name in totals if name in candidate.states and name not in states]
    if not any(name in candidate.states for name in names) and candidate.origin is None:
        raise InputError(
            f"No state of '{candidate.name}' is a state or a definition of '{full.name}', so there "
            f"is nothing to compare. Use the same names: {', '.join(states)}."
        )
    if candidate.strata and not _same_cells(candidate.strata, full.strata):
        raise InputError(f"'{candidate.name}' has other cells than '{full.name}'. Use one table.")
    return tuple(names)
