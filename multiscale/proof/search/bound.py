"""A certificate for theorem A: the largest eps_max at which the constants are sharp.

A constant is too large for two reasons. The steps have a length, which a finer pass mends. And the
tubes have a width of order eps_max, which only a smaller eps_max mends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from flint import arb

from multiscale.proof.core.balls import NotClosed
from multiscale.proof.core.equations import Local
from multiscale.proof.core.theorem import BoundCertificate, Limit, last_time
from multiscale.proof.search.frames import decay_rate
from multiscale.proof.search.gauge import Gauge
from multiscale.proof.search.inner import InnerSearch
from multiscale.proof.search.limit import on_the_path
from multiscale.proof.search.outer import OuterSearch
from multiscale.proof.search.stepping import OutOfWork, Stuck, Work, floats, vector

# Constants that are at most this times the likely ones end the search for eps_max.
_SHARP = 3.0
# A range that ends below this eps is of little use. So there, the factor after it will do.
_USEFUL_EPS, _TOLERABLE = 1e-4, 12.0
# Below this factor, a finer pass is not worth its steps. Nor is it for constants that are sharp,
# unless the last pass took few.
_VERY_SHARP, _CHEAP = 1.3, 400
# The first pass, and the factor from each to the next. That takes so many times the steps, too.
_COARSEST, _REFINEMENT = 0.1, 3.0
# A finer pass, or a smaller eps_max, is followed by another only if it gained this factor.
_WORTH_REFINING, _WORTH_DESCENDING = 1.25, 1.5
# The largest eps_max that is tried leaves so many fast times before t_b.
_FAST_TIMES = 5.0
_DECADES = 10
# A path at rest counts as moving by this share of its size over the horizon.
_LEAST_MOTION = 1e-2
# A constant of this share of the least error that a Gauge counts is as good as 0.
_NEGLIGIBLE = 0.1


class Outcome(NamedTuple):
    """`excess` is the factor by which a constant may be too large, and `cost` the steps taken."""

    certificate: BoundCertificate
    excess: float
    cost: int


class _Task(NamedTuple):
    """`first` is t_b as a time since the start, and `lag` is that of a Gauge."""

    limit: Limit
    first: float
    lag: np.ndarray
    work: Work


def bound_certificate(
    limit: Limit, first: float, work: Work, say: Callable[[str], None]
) -> BoundCertificate:
    """`first` is t_b as a time since the start. Raises Stuck if no eps_max closes."""
    first_rate, lag = _survey(limit)
    task = _Task(limit, first, lag, work)
    own = float(limit.equations.problem.own_eps)

    best: Outcome | None = None
    failure = Stuck()
    for eps_max in _candidates(first * first_rate / _FAST_TIMES, own):
        say(f"Proving the bound for eps up to {eps_max:g}")
        try:
            outcome = _refined(task, eps_max)
        except Stuck as error:
            failure = Stuck(f"{error} (with eps up to {eps_max:g})")
            if isinstance(error, OutOfWork):
                break
            continue
        if outcome.excess <= (_SHARP if eps_max > _USEFUL_EPS else _TOLERABLE):
            return outcome.certificate
        if best and outcome.excess * _WORTH_DESCENDING > best.excess:
            break
        best = outcome
    if not best:
        raise failure
    return best.certificate


def _candidates(largest: float, own: float) -> list[float]:
    """Powers of ten and the model's own eps, from the largest down."""
    top = math.floor(math.log10(largest))
    powers = [float(f"1e{top - k}") for k in range(_DECADES)]
    return sorted({*powers, *([own] if powers[-1] < own < largest else [])}, reverse=True)


def _survey(limit: Limit) -> tuple[float, np.ndarray]:
    """The decay rate at the start, and the lag. Where attraction is lost, no eps_max would do."""
    equations, last = limit.equations, last_time(limit.equations.problem)
    rates, lags = [], []
    for time in (0.0, *(end for _, end, _ in limit.reduced.parts(0.0, last))):
        try:
            local = Local(equations, limit.reduced.box(time, time).mid(), arb(0))
            rates.append(decay_rate(floats(local.b)))
        except NotClosed as error:
            raise Stuck(f"{on_the_path(equations)(time)}, {error}") from None
        speed = np.abs(vector(local.projection * local.h))
        lags.append(np.maximum(speed, _LEAST_MOTION / last) / rates[-1])
    return rates[0], np.max(lags, axis=0)


def _refined(task: _Task, eps_max: float) -> Outcome:
    """The best of ever finer passes. Each leaves at least as much work as it takes."""
    fineness = _COARSEST
    best = _one_pass(task, eps_max, fineness)
    while best.excess > _VERY_SHARP and 2 * _REFINEMENT * best.cost < task.work.left:
        if best.excess < _SHARP and best.cost > _CHEAP:
            break
        fineness /= _REFINEMENT
        try:
            finer = _one_pass(task, eps_max, fineness)
        except Stuck:
            break
        gain = best.excess / finer.excess
        best = finer if gain > 1 else best
        if gain < _WORTH_REFINING:
            break
    return best


def _one_pass(task: _Task, eps_max: float, fineness: float) -> Outcome:
    limit, first, lag, work = task
    before = work.left
    gauge = Gauge(limit.equations, lag, eps_max, fineness)
    inner = InnerSearch(limit, first, eps_max, gauge)
    handover = inner.best_handover(work)
    outer = OuterSearch(limit, first, eps_max, gauge)
    outer_steps = outer.steps(handover.tail.front, work)

    inner_steps = [crossed.step for crossed in handover.crossed]
    end = handover.tail.front.time
    certificate = BoundCertificate(eps_max, inner_steps, end, handover.basin, outer_steps)

    bound, likely = inner.slow_error(handover)
    bounds = np.maximum(outer.bounds, [bound, 0.0])
    expected = np.maximum(outer.likely, [likely, 0.0])
    expected = np.maximum(expected, _NEGLIGIBLE * gauge.least[:2])
    return Outcome(certificate, float((bounds / expected).max()), before - work.left)
