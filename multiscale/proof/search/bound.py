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
from multiscale.proof.search.stepping import OutOfWork, Stuck, Work, floats

# Constants that are at most this times the likely ones end the search for eps_max.
_SHARP = 2.5
# Below this factor, a finer pass is not worth its steps.
_VERY_SHARP = 1.3
# The first pass, and the factor from each to the next. That takes so many times the steps, too.
_COARSEST, _REFINEMENT = 0.1, 3.0
# A finer pass, or a smaller eps_max, is followed by another only if it gained this factor.
_WORTH_REFINING, _WORTH_DESCENDING = 1.25, 1.5
# The largest eps_max that is tried leaves so many fast times before t_b.
_FAST_TIMES = 5.0
_DECADES = 10


class Outcome(NamedTuple):
    """`excess` is the factor by which a constant may be too large, and `cost` the steps taken."""

    certificate: BoundCertificate
    excess: float
    cost: int


def bound_certificate(
    limit: Limit, first: float, work: Work, say: Callable[[str], None]
) -> BoundCertificate:
    """`first` is t_b as a time since the start. Raises Stuck if no eps_max closes."""
    best: Outcome | None = None
    failure = Stuck()
    for eps_max in _candidates(limit, first):
        say(f"Proving the bound for eps up to {eps_max:g}")
        try:
            outcome = _refined(limit, first, eps_max, work)
        except Stuck as error:
            failure = Stuck(f"{error} (with eps up to {eps_max:g})")
            if isinstance(error, OutOfWork):
                break
            continue
        if best and outcome.excess * _WORTH_DESCENDING > best.excess > _SHARP >= outcome.excess:
            return outcome.certificate
        if best and outcome.excess * _WORTH_DESCENDING > best.excess:
            break
        best = outcome
        if best.excess <= _SHARP:
            break
    if not best:
        raise failure
    return best.certificate


def _candidates(limit: Limit, first: float) -> list[float]:
    """Powers of ten and the model's own eps, from the largest that leaves the layer time."""
    largest = first * _rates_along(limit)[0] / _FAST_TIMES
    top = math.floor(math.log10(largest))
    powers = [float(f"1e{top - k}") for k in range(_DECADES)]
    own = float(limit.equations.problem.own_eps)
    return sorted({*powers, *([own] if powers[-1] < own < largest else [])}, reverse=True)


def _rates_along(limit: Limit) -> list[float]:
    """The decay rate where each piece starts and ends. Where it is lost, no eps_max would do."""
    equations, rates = limit.equations, []
    ends = (end for _, end, _ in limit.reduced.parts(0.0, last_time(equations.problem)))
    for time in (0.0, *ends):
        try:
            local = Local(equations, limit.reduced.box(time, time).mid(), arb(0))
            rates.append(decay_rate(floats(local.b)))
        except NotClosed as error:
            raise Stuck(f"{on_the_path(equations)(time)}, {error}") from None
    return rates


def _refined(limit: Limit, first: float, eps_max: float, work: Work) -> Outcome:
    """The best of ever finer passes."""
    fineness = _COARSEST
    best = _one_pass(limit, first, eps_max, fineness, work)
    while best.excess > _VERY_SHARP and best.cost * _REFINEMENT * 2 < work.left:
        fineness /= _REFINEMENT
        try:
            finer = _one_pass(limit, first, eps_max, fineness, work)
        except Stuck:
            break
        gain = best.excess / finer.excess
        best = finer if gain > 1 else best
        if gain < _WORTH_REFINING:
            break
    return best


def _one_pass(limit: Limit, first: float, eps_max: float, fineness: float, work: Work) -> Outcome:
    before = work.left
    gauge = Gauge(limit.equations, eps_max, fineness)
    inner = InnerSearch(limit, first, eps_max, gauge)
    handover = inner.best_handover(work)
    outer = OuterSearch(limit, first, eps_max, gauge)
    steps = outer.steps(handover.tail.front, work)

    bound, likely = inner.slow_error(handover)
    bounds = np.maximum(outer.bounds, [bound, 0.0])
    expected = np.max([outer.likely, [likely, 0.0], gauge.least[:2] / 10], axis=0)
    inner_steps = [crossed.step for crossed in handover.crossed]
    end = handover.tail.front.time
    certificate = BoundCertificate(eps_max, inner_steps, end, handover.basin, steps)
    import os
    if os.environ.get("DBG"): print("   ", eps_max, round(fineness,4), bounds, expected, len(inner_steps), inner_steps and round(inner_steps[-1].end,2), len(steps), before - work.left)
    return Outcome(certificate, float((bounds / expected).max()), before - work.left)
