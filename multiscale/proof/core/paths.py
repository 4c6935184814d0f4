"""A solution enclosed round a piecewise polynomial: "Lemma 2" in docs/proof.md."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol

from flint import arb, arb_poly, arb_series

from multiscale.proof.core.balls import (
    Ball,
    Floats,
    Matrix,
    NotClosed,
    column,
    hull,
    within,
)
from multiscale.proof.core.equations import Equations, Local
from multiscale.proof.core.formulas import coefficients
from multiscale.proof.core.inclusion import Step, Zonotope, advance

Polynomial = Any


class Flow(Protocol):
    """An ODE for `size` states. Its rates may have more unknowns, each with a constraint.

    It may have a parameter lambda, `pull`, that does not change the solution which is followed.
    """

    size: int

    def rates(self, unknowns: Sequence[Any], pull: float) -> list[Any]:
        """The rates and then the constraints, on balls or series."""

    def linearised(self, box: Matrix, constraints: Matrix, pull: float) -> tuple[Matrix, Matrix]:
        """The Jacobian on a box, and what the rates lack where the constraints are not 0."""


class FullFlow:
    """v' = F(v, eps)/unit. With eps = 0 and a unit of 1 it is the layer problem."""

    def __init__(self, equations: Equations, eps: Ball, unit: Ball) -> None:
        self.size = equations.size
        self._equations, self._eps, self._unit = equations, eps, unit

    def rates(self, unknowns: Sequence[Any], pull: float) -> list[Any]:
        (field,) = self._equations.field.values([*unknowns, self._eps])
        return [rate / self._unit for rate in field]

    def linearised(self, box: Matrix, constraints: Matrix, pull: float) -> tuple[Matrix, Matrix]:
        (jacobian,) = self._equations.jacobian(box, self._eps)
        return jacobian / self._unit, column([0] * self.size)


class ReducedFlow:
    """v' = R(v). It is V - G Y at any eta, so eta is a further unknown and Y its constraint."""

    def __init__(self, equations: Equations) -> None:
        self.size = equations.size
        self._equations = equations

    def rates(self, unknowns: Sequence[Any], pull: float) -> list[Any]:
        return self._equations.lifted.values([*unknowns, arb(0), arb(pull)])[0]

    def linearised(self, box: Matrix, constraints: Matrix, pull: float) -> tuple[Matrix, Matrix]:
        local = Local(self._equations, box, arb(0))
        return local.reduced_slopes(pull)[0], -(local.fibres * constraints)


class Piece(NamedTuple):
    """Proposed, up to the time `end`: for each unknown a polynomial on [-1, 1], a tube, lambda."""

    end: float
    coefficients: Sequence[Floats]
    tube: Floats
    pull: float


class Stretch(NamedTuple):
    """Proved: from `start` to `end` the solution is within `radius` of the polynomials."""

    start: float
    end: float
    polynomials: list[Polynomial]
    radius: Matrix

    def between(self, start: float, end: float) -> list[Polynomial]:
        """The polynomials on a part of the stretch, which [-1, 1] then stands for."""
        span = arb(self.end) - self.start
        middle = (arb(start) + end - self.start - self.end) / span
        place = arb_poly([middle, (arb(end) - start) / span])
        return [polynomial(place) for polynomial in self.polynomials]


class Front(NamedTuple):
    """Proved: at `time` the solution is in `states`."""

    time: float
    states: Zonotope


def ranges(series: Iterable[Sequence[Ball]]) -> Matrix:
    """The values on [-1, 1] of the polynomials with these coefficients."""
    whole = arb(0, 1)
    return column(
        sum((c * whole if k else c for k, c in enumerate(terms)), arb(0)) for terms in series
    )


def _defects(flow: Flow, polynomials: list[Polynomial], span: Ball, pull: float) -> list[Ball]:
    """The ranges of f(p) - p' and of the constraints, by Taylor's theorem.

    The terms are taken at the middle, where they cancel, and the last anywhere on the piece.
    """

    def expanded(point: Ball) -> list[list[Ball]]:
        def series(polynomial: Polynomial) -> Any:
            return arb_series(polynomial(arb_poly([point, 1])).coeffs())

        values = flow.rates([series(p) for p in polynomials], pull)
        for i in range(flow.size):
            values[i] = values[i] - series(polynomials[i].derivative()) * (2 / span)
        return [coefficients(value) for value in values]

    pairs = zip(expanded(arb(0)), expanded(arb(0, 1)), strict=True)
    return ranges([*middle[:-1], anywhere[-1]] for middle, anywhere in pairs).entries()


def follow(flow: Flow, front: Front, piece: Piece) -> tuple[Front, Stretch, Step]:
    """Carry the enclosure over one piece. The pieces need not join."""
    span, tube = arb(piece.end) - front.time, column(piece.tube)
    unknowns = [arb_poly(list(terms)) for terms in piece.coefficients]
    states = unknowns[: flow.size]
    defects = _defects(flow, unknowns, span, piece.pull)

    box = ranges(p.coeffs() for p in states) + within(tube)
    slope, lacking = flow.linearised(box, column(defects[flow.size :]), piece.pull)
    error = front.states.shifted(-column(p(arb(-1)) for p in states))
    step = advance(error, slope, column(defects[: flow.size]) + lacking, span, tube)

    after = Front(piece.end, step.end.shifted(column(p(arb(1)) for p in states)))
    return after, Stretch(front.time, piece.end, states, step.reach), step


class Path:
    """Proved: an enclosure of every solution that starts in a box, from time 0 to `end`."""

    def __init__(self, flow: Flow, start: Matrix, pieces: Sequence[Piece]) -> None:
        front = Front(0.0, Zonotope.of(start))
        self._stretches: list[Stretch] = []
        for piece in pieces:
            front, stretch, _ = follow(flow, front, piece)
            self._stretches.append(stretch)
        self.end = front.time
        self.last = front.states.box()

    def parts(self, start: float, end: float) -> Iterator[tuple[float, float, Stretch]]:
        """Spans that cover [start, end], each with the stretch that it lies in."""
        if not (self._stretches and 0 <= start <= end <= self.end):
            raise NotClosed("the pieces do not cover the time")
        first = bisect_left(self._stretches, start, key=lambda stretch: stretch.end)
        for stretch in self._stretches[first:]:
            yield max(start, stretch.start), min(end, stretch.end), stretch
            if stretch.end >= end:
                return

    def box(self, start: float, end: float) -> Matrix:
        boxes = (
            ranges(p.coeffs() for p in stretch.between(a, b)) + within(stretch.radius)
            for a, b, stretch in self.parts(start, end)
        )
        return reduce(hull, boxes)
