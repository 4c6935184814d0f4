"""The distance from the full model to the singular orbit as eps shrinks, and the verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiscale.analysis.judgement import FAILS, HOLDS, INCONCLUSIVE
from multiscale.analysis.orders import Finding, Series
from multiscale.orbits.closing import Course
from multiscale.orbits.distance import Distance, Unsolved, Yardstick
from multiscale.orbits.exits import Kind
from multiscale.orbits.field import Vector
from multiscale.orbits.groups import Supply

# On the top rung a fast time constant is this share of a typical arc. Each rung is a tenth of the
# last. Below the lowest, a step within a jump would be lost in the rounding of t.
_TOP, _FEWEST_RUNGS, _MOST_RUNGS = 1e-2, 3, 10
# The ladder goes on until the error is below this, so that a small lasting one is seen.
_SMALL = 1e-4
# It ends at a rung of so many steps if the orbit holds by then, and at the second figure anyway.
_COSTLY, _TOO_COSTLY = 50_000, 300_000
# The limit is not said to be reached while the error is above the first figure. A ladder that is
# costly still goes on down to the second.
_FAR_OFF, _NEAR = 3e-2, 1e-2
# Errors that fall at a lower order than this do not fall.
_FLAT = 0.05


class Rate(NamedTuple):
    """The error is like (eps log(1/eps))^order if it `has_logarithm`, and else like eps^order."""

    order: float
    has_logarithm: bool

    def gauge(self, shares: Vector) -> Vector:
        """For eps as a share of the value at which the two time scales are alike."""
        return np.asarray((shares * np.log(1 / shares) ** self.has_logarithm) ** self.order)


@dataclass(frozen=True)
class Convergence:
    """All eps are those of the prepared model. The comparison ends at the time `until`."""

    verdict: str
    reason: str
    rate: Rate
    rungs: tuple[Distance, ...] = ()
    order: float | None = None
    own: Distance | None = None
    until: float = 0.0


def expected_rate(course: Course) -> Rate:
    """The slowest of those at the passages of the orbit. docs/orbits.md lists them."""
    kinds = {passage.kind for passage in course.passages}
    if kinds & {Kind.TRANSCRITICAL, Kind.EXCHANGE, Kind.HOLD}:
        return Rate(1 / 2, True)
    if any(arc.nears_a_threshold() for arc in course.arcs):
        return Rate(1 / 2, True)
    if Kind.FOLD in kinds:
        return Rate(2 / 3, False)
    supplies = {group.supply for arc in course.arcs for group in arc.branch.groups}
    return Rate(1.0, bool(Kind.CORNER in kinds or supplies - {Supply.NEVER}))


def compare(course: Course, say: Callable[[float], None]) -> Convergence:
    """Go down a ladder of eps until the errors are small and their order has settled."""
    rate = expected_rate(course)
    if not course.end > course.instant:
        return Convergence(INCONCLUSIVE, "", rate)
    yardstick = Yardstick(course)
    model = course.field.model
    own_eps = model.parameters[model.small[0]]
    alike = yardstick.typical_arc * yardstick.fast_rate() or own_eps / _TOP

    rungs: list[Distance] = []
    failure = None
    for eps in 10.0 ** (np.round(np.log10(_TOP * alike)) - np.arange(_MOST_RUNGS)):
        say(eps)
        try:
            rungs.append(yardstick.measure(float(eps)))
            failure = None
        except Unsolved as error:
            # One failure ends nothing: the solver may be at the edge of one of its methods. And
            # at a large eps the full model may do what it does not do in the limit.
            if rungs and failure:
                break
            failure = f"The full model could not be solved at a small enough eps. {error}"
        if len(rungs) >= _FEWEST_RUNGS and _has_told_all(rungs, rate, alike):
            break

    own = next((rung for rung in rungs if rung.eps == own_eps), None)
    try:
        own = own or yardstick.measure(own_eps)
    except Unsolved:
        own = None
    order = _series(rungs, None, alike).order() if rungs else None
    verdict, reason = _judged(_series(rungs, rate, alike), order, failure)
    return Convergence(verdict, reason, rate, tuple(rungs), order, own, yardstick.until)


def _has_told_all(rungs: list[Distance], rate: Rate, alike: float) -> bool:
    last = rungs[-1]
    if last.total <= last.floor < _FAR_OFF or last.steps > _TOO_COSTLY:
        return True
    series = _series(rungs, rate, alike)
    if last.steps > _COSTLY and last.total < _NEAR and series.judge(1.0) is Finding.MET:
        return True
    return last.total < _SMALL and series.settled(1.0)


def _series(rungs: list[Distance], rate: Rate | None, alike: float) -> Series:
    """The errors against the gauge of a rate, in which their order should be 1, or against eps."""
    eps, errors, floors = np.reshape([(r.eps, r.total, r.floor) for r in rungs], (-1, 3)).T
    return Series(rate.gauge(eps / alike) if rate else eps, errors, floors)


def _judged(series: Series, order: float | None, failure: str | None) -> tuple[str, str]:
    finding, measured = series.judge(1.0), series.errors[series.measured]
    if finding is Finding.FLOOR:
        return HOLDS, "The full model agrees with it to the solver's accuracy."
    if finding is Finding.MET and len(measured) > 1 and series.errors[-1] < _FAR_OFF:
        return HOLDS, "The full model tends to it at least as fast as theory says."
    if failure:
        return INCONCLUSIVE, failure

    off = f"{series.errors[-1]:.2g}"
    is_flat = finding is Finding.MISSED and order is not None and order < _FLAT
    if is_flat and len(measured) == _MOST_RUNGS:
        return FAILS, (
            f"The error stays at {off} down the whole ladder, so the orbit does not describe the "
            "full model at any such eps. Try a shorter horizon, to find where they part."
        )
    return INCONCLUSIVE, (
        f"At the foot of the ladder the error is {off}, and it does not yet fall as theory says. "
        "The orbit may be unstable, or pass close to a degenerate point. Try a shorter horizon."
    )
