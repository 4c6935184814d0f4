"""The full model beside the singular orbit as eps shrinks, and the verdict on that.

At equal times the error across a jump stays of order 1, however small eps is. So two things are
measured instead. The lag is how much later the full model is halfway across each jump. The error
of the states is taken at equal times, but without the two ends of each arc.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from multiscale.analysis.judgement import FAILS, HOLDS, INCONCLUSIVE
from multiscale.analysis.orders import Finding, Series
from multiscale.orbits.closing import Course
from multiscale.orbits.exits import Kind, Passage
from multiscale.orbits.field import Vector, norm
from multiscale.orbits.groups import Supply
from multiscale.solvers.integrate import Path, integrate
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of

# The tolerance of the full model, and the error below which its own and the orbit's may show.
RTOL, _FLOOR = 1e-9, 2e-7
_MOST_STEPS = 2_000_000
# The states are compared at these shares of each arc.
_SHARES = np.linspace(0.05, 0.95, 37)
# An arc below this share of the longest is left out, since its lag would hide it at any eps.
_SHORT_ARC = 1e-3
# The lags that are told apart, as shares of the arc beside the jump. They are 2 % apart.
_LAGS = np.geomspace(1e-9, 0.5, 1000)
# The lag is measured at so many jumps. A cycle is compared for the second number of jumps.
_TIMED_JUMPS, _JUMPS_OF_A_CYCLE = 12, 12
# On the top rung a fast time constant is this share of a typical arc. Each rung is a tenth of the
# last. Below the lowest, a step within a jump would be lost in the rounding of t.
_TOP, _RUNGS = 1e-2, 9
# The ladder goes on until the error is below this, so that a small lasting one is seen.
_SMALL = 1e-4
# The limit is not said to be reached while the error is above this.
_FAR_OFF = 1e-2
# Errors that fall at a lower order than this do not fall.
_FLAT = 0.05


class Rate(NamedTuple):
    """The error is like (eps log(1/eps))^order if it `has_logarithm`, and else like eps^order."""

    order: float
    has_logarithm: bool

    def gauge(self, shares: Vector) -> Vector:
        """For eps as a share of the value at which the two time scales are alike."""
        return np.asarray((shares * np.log(1 / shares) ** self.has_logarithm) ** self.order)


class Rung(NamedTuple):
    """`lag` is in the model's unit of time. `error` has it as a share of a typical arc too."""

    eps: float
    state_error: float
    lag: float
    error: float


@dataclass(frozen=True)
class Convergence:
    """All eps are those of the prepared model. The comparison ends at the time `until`."""

    verdict: str
    reason: str
    rate: Rate
    rungs: tuple[Rung, ...] = ()
    order: float | None = None
    own: Rung | None = None
    until: float = 0.0


def solve_full(course: Course, eps: float, times: Vector, rtol: float = RTOL) -> Path:
    """At the default absolute tolerance, which follows a group at 0 to any depth."""
    model = course.field.model
    model = model.with_values({model.small[0]: eps})
    form, start = NumericalForm(model), start_of(model)
    return integrate(form, start, times, rtol=rtol, atol=None, max_steps=_MOST_STEPS)


def expected_rate(course: Course) -> Rate:
    """The slowest of those at the passages of the orbit."""
    kinds = {passage.kind for passage in course.passages}
    if kinds & {Kind.TRANSCRITICAL, Kind.EXCHANGE}:
        return Rate(1 / 2, True)
    if Kind.FOLD in kinds:
        return Rate(2 / 3, False)
    return Rate(1.0, bool(kinds & {Kind.DELAYED, Kind.CORNER}))


class _Yardstick:
    """The times at which the two are compared, and the orbit at those."""

    def __init__(self, course: Course) -> None:
        self.course = course
        passages, self.until = course.passages, course.end
        if course.cycle:
            in_cycle = [
                p.time for p in passages if p.time > course.cycle.begin + course.cycle.period
            ]
            self.until = min([course.end, *in_cycle[_JUMPS_OF_A_CYCLE:]])
        breaks = np.unique([0.0, *(p.time for p in passages if p.time < self.until), self.until])
        lengths = np.diff(breaks)
        is_long = lengths > _SHORT_ARC * lengths.max()
        self.typical_arc = float(np.median(lengths[is_long]))

        spans = np.array(list(pairwise(breaks)))[is_long]
        self.times = (spans[:, :1] + np.diff(spans) * _SHARES).ravel()
        self.points = course.at(self.times)

        own = (Kind.FOLD, Kind.CORNER, Kind.DELAYED, Kind.TRANSCRITICAL)
        timed = [p for p in passages if p.kind in own and spans[0, 0] < p.time <= spans[-1, 0]]
        chosen = np.unique(np.linspace(0, len(timed) - 1, min(len(timed), _TIMED_JUMPS)).round())
        self.watches = [self._watch(timed[int(i)], spans) for i in chosen]

    @staticmethod
    def _watch(jump: Passage, spans: Vector) -> tuple[Passage, Vector]:
        """A jump, and times that crowd towards it from the middles of the arcs on either side."""
        before = np.diff(spans[spans[:, 0] < jump.time][-1])
        after = np.diff(spans[spans[:, 0] >= jump.time][0])
        return jump, jump.time + np.concatenate([-before * _LAGS[::-1], after * _LAGS])

    def fast_rate(self) -> float:
        """The typical rate of the slowest fast mode along the orbit."""
        rates = []
        for arc in self.course.arcs:
            for i in np.linspace(0, len(arc.times) - 1, 7)[1:-1].astype(int):
                frame = arc.branch.frame(arc.points[i], arc.times[i])
                groups = (g for g in arc.branch.groups if g.supply is not Supply.NEVER)
                modes = [*frame.eigenvalues(), *(g.leading(frame.jacobian) for g in groups)]
                rates += [min(abs(mode.real) for mode in modes)] if modes else []
        return float(np.median(rates)) if rates else 0.0

    def measure(self, eps: float) -> Rung | str:
        """Or why the full model could not be solved."""
        course = self.course
        times = np.unique(np.concatenate([self.times, *(times for _, times in self.watches)]))
        path = solve_full(course, eps, times)
        if path.failure or path.doubt:
            return str(path.failure or path.doubt)
        full = course.field.full.stacked(path.states)

        errors = (full[np.searchsorted(times, self.times)] - self.points) / course.sizes
        lags = [
            self._lag(jump, watched, full[np.searchsorted(times, watched)])
            for jump, watched in self.watches
        ]
        lag = max(lags, default=0.0)
        return Rung(eps, norm(errors), lag, max(norm(errors), lag / self.typical_arc))

    def _lag(self, jump: Passage, times: Vector, full: Vector) -> float:
        """To when the state that jumps furthest is halfway. Else all that was watched."""
        before, after = jump.points[0], jump.points[-1]
        state = np.argmax(np.abs(after - before) / self.course.sizes)
        is_past = (full[:, state] - (before + after)[state] / 2) * (after - before)[state] > 0
        crossings = np.flatnonzero(is_past[1:] & ~is_past[:-1])
        lags = np.abs((times[crossings] + times[crossings + 1]) / 2 - jump.time)
        return float(lags.min(initial=norm(times - jump.time)))


def compare(course: Course, say: Callable[[float], None]) -> Convergence:
    """Go down a ladder of eps until the errors are small and their order has settled."""
    rate = expected_rate(course)
    if not course.end > course.instant:
        return Convergence(INCONCLUSIVE, "", rate)
    yardstick = _Yardstick(course)
    model = course.field.model
    own_eps = model.parameters[model.small[0]]
    alike = yardstick.typical_arc * yardstick.fast_rate() or own_eps / _TOP

    rungs: list[Rung] = []
    failure = None
    for eps in 10.0 ** (np.round(np.log10(_TOP * alike)) - np.arange(_RUNGS)):
        say(eps)
        if isinstance(rung := yardstick.measure(float(eps)), str):
            failure = rung
            # At a large eps the full model may do what it does not do in the limit.
            if rungs:
                break
            continue
        rungs.append(rung)
        failure = None
        if rung.error < _SMALL and _series(rungs, rate, alike).settled(1.0):
            break

    own = yardstick.measure(own_eps)
    order = _series(rungs, None, alike).order() if rungs else None
    verdict, reason = _judged(rungs, _series(rungs, rate, alike), order, failure)
    own_rung = None if isinstance(own, str) else own
    return Convergence(verdict, reason, rate, tuple(rungs), order, own_rung, yardstick.until)


def _series(rungs: list[Rung], rate: Rate | None, alike: float) -> Series:
    """The errors against the gauge of a rate, in which their order should be 1, or against eps."""
    eps = np.array([rung.eps for rung in rungs])
    errors = np.array([rung.error for rung in rungs])
    return Series(rate.gauge(eps / alike) if rate else eps, errors, np.full(len(eps), _FLOOR))


def _judged(
    rungs: list[Rung], series: Series, order: float | None, failure: str | None
) -> tuple[str, str]:
    finding = series.judge(1.0)
    if finding is Finding.FLOOR:
        return HOLDS, "The full model agrees with it to the solver's accuracy."
    if finding is Finding.MET and rungs[-1].error < _FAR_OFF:
        return HOLDS, "The full model tends to it at least as fast as theory says."
    if failure:
        return INCONCLUSIVE, f"The full model could not be solved at a small enough eps. {failure}"
    off = f"{rungs[-1].error:.2g}"
    if finding is Finding.MISSED and order is not None and order < _FLAT:
        return FAILS, (
            f"The full model does not tend to it: the error stays at {off} down the ladder. "
            "Do not use this orbit. Try a shorter horizon, to find where they part."
        )
    return INCONCLUSIVE, (
        f"At the foot of the ladder the error is {off}, and it does not yet fall as theory says. "
        "The orbit may pass close to a degenerate point. Try a shorter horizon."
    )
