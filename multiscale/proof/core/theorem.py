"""The two theorems of docs/proof.md, each checked from the start against a certificate."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from flint import arb

from multiscale.proof.core.balls import (
    Ball,
    NotClosed,
    as_written,
    exact,
    float_above,
    max_norm,
    rounded_up,
    within,
)
from multiscale.proof.core.equations import Equations, Problem
from multiscale.proof.core.layer import (
    Basin,
    InnerStep,
    cross_inner,
    cross_tail,
    inner_start,
    inner_sums,
    layer_end,
)
from multiscale.proof.core.outer import OuterStep, cross
from multiscale.proof.core.paths import FullFlow, Path, Piece, ReducedFlow, ranges

# The range of a polynomial is taken in so many parts, which makes it sharper.
_PARTS = 4


class LimitCertificate(NamedTuple):
    """Proposed: the layer's path and its end, and the reduced path."""

    layer: Sequence[Piece]
    basin: Basin
    reduced: Sequence[Piece]


class BoundCertificate(NamedTuple):
    """Proposed: steps 1 to 3, with the time at which step 2 ends."""

    eps_max: float
    inner: Sequence[InnerStep]
    tail_end: float
    tail: Basin
    outer: Sequence[OuterStep]


def last_time(problem: Problem) -> float:
    """The time since `begin`, rounded up, that an enclosure must reach."""
    return float_above(exact(problem.horizon))


def first_time(problem: Problem, t_b: float) -> float:
    """The time since `begin`, rounded down, from which every state is bounded."""
    first = -float_above(exact(problem.begin) - as_written(t_b))
    if not 0 < first <= last_time(problem):
        raise NotClosed("t_b is not within the horizon")
    return first


class Limit:
    """Proved: the layer has a limit, and the reduced solution from there lasts to the horizon."""

    def __init__(self, equations: Equations, certificate: LimitCertificate) -> None:
        self.equations = equations
        start, _ = equations.start(arb(0))
        self.layer = Path(FullFlow(equations, arb(0), arb(1)), start, certificate.layer)
        landing = layer_end(equations, self.layer.last, certificate.basin)
        self.reduced = Path(ReducedFlow(equations), landing, certificate.reduced)
        if not self.reduced.end >= last_time(equations.problem):
            raise NotClosed("the pieces do not cover the time")


def constants(limit: Limit, certificate: BoundCertificate, t_b: float) -> tuple[float, float]:
    """Theorem A: the slow and the outer constant, for every eps in (0, eps_max]."""
    equations = limit.equations
    eps_max = as_written(certificate.eps_max).upper()
    first = first_time(equations.problem, t_b)
    if not (eps_max > 0 and certificate.tail_end <= first):
        raise NotClosed("the layer has not died out by t_b")

    inner = inner_start(equations, eps_max)
    start, forcings = inner.u.box(), []
    for inner_step in certificate.inner:
        span = arb(inner_step.end) - inner.time
        inner, forcing, _ = cross_inner(equations, limit.layer, eps_max, inner, inner_step)
        forcings.append((span, forcing))

    paths = limit.layer, limit.reduced
    tail = cross_tail(equations, paths, eps_max, inner, certificate.tail_end, certificate.tail)
    slow = tail.sums.max(inner_sums(equations, start, forcings, tail.reduced_rate))

    front, outer = tail.front, arb(0)
    for step in certificate.outer:
        crossing = cross(equations, limit.reduced, eps_max, front, step)
        front = crossing.front
        slow = slow.max(crossing.sums)
        if step.end >= first:
            outer = outer.max(crossing.states)
    if not (certificate.outer and front.time >= last_time(equations.problem)):
        raise NotClosed("the steps do not cover the time")
    return rounded_up(slow), rounded_up(outer)


def error_at_own_eps(limit: Limit, pieces: Sequence[Piece], t_b: float) -> float:
    """Theorem B: a bound on the error of every state from t_b on, at the model's own eps."""
    equations, problem = limit.equations, limit.equations.problem
    eps = equations.own_eps
    full = Path(FullFlow(equations, eps, eps), equations.start(eps)[0], pieces)

    largest: Ball = arb(0)
    for start, end, ours in full.parts(first_time(problem, t_b), last_time(problem)):
        for a, b, theirs in limit.reduced.parts(start, end):
            radius = within(ours.radius + theirs.radius)
            cuts = [a, *(min(a + (b - a) * k / _PARTS, b) for k in range(1, _PARTS)), b]
            for part in pairwise(cuts):
                pairs = zip(ours.between(*part), theirs.between(*part), strict=True)
                gap = ranges((p - q).coeffs() for p, q in pairs) + radius
                largest = largest.max(max_norm(equations.to_states * gap))
    return rounded_up(largest)


def error_from_constant(problem: Problem, outer_constant: float, eps_max: float) -> float | None:
    """What theorem A says at the model's own eps, if that is in its range."""
    if not exact(problem.own_eps) <= as_written(eps_max).upper():
        return None
    return rounded_up(as_written(outer_constant) * exact(problem.own_eps))
