"""Finding where a step leaves the side of a switch, and choosing the side of the next step.

`numeric/surfaces.py` explains the modes. Each holds while some quantity stays between two bounds.
Interval arithmetic bounds that quantity along the dense output, so no excursion is too brief to be
seen. A step that may pass a bound is tried again, cut to where it does. The step that ends on the
bound is kept, and changes the mode.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.arithmetic.intervals import Interval, Intervals, as_interval
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.numeric.equations import slope_along
from multiscale.solvers.numeric.formulas import Formulas, Point
from multiscale.solvers.numeric.rules import blur_of
from multiscale.solvers.numeric.surfaces import ABOVE, BELOW, ON, SLIDING, UNSET, Surface

# A mode that a step has just entered is marked, until `settle` has seen it: with the first factor
# if it has crossed the surface, with the second if it has left it, and as the third if it is on it.
_CROSSED, _LEFT, _LANDED = 0.5, 0.75, ON + 0.5
# The relative error with which a state or a time is held. A crossing is located no better.
_ROUNDING = 16 * np.finfo(float).eps
# A state this many tolerances on the wrong side has jumped there, or drifted off a sliding surface.
_ASTRAY = 3.0
# A surface is near if it is met within this share of t, which is more than a stop keeps away. A
# level has jumped to 0 if that takes no more than the second share of each state.
_NEAR_IN_TIME, _AT_ZERO = 3e-14, 1e-13
# The share of a step that is tried next if it may cross and return, and the least share if
# nothing says where it crosses.
_IF_UNSURE, _IF_UNKNOWN = 0.5, 0.1

Given = dict[Node, Any]


class Span(NamedTuple):
    """A step from y0 at t0 to y1 at t1. The share `instant` of it is too short to be cut."""

    t0: Any
    t1: Any
    instant: Any
    y0: State
    y1: State
    bends: tuple[State, ...]


class _Course(NamedTuple):
    """A quantity along a step, whose length counts as 1.

    It lies `within` an interval. Its slope is at first `opening`, and is always a mean of four
    `slopes`, with the cubic Bernstein polynomials as weights.
    """

    start: Any
    end: Any
    within: Interval
    opening: Any
    slopes: list[Interval]

    def above(self, bound: Any) -> "_Course":
        within = Interval(self.within.low - bound, self.within.high - bound)
        return self._replace(start=self.start - bound, end=self.end - bound, within=within)

    def mirrored(self) -> "_Course":
        within, *slopes = (Interval(-x.high, -x.low) for x in (self.within, *self.slopes))
        return _Course(-self.start, -self.end, within, -self.opening, slopes)


class Switching:
    """The two things that a driver does for the `surfaces` of some Formulas, on any arrays."""

    def __init__(self, formulas: Formulas, surfaces: Sequence[Surface]) -> None:
        equations = formulas.equations
        self._formulas = formulas
        self._surfaces = surfaces
        self._evaluate = equations.evaluate

        held = {state for surface in surfaces for state in (surface.mode, surface.anchor)}
        held |= equations.held
        self._moving = [equations.time, *(y for y in equations.states if y not in held)]
        self._velocity = {x: equations.graph.input(("velocity", x.label)) for x in self._moving}
        self._tracked = [surface.tracked for surface in surfaces]
        self._slopes = [slope_along(node, self._velocity) for node in self._tracked]
        self._blur = blur_of(equations.begin)
        # For each surface, those whose modes its level reads.
        self._inner = {}
        for surface in surfaces:
            read = set(upstream([surface.level]))
            self._inner[surface] = [other for other in surfaces if other.mode in read]

    def settle(self, xp: Arithmetic, point: Point, tolerance: State) -> State:
        """The state with the modes in which a step from this point is to be taken."""
        given = self._formulas.given(point)
        arrived, before = dict(given), {}
        for surface in self._surfaces:
            self._follow_jumps(xp, surface, arrived, given, tolerance)
            mode = before[surface] = given[surface.mode]
            given[surface.mode] = xp.where(xp.less_equal(ON, mode), ON, xp.sign(mode))

        # A solution that has come to a surface which pulls from both sides may stay on it.
        sliders = [
            (s, s.pull, s.weight) for s in before if s.pull is not None and s.weight is not None
        ]
        pulls = [self._evaluate(xp, pull, given) for _, pull, _ in sliders]
        for (surface, _, _), pull in zip(sliders, pulls, strict=True):
            is_there = xp.not_equal(xp.abs(before[surface]), 1.0)
            # No mixture is made with a side on which the field is infinite.
            holds = is_there & xp.less(pull, 0) & xp.isfinite(pull)
            given[surface.mode] = xp.where(holds, SLIDING, given[surface.mode])

        # It does if a mixture of the two fields holds it. One that lets go changes the others.
        for _ in range(min(len(sliders), 2)):
            weights = [self._evaluate(xp, weight, given) for _, _, weight in sliders]
            for (surface, _, _), weight in zip(sliders, weights, strict=True):
                held = xp.where(
                    xp.less_equal(weight, 0),
                    BELOW,
                    xp.where(xp.less_equal(1, weight), ABOVE, SLIDING),
                )
                was_on = xp.equal(xp.floor(before[surface]), ON)
                at_rest = was_on & xp.equal(xp.abs(weight - 0.5), 0.5)
                mode = given[surface.mode]
                sliding = xp.equal(mode, SLIDING)
                given[surface.mode] = xp.where(sliding, xp.where(at_rest, ON, held), mode)
        return self._as_state(xp, given)

    def _heights(
        self, xp: Arithmetic, surface: Surface, given: Given, tolerance: State, instant: float
    ) -> Interval:
        """Over the surface, of all the points within the tolerance, and that share of t."""
        time = self._moving[0]
        reach = self._formulas.by_node(each(lambda size: _ASTRAY * size, tolerance))
        box = self._box(given, reach | {time: instant * given[time] + _ASTRAY * self._blur})
        return as_interval(self._evaluate(Intervals(xp), surface.height, box))

    def is_near(self, xp: Arithmetic, surface: Surface, given: Given, tolerance: State) -> Any:
        height = self._heights(xp, surface, given, tolerance, _NEAR_IN_TIME)
        return xp.less_equal(height.low, 0.0) & xp.less_equal(0.0, height.high)

    def has_passed(self, xp: Arithmetic, surface: Surface, arrived: Given, settled: Given) -> Any:
        """Whether a level is 0 at this instant alone, given the inputs before and after `settle`.

        A step has then ended by crossing it. Or it has jumped to 0, as mod(t, 12) does at 12. A
        level that jumps over 0 has not passed it.
        """

        def has_flipped(switch: Surface) -> Any:
            mode = arrived[switch.mode]
            flipped = xp.equal(xp.abs(mode), _CROSSED) | xp.equal(mode, _LANDED)
            flipped = flipped | xp.equal(mode * settled[switch.mode], -1.0) | xp.equal(mode, UNSET)
            if switch.anchor is None:
                return flipped
            return flipped | xp.not_equal(arrived[switch.anchor], settled[switch.anchor])

        states = self._formulas.equations.states
        rounding = self._as_state(xp, {y: _AT_ZERO * xp.abs(settled[y]) for y in states})
        is_new = reduce(xp.logical_or, map(has_flipped, [surface, *self._inner[surface]]))
        is_at_zero = is_new & self.is_near(xp, surface, settled, rounding)
        return xp.equal(xp.abs(arrived[surface.mode]), _CROSSED) | is_at_zero

    def _follow_jumps(
        self, xp: Arithmetic, surface: Surface, arrived: Given, given: Given, tolerance: State
    ) -> None:
        """Read the mode from the level: at the start, and where that is far from its side.

        It is also read if an inner switch has just flipped, since the level may then have jumped
        by less than the tolerance.
        """
        mode = given[surface.mode]
        height = self._heights(xp, surface, given, tolerance, _ROUNDING)
        low, high = _bounds(xp, surface, xp.where(xp.less_equal(ON, mode), ON, mode))
        off_its_side = xp.less_equal(height.high, low) | xp.less_equal(high, height.low)
        off_the_surface = xp.less(height.high, 0) | xp.less(0, height.low) | xp.equal(mode, UNSET)
        astray = (xp.less(mode, ON) & off_its_side) | (xp.less_equal(ON, mode) & off_the_surface)

        for inner in self._inner[surface]:
            is_new = xp.not_equal(arrived[inner.mode], given[inner.mode])
            if inner.anchor is not None:
                is_new = is_new | xp.not_equal(arrived[inner.anchor], given[inner.anchor])
            was_held = xp.not_equal(arrived[inner.mode], SLIDING)
            astray = astray | (is_new & was_held & xp.equal(xp.abs(mode), 1.0))

        level = self._evaluate(xp, surface.level, given)
        if surface.anchor is not None:
            given[surface.anchor] = xp.where(astray, xp.floor(level), given[surface.anchor])
            level = level - given[surface.anchor]
        side = xp.where(xp.less(0, level), ABOVE, xp.where(xp.less(level, 0), BELOW, ON))
        given[surface.mode] = xp.where(astray, side, mode)

    def review(self, xp: Arithmetic, span: Span, constants: Sequence[Any]) -> tuple[State, Any]:
        """The end of a step with the modes that it has entered, and how many times too long it is.

        That is 1 if no mode is left before its end. `constants` are the parameters and columns.
        """
        time, by_node = self._moving[0], self._formulas.by_node
        start = self._formulas.given(Point(span.t0, span.y0, *constants))
        end = self._formulas.given(Point(span.t1, span.y1, *constants))
        rounding = {x: _ROUNDING * xp.abs(start[x]) for x in self._moving}
        near_start = self._box(start, rounding)

        # The dense output lies in the hull of its Bernstein coefficients.
        velocities = [by_node(v) | {time: span.t1 - span.t0} for v in _bernstein_slopes(span)]
        box = dict(start)
        for x in self._moving:
            corners = list(accumulate((v[x] / 4 for v in velocities), initial=start[x]))
            box[x] = Interval(reduce(xp.minimum, corners), reduce(xp.maximum, corners))
        moves = [{self._velocity[x]: v[x] for x in self._moving} for v in velocities]

        def bounded(node: Node, given: Given) -> Interval:
            return as_interval(self._evaluate(Intervals(xp), node, given))

        entered, excesses = dict(end), []
        for surface, tracked, slope in zip(
            self._surfaces, self._tracked, self._slopes, strict=True
        ):
            course = _Course(
                start=self._evaluate(xp, tracked, start),
                end=self._evaluate(xp, tracked, end),
                within=bounded(tracked, box),
                opening=self._evaluate(xp, slope, start | moves[0]),
                slopes=[bounded(slope, box | move) for move in moves],
            )
            blur = bounded(tracked, near_start)
            in_an_instant = span.instant * xp.abs(course.end - course.start)
            noise = blur.high - blur.low + in_an_instant

            low, high = _bounds(xp, surface, start[surface.mode])
            rooms = course.above(low), course.mirrored().above(-high)
            excesses += [1 / _share_inside(xp, room, noise) for room in rooms]
            for side, room in zip((BELOW, ABOVE), rooms, strict=True):
                arrived = xp.less(room.end, room.start) & xp.less_equal(room.end, in_an_instant)
                _enter(xp, surface, side, arrived, xp.equal(room.end, 0.0), entered)
        return self._as_state(xp, entered), xp.largest(excesses)

    def _box(self, given: Given, reach: Given) -> Given:
        around = {x: Interval(given[x] - reach[x], given[x] + reach[x]) for x in self._moving}
        return given | around

    def _as_state(self, xp: Arithmetic, given: Given) -> State:
        return self._formulas.as_state(xp, [given[y] for y in self._formulas.equations.states])


def _bounds(xp: Arithmetic, surface: Surface, mode: Any) -> tuple[Any, Any]:
    """Between which the tracked quantity stays in a mode. A floor has a next surface each way."""
    far = np.inf if surface.anchor is None else 1.0
    above = xp.where(xp.equal(mode, SLIDING), 1.0, 0.0)
    return xp.where(xp.less(mode, 0), -far, 0.0), xp.where(
        xp.less(0, mode) & xp.less(mode, ON), far, above
    )


def _bernstein_slopes(span: Span) -> list[State]:
    """The four Bernstein coefficients of the slope of `rosenbrock.interpolate`."""
    formulas = (
        lambda chord, p, q, r: chord + p,
        lambda chord, p, q, r: chord + (p + 2 * q) / 3,
        lambda chord, p, q, r: chord + (q - p) / 3 + r,
        lambda chord, p, q, r: chord - (p + q + r),
    )
    chord = each(lambda start, end: end - start, span.y0, span.y1)
    return [each(formula, chord, *span.bends) for formula in formulas]


def _share_inside(xp: Arithmetic, room: _Course, noise: Any) -> Any:
    """The share of the step to try next so that `room` stays positive, or 1 if it does."""
    # A step may begin a little outside, and must then go no further out.
    edge = xp.minimum(room.start, 0.0)
    least = edge - noise
    forwards = accumulate((slope.low / 4 for slope in room.slopes), initial=room.start)
    backwards = accumulate((-slope.high / 4 for slope in room.slopes[::-1]), initial=room.end)
    bounds = room.within.low, reduce(xp.minimum, forwards), reduce(xp.minimum, backwards)
    inside = (
        xp.less_equal(least, bounds[0])
        | xp.less_equal(least, bounds[1])
        | xp.less_equal(least, bounds[2])
    )
    # An infinite room has no bound, and an undefined one is for the error control to judge.
    inside = inside | ~(xp.isfinite(room.start) & xp.isfinite(room.end))

    # The root of the parabola c + a s + b s^2, which aims just beyond the edge.
    a, c = room.opening, room.start - (edge - noise / 2)
    b = room.end - room.start - a
    root = xp.sqrt(xp.maximum(a * a - 4 * b * c, 0.0))
    # A steep end would draw it too near the start, so it is at least half of Newton's step.
    if_falling = xp.maximum(2 * c / (root - a), xp.minimum(-c / (2 * a), _IF_UNKNOWN))
    share = xp.where(xp.less(a, 0), if_falling, xp.maximum((a + root) / (-2 * b), _IF_UNKNOWN))
    located = xp.less(room.end, least) & xp.less(share, 1)
    return xp.where(inside, 1.0, xp.where(located, share, _IF_UNSURE))


def _enter(
    xp: Arithmetic, surface: Surface, side: float, arrived: Any, exactly: Any, given: Given
) -> None:
    """Change the mode, where the step has arrived at the bound on this `side`."""
    mode = given[surface.mode]
    crossed = xp.where(exactly, _LANDED, side * xp.where(xp.equal(mode, ON), _LEFT, _CROSSED))
    given[surface.mode] = xp.where(arrived, xp.where(xp.equal(mode, SLIDING), side, crossed), mode)
    if surface.anchor is not None:
        onwards = arrived & xp.equal(mode, side)
        given[surface.anchor] = given[surface.anchor] + xp.where(onwards, side, 0.0)
