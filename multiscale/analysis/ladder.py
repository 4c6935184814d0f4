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
FEWEST_RUNGS, MOST_RUNGS = 5, 9
# Errors that are not as expected are followed down to this share of the top rung.
_DEEPEST = 1e-12
# A relative error below the first figure has gone to zero. One that is above its trend by the
# second factor has stalled.
_VANISHED, _STALLED = 2e-5, 10.0
# A time is held to this share, after the few roundings that it goes through. The time since an
# event is a difference of two, and is held to the second.
_TIME_ROUNDING, _SAME_AGE = 1e-15, 1e-9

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
    per_decade = max(comparison.expected * comparison.scales, 1)
    widest = comparison.shortest_stretch() / 10 / comparison.layer_span()
    highest = min(
        widest ** (1 / findings_of(comparison.reduced).slowest_power),
        max(0.1, comparison.scaling.own),
    )
    top = np.floor(per_decade * np.log10(highest) + 1e-9)
    rungs = range(MOST_RUNGS * comparison.scales)
    return [float(f"{10 ** ((top - i) / per_decade):.3g}") for i in rungs]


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
        self.comparison, self.progress = comparison, progress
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
            self.eps.append(float(f"{self.eps[-1] / 10:.3g}"))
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
        return eps if (self.relative_error(eps) or 0.0) > _STALLED * expected + floor else None

    def relative_error(self, eps: float) -> float | None:
        """The largest of any kind, over its state's size."""
        rung = self.rung(eps)
        return max(self._largest(errors, True) for errors in rung.errors.values()) if rung else None

    def errors(self, eps: float) -> dict[str, float]:
        """By kind, in the model's units."""
        rung = self.rung(eps)
        return {kind: max(rung.errors[kind].values()) for kind in self.kinds} if rung else {}

    def rung(self, eps: float) -> _Rung | None:
        if eps not in self._rungs:
            self.progress(f"Solving the full and the reduced model at eps = {eps:.3g}")
            self._rungs[eps] = None
            tight = 1e-12 if self.comparison.reduced.order else 1e-11
            # Rounding in the fast terms can put the first tolerance out of reach.
            for rtol, steps in ((tight, 30_000), (100 * tight, 300_000)):
                try:
                    self._rungs[eps] = self._measure(eps, rtol, steps)
                    self.rtol[eps] = rtol
                    self.failures.pop(eps, None)
                    break
                except (SolveError, ReductionError) as error:
                    self.failures[eps] = str(error)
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
            # The full solution may be far from the limit here, so it sizes only what is 0 there.
            limits = self.comparison.sizes_in_the_limit()
            found = {**tight.slow_sizes, **largest}
            found |= {name: magnitude(limit) for name, (_, limit) in tight.limits.items()}
            self.sizes = {name: limits.get(name) or size or 1.0 for name, size in found.items()}
        first, second = self._differences(tight), self._differences(loose)
        errors = {k: {n: magnitude(v) for n, v in first[k].items()} for k in self.kinds}
        noise = {
            kind: {
                name: magnitude(values - second[kind][name]) + rtol * self.sizes[name]
                for name, values in first[kind].items()
            }
            for kind in self.kinds
        }
        if len(self.comparison.events):
            self._add_jitter(noise, tight)
        if not all(np.isfinite(list(sizes.values())).all() for sizes in noise.values()):
            raise SolveError("The reduced solution is not finite everywhere.")
        return _Rung(errors, noise, largest)

    def _add_jitter(self, noise: dict[str, dict[str, float]], s: Solutions) -> None:
        """What the rounding of t does in a thin layer long after the start, at any tolerance."""
        within = np.flatnonzero(np.diff(s.ages) > _SAME_AGE * s.ages[1:])
        speeds = {
            name: np.diff(s.composite[name] - s.reduced[name])[..., within]
            / np.diff(s.ages)[within]
            for name in s.full
        }
        for name, speed in speeds.items():
            noise["composite"][name] += _TIME_ROUNDING * magnitude(speed * s.times[within])

        # The full model's layer runs between the events of one instant, and that effect lasts.
        fastest = max(magnitude(speed) / self.sizes[name] for name, speed in speeds.items())
        share = fastest * self.comparison.gaps_in_an_instant.sum()
        for by_name in noise.values():
            by_name |= {name: size + share * self.sizes[name] for name, size in by_name.items()}

    def _differences(self, s: Solutions) -> dict[str, Values]:
        away = self.comparison.away_from_events(s.times, self.t_b)
        late = away & (s.ages >= self.t_b * (1 - _SAME_AGE))
        return {
            "slow": {name: values[..., away] for name, values in s.slow.items()},
            "composite": {n: (s.full[n] - s.composite[n])[..., away] for n in s.full},
            "outer": {n: (s.full[n] - s.reduced[n])[..., late] for n in s.full}
            | {name: (whole - limit)[..., late] for name, (whole, limit) in s.limits.items()},
        }

    def _largest(self, by_name: Mapping[str, float], relative: bool) -> float:
        return max(v / (self.sizes[name] if relative else 1.0) for name, v in by_name.items())

    def error(self, eps: float) -> float | None:
        """The composite error at any eps."""
        rung = self.rung(eps)
        return max(rung.errors["composite"].values()) if rung else None

    def relative_errors(self, eps: float) -> dict[str, float]:
        """The composite error of each state, over its largest size in the full solution."""
        rung = self.rung(eps)
        errors = rung.errors["composite"] if rung else {}
        return {n: e / rung.sizes[n] for n, e in errors.items() if rung and rung.sizes[n]}

    def _series(self, kind: str, relative: bool) -> Series:
        rows = [
            (
                eps,
                self._largest(r.errors[kind], relative),
                MARGIN * self._largest(r.noise[kind], relative),
            )
            for eps in self.eps
            if (r := self._rungs[eps])
        ]
        return Series(*np.reshape(rows, (-1, 3)).T)

    def finding(self, kind: str) -> Finding:
        """Judged on errors relative to each state's size, so that units decide nothing."""
        return self._series(kind, relative=True).judge(self.expected)

    def order(self, kind: str) -> float | None:
        """The order on which `finding` rests."""
        return self._series(kind, relative=True).order()

    def bound(self, kind: str) -> Bound | None:
        if kind not in self.kinds:
            return None
        series = self._series(kind, relative=False)
        errors, floors = (
            dict(zip(series.eps, v.tolist(), strict=True)) for v in (series.errors, series.floors)
        )
        order = series.order()
        return Bound(
            tuple(errors.get(eps) for eps in self.eps),
            tuple(floors.get(eps) for eps in self.eps),
            order,
            self.expected,
            series.constant([self.expected, order or self.expected]),
            self.finding(kind).value,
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

        return largest_within(within, self.eps, self.expected, 1e-3, is_hopeless)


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
    for high in [*above, *(rungs[0] * np.geomspace(1, 100, 9)[1:]).tolist()]:
        if not within(high):
            break
        low = high
    while high > (1 + precision) * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if within(middle) else (low, middle)
    return low
