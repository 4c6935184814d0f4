"""Theorem 1: the slow, composite and outer errors over a ladder of eps."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from multiscale.analysis.comparison import Comparison, Solutions
from multiscale.analysis.orders import MARGIN, Finding, Series
from multiscale.errors import ReductionError, SolveError
from multiscale.reduction.reduce import findings_of
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.numeric.form import Values

KINDS = ("slow", "composite", "outer")
# Of an automatic ladder. The most is for each power of eps between the fast terms and the slow.
FEWEST_RUNGS = 5
MOST_RUNGS = 9
# Errors that are not as expected are followed down to this share of the top rung.
_DEEPEST = 1e-12
# A relative error below this has gone to zero.
_VANISHED = 2e-5
# One that is above its trend by this factor has stalled.
_STALLED = 10.0
# A time is held to this share, after the few roundings that it goes through.
_TIME_ROUNDING = 1e-15
# The time since an event is a difference of two, and is held to this share.
_SAME_AGE = 1e-9

# The tolerance of a rung. Correction terms make the errors smaller, and need a finer one.
_RTOL = 1e-11
_RTOL_WITH_CORRECTIONS = 1e-12
_STEPS = 30_000
# Rounding in the fast terms can put that out of reach. The second try is so much looser and longer.
_LOOSER = 100
_MORE_STEPS = 300_000

# The share to which the largest eps within a tolerance is found.
_PRECISION = 1e-3
# Above the top rung, it is looked for at these multiples of it.
_ABOVE_THE_TOP = np.geomspace(1, 100, 9)[1:]

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Bound:
    """One error at each eps, in the model's units. It is None where a solve failed.

    `order` is the observed order, and None below the noise floor. `constant` is the least K with
    error <= K eps^order on the ladder, for the observed and the expected order alike.
    """

    errors: tuple[float | None, ...]
    noise_floor: tuple[float | None, ...]
    order: float | None
    expected_order: float
    constant: float | None
    finding: str


@dataclass(frozen=True)
class _Rung:
    """By kind, and then by name: the largest error, and the largest noise."""

    errors: Mapping[str, Mapping[str, float]]
    noise: Mapping[str, Mapping[str, float]]
    sizes: Mapping[str, float]


def automatic_eps(comparison: Comparison) -> list[float]:
    """Rungs that each divide the error by ten, from where the layer takes a tenth of the time."""
    widest = comparison.shortest_stretch() / 10 / comparison.layer_span()
    fits = widest ** (1 / findings_of(comparison.reduced).slowest_power)
    highest = min(fits, max(0.1, comparison.scaling.own))

    # The rungs are on a fixed grid of logarithms. The 1e-9 keeps a power of ten on its own rung.
    per_decade = max(comparison.expected * comparison.scales, 1)
    top = np.floor(per_decade * np.log10(highest) + 1e-9)
    rungs = range(MOST_RUNGS * comparison.scales)
    return [_three_digits(10 ** ((top - i) / per_decade)) for i in rungs]


def _three_digits(eps: float) -> float:
    """So that the eps which is printed is the one that was solved at."""
    return float(f"{eps:.3g}")


class Ladder:
    """The errors at falling eps: those that were `given`, or as many as their order needs.

    Attributes
    ----------
    eps : list of float
        The rungs. Errors may be measured at other eps too, which have no say in an order.
    sizes : dict
        Of each state and slow sum.
    at_own_eps : Solutions or None
        Kept if the model's own eps has been measured.
    """

    def __init__(
        self, comparison: Comparison, given: Sequence[float] | None, progress: Progress
    ) -> None:
        self.comparison = comparison
        self.progress = progress
        self.is_automatic = given is None
        self.expected = comparison.expected
        self.kinds = [kind for kind in KINDS if kind != "slow" or comparison.sums]
        self.failures: dict[float, str] = {}
        self.rtol: dict[float, float] = {}
        self.sizes: dict[str, float] = {}
        self.at_own_eps: Solutions | None = None
        self._rungs: dict[float, _Rung | None] = {}

        wanted = automatic_eps(comparison) if given is None else sorted(set(given), reverse=True)
        layer = comparison.width(wanted[0]) * comparison.layer_span()
        # The outer error counts from here: after the widest layer, and the same on every rung.
        self.t_b = min(layer, comparison.shortest_stretch() / 10)
        self.eps: list[float] = []
        for eps in wanted:
            if given is None and len(self.eps) >= FEWEST_RUNGS and self._done():
                break
            self.eps.append(eps)
            self.rung(eps)

    def _done(self) -> bool:
        both = (self._series(kind, relative) for kind in self.kinds for relative in (True, False))
        return self._is_stuck() or all(series.settled(self.expected) for series in both)

    def _is_stuck(self) -> bool:
        """Whether the last two rungs could not be solved."""
        return all(self._rungs[eps] is None for eps in self.eps[-2:])

    def is_as_expected(self) -> bool:
        """The composite error bounds the other two, so those need only not speak against it."""
        is_met = self.finding("composite") in (Finding.MET, Finding.FLOOR)
        is_missed = any(self.finding(kind) is Finding.MISSED for kind in self.kinds)
        return is_met and not is_missed and self.eps[-1] not in self.failures

    def is_measured_to_the_end(self, kind: str) -> bool:
        """Whether the error stands above the noise on the lowest rung that any ladder has."""
        series = self._series(kind, relative=True)
        return bool(series.eps[series.measured][-1] < 10 * _DEEPEST * self.eps[0])

    def deepen(self) -> None:
        """Go on down by decades while the errors are not as expected, and can be measured."""
        while not (self.is_as_expected() or self._is_stuck()):
            series = [self._series(kind, relative=True) for kind in self.kinds]
            if self.eps[-1] < _DEEPEST * self.eps[0] or not any(s.measured[-1] for s in series):
                return
            self.eps.append(_three_digits(self.eps[-1] / 10))
            self.rung(self.eps[-1])

    def stalls(self) -> float | None:
        """An eps below the ladder at which the errors have stopped falling, if one is found.

        A ladder that ends on large errors would not show a small one that never goes.
        """
        last = self.eps[-1]
        error = self.relative_error(last)
        if error is None or error < _VANISHED:
            return None
        aim = _VANISHED / 10
        eps = last * (aim / error) ** (1 / (self.expected * self.comparison.scales))
        rung = self.rung(eps)
        if rung is None:
            return None
        floor = MARGIN * max(self._largest(noise, True) for noise in rung.noise.values())
        expected = error * (eps / last) ** self.expected
        measured = self.relative_error(eps) or 0.0
        return eps if measured > _STALLED * expected + floor else None

    def relative_error(self, eps: float) -> float | None:
        """The largest of any kind, over its state's size."""
        rung = self.rung(eps)
        return max(self._largest(errors, True) for errors in rung.errors.values()) if rung else None

    def errors(self, eps: float) -> dict[str, float]:
        """By kind, in the model's units."""
        rung = self.rung(eps)
        return {kind: max(rung.errors[kind].values()) for kind in self.kinds} if rung else {}

    def rung(self, eps: float) -> _Rung | None:
        """The errors at any eps, measured once. None if a solve failed, and `failures` says why."""
        if eps in self._rungs:
            return self._rungs[eps]
        self.progress(f"Solving the full and the reduced model at eps = {eps:.3g}")
        self._rungs[eps] = None

        tight = _RTOL_WITH_CORRECTIONS if self.comparison.reduced.order else _RTOL
        for rtol, steps in ((tight, _STEPS), (_LOOSER * tight, _MORE_STEPS)):
            try:
                self._rungs[eps] = self._measure(eps, rtol, steps)
            except (SolveError, ReductionError) as error:
                self.failures[eps] = str(error)
            else:
                self.rtol[eps] = rtol
                self.failures.pop(eps, None)
                break
        return self._rungs[eps]

    def _measure(self, eps: float, rtol: float, steps: int) -> _Rung:
        """The noise is the change in each error when the tolerance is ten times looser."""
        times = self.comparison.times(eps, (self.t_b,))
        solutions = partial(self.comparison.solutions, eps, times, steps=steps)
        # The drivers free the GIL, so the two sets of solves go side by side.
        with ThreadPoolExecutor(1) as pool:
            looser = pool.submit(solutions, 10 * rtol)
            tight = solutions(rtol)
            loose = looser.result()
        if eps == self.comparison.scaling.own:
            self.at_own_eps = tight
        largest = {name: magnitude(values) for name, values in tight.full.items()}
        if not self.sizes:
            self.sizes = self._first_sizes(tight, largest)

        differences = self._differences(tight)
        loose_differences = self._differences(loose)
        errors: dict[str, dict[str, float]] = {kind: {} for kind in self.kinds}
        noise: dict[str, dict[str, float]] = {kind: {} for kind in self.kinds}
        for kind in self.kinds:
            for name, values in differences[kind].items():
                errors[kind][name] = magnitude(values)
                change = magnitude(values - loose_differences[kind][name])
                noise[kind][name] = change + rtol * self.sizes[name]

        if len(self.comparison.events):
            self._add_jitter(noise, tight)
        if not all(np.isfinite(list(by_name.values())).all() for by_name in noise.values()):
            raise SolveError("The reduced solution is not finite everywhere.")
        return _Rung(errors, noise, largest)

    def _first_sizes(self, solutions: Solutions, largest: Mapping[str, float]) -> dict[str, float]:
        """The full solution may be far from the limit here, so it sizes only what is 0 there."""
        in_the_limit = self.comparison.sizes_in_the_limit()
        here = {**solutions.slow_sizes, **largest}
        here |= {name: magnitude(limit) for name, (_, limit) in solutions.limits.items()}
        return {name: in_the_limit.get(name) or size or 1.0 for name, size in here.items()}

    def _add_jitter(self, noise: dict[str, dict[str, float]], solutions: Solutions) -> None:
        """What the rounding of t does in a thin layer long after the start, at any tolerance."""
        steps = np.diff(solutions.ages)
        within = np.flatnonzero(steps > _SAME_AGE * solutions.ages[1:])
        speeds = {}
        for name in solutions.full:
            layer = solutions.composite[name] - solutions.reduced[name]
            speeds[name] = np.diff(layer)[..., within] / steps[within]
            jitter = magnitude(speeds[name] * solutions.times[within])
            noise["composite"][name] += _TIME_ROUNDING * jitter

        # The full model's layer runs between the events of one instant, and that effect lasts.
        fastest = max(magnitude(speed) / self.sizes[name] for name, speed in speeds.items())
        share = fastest * self.comparison.gaps_in_an_instant.sum()
        for by_name in noise.values():
            for name in by_name:
                by_name[name] += share * self.sizes[name]

    def _differences(self, solutions: Solutions) -> dict[str, Values]:
        """By kind, and then by name: the error at each time at which it counts."""
        away = self.comparison.away_from_events(solutions.times, self.t_b)
        late = away & (solutions.ages >= self.t_b * (1 - _SAME_AGE))

        slow = {name: values[..., away] for name, values in solutions.slow.items()}
        composite = {}
        outer = {}
        for name, exact in solutions.full.items():
            composite[name] = (exact - solutions.composite[name])[..., away]
            outer[name] = (exact - solutions.reduced[name])[..., late]
        for name, (exact, limit) in solutions.limits.items():
            outer[name] = (exact - limit)[..., late]
        return {"slow": slow, "composite": composite, "outer": outer}

    def _largest(self, by_name: Mapping[str, float], relative: bool) -> float:
        if not relative:
            return max(by_name.values())
        return max(value / self.sizes[name] for name, value in by_name.items())

    def error(self, eps: float) -> float | None:
        """The composite error at any eps."""
        rung = self.rung(eps)
        return max(rung.errors["composite"].values()) if rung else None

    def relative_errors(self, eps: float) -> dict[str, float]:
        """The composite error of each state, over its largest size in the full solution."""
        rung = self.rung(eps)
        if rung is None:
            return {}
        errors = rung.errors["composite"]
        return {
            name: error / rung.sizes[name] for name, error in errors.items() if rung.sizes[name]
        }

    def _series(self, kind: str, relative: bool) -> Series:
        """Of the rungs that could be solved."""
        rows = []
        for eps in self.eps:
            if rung := self._rungs[eps]:
                error = self._largest(rung.errors[kind], relative)
                floor = MARGIN * self._largest(rung.noise[kind], relative)
                rows.append((eps, error, floor))
        return Series(*np.reshape(rows, (-1, 3)).T)

    def finding(self, kind: str) -> Finding:
        """Judged on errors relative to each state's size, so that units decide nothing."""
        return self._series(kind, relative=True).judge(self.expected)

    def order(self, kind: str) -> float | None:
        """The order on which `finding` rests."""
        return self._series(kind, relative=True).order()

    def bound(self, kind: str) -> Bound | None:
        """What is reported of one kind of error. None if the model has no such error."""
        if kind not in self.kinds:
            return None
        series = self._series(kind, relative=False)
        errors = dict(zip(series.eps, series.errors.tolist(), strict=True))
        floors = dict(zip(series.eps, series.floors.tolist(), strict=True))
        order = series.order()
        return Bound(
            errors=tuple(errors.get(eps) for eps in self.eps),
            noise_floor=tuple(floors.get(eps) for eps in self.eps),
            order=order,
            expected_order=self.expected,
            constant=series.constant([self.expected, order or self.expected]),
            finding=self.finding(kind).value,
        )

    def largest_eps(self, tolerance: float) -> float | None:
        """The largest eps, to 0.1 %, up to which the composite error is within `tolerance`.

        None if that lies below the noise floor.
        """

        def within(eps: float) -> bool:
            error = self.error(eps)
            return error is not None and error <= tolerance

        def is_hopeless(eps: float) -> bool:
            rung = self.rung(eps)
            return not rung or tolerance < MARGIN * self._largest(rung.noise["composite"], False)

        return largest_within(within, self.eps, self.expected, _PRECISION, is_hopeless)


def largest_within(
    within: Callable[[float], bool],
    rungs: Sequence[float],
    order: float,
    precision: float,
    is_hopeless: Callable[[float], bool] = lambda eps: False,
) -> float | None:
    """The largest eps up to which a test holds: up from the lowest rung, and then by bisection.

    The search stops at 100 times the top rung. It goes below the lowest until that is hopeless.
    """
    low = rungs[-1]
    while not within(low):
        if is_hopeless(low) or low < _DEEPEST * rungs[-1]:
            return None
        low /= 10 ** (1 / order)

    above = [eps for eps in reversed(rungs) if eps > low]
    above += (rungs[0] * _ABOVE_THE_TOP).tolist()
    for high in above:
        if not within(high):
            break
        low = high

    while high > (1 + precision) * low:
        middle = (low * high) ** 0.5
        if within(middle):
            low = middle
        else:
            high = middle
    return low
