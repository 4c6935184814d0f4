"""Steps 1 and 2 of docs/proof.md: through the layer, until it is best handed over to step 3."""

from functools import partial
from typing import NamedTuple

import numpy as np
from flint import arb

from multiscale.proof.core.balls import Matrix, NotClosed, as_written, radii
from multiscale.proof.core.contraction import Contraction
from multiscale.proof.core.equations import Local
from multiscale.proof.core.layer import (
    Basin,
    InnerFront,
    InnerStep,
    Tail,
    cross_inner,
    cross_tail,
    inner_start,
    inner_sums,
)
from multiscale.proof.core.theorem import Limit
from multiscale.proof.search.frames import decay_rate, frame_for
from multiscale.proof.search.gauge import Gauge
from multiscale.proof.search.limit import in_the_layer
from multiscale.proof.search.stepping import (
    OutOfWork,
    Stepper,
    Stuck,
    Work,
    floats,
    in_a_tube,
    vector,
)

_TUBE_MARGIN = 1.25
# Step 2 is tried each time that what is left of the layer has fallen by this factor.
_SPACING = 2.0
# Step 1 ends after so many tries of step 2 in a row that were no better, by the factor below.
_PATIENCE, _GAIN = 2, 0.95
# Step 2 lasts for so many fast times more than eta needs to come to rest.
_EXTRA_FOLDS = 2.0


class Crossed(NamedTuple):
    """The state after a `step` of step 1, and the box of h over it."""

    step: InnerStep
    front: InnerFront
    forcing: Matrix


class Handover(NamedTuple):
    """Step 1 so far, and the step 2 that follows it."""

    crossed: list[Crossed]
    basin: Basin
    tail: Tail


class InnerSearch:
    """A longer step 1 leaves less of the layer to the crude step 2, but its own boxes grow.

    `first` is t_b as a time since the start, by which step 2 must end.
    """

    def __init__(self, limit: Limit, first: float, eps_max: float, gauge: Gauge) -> None:
        self._limit, self._equations, self._gauge = limit, limit.equations, gauge
        self._first, self._eps_max, self._eps = first, eps_max, as_written(eps_max).upper()
        try:
            self._start = inner_start(self._equations, self._eps)
            self._landing = Local(self._equations, limit.reduced.box(0.0, 0.0).mid(), arb(0))
            self._frame = frame_for(floats(self._landing.b))
            self._contraction = Contraction(self._landing, self._frame)
        except NotClosed as error:
            raise Stuck(f"at the start, {error}") from None

    def best_handover(self, work: Work) -> Handover:
        """Raises Stuck if there is none."""
        layer, gauge = self._limit.layer, self._gauge
        last = min(layer.end, self._first / self._eps_max)
        span = gauge.fineness / decay_rate(floats(self._landing.b))
        stepper = Stepper(0.0, span, work, in_the_layer)

        crossed: list[Crossed] = []
        front, best, misses = self._start, None, 0
        tried_at, why = np.inf, ""
        while True:
            left = np.abs(vector(layer.box(front.time, front.time) - self._landing.box)).max()
            if left * _SPACING < tried_at or front.time >= last:
                tried_at, misses = left, misses + 1
                try:
                    handover = self._handover(crossed, front)
                    if not best or self._width(handover) < _GAIN * self._width(best):
                        best, misses = handover, 0
                except NotClosed as error:
                    why = f"at the end of the layer, {error}"
            if front.time >= last or (best and misses >= _PATIENCE):
                break

            try:
                crossed.append(stepper.step(partial(self._trial, front), last))
            except OutOfWork:
                raise
            except Stuck as error:
                why = str(error)
                break
            front = crossed[-1].front
        if not best:
            raise Stuck(why)
        return best

    def slow_error(self, handover: Handover) -> tuple[float, float]:
        """The bound on the slow error over eps in steps 1 and 2, and its likely value."""
        fronts = [self._start, *(crossed.front for crossed in handover.crossed)]
        forcings = [
            (arb(crossed.step.end) - before.time, crossed.forcing)
            for before, crossed in zip(fronts, handover.crossed, strict=False)
        ]
        drift = handover.tail.reduced_rate
        bound = inner_sums(self._equations, self._start.u.box(), forcings, drift)
        errors = (vector(front.u.centre - drift * arb(front.time)) for front in fronts)
        likely = max(self._gauge.measures(error)[0] for error in errors)
        return float(bound.max(handover.tail.sums)), likely

    def _width(self, handover: Handover) -> float:
        return self._gauge.share(radii(handover.tail.front.p.box()))

    def _trial(self, front: InnerFront, end: float) -> tuple[Crossed, float]:
        equations, layer, gauge = self._equations, self._limit.layer, self._gauge
        box = layer.box(front.time, end)
        _, forcing = equations.inner(box.mid(), arb(0))
        drift = np.abs(vector(forcing))
        gauge.note_error(vector(front.u.centre))
        gauge.note_error(drift / float(self._contraction.rate))

        def attempt(tube: list[float]) -> tuple[Crossed, float]:
            proposed = InnerStep(end, tube)
            after, forcing, step = cross_inner(equations, layer, self._eps, front, proposed)
            motion = gauge.motion(layer, front.time, end, tube)
            return Crossed(proposed, after, forcing), gauge.excess(step, motion)

        reach = np.abs(vector(front.u.centre)) + vector(radii(front.u.box()))
        reach += drift * (end - front.time)
        return in_a_tube(attempt, _TUBE_MARGIN * reach, _TUBE_MARGIN, gauge.size)

    def _handover(self, crossed: list[Crossed], front: InnerFront) -> Handover:
        """Raises NotClosed if the layer is not yet over."""
        equations, contraction = self._equations, self._contraction
        paths = self._limit.layer, self._limit.reduced
        on_layer = Local(equations, paths[0].box(front.time, front.time), arb(0))
        left = vector(contraction.travel) * float(contraction.norm(on_layer.g))
        moves = self._eps_max * self._gauge.size
        folds = np.log1p(left.max() / moves) + _EXTRA_FOLDS
        end = self._eps_max * (front.time + float(folds) / float(contraction.rate))

        def attempt(tube: list[float]) -> Handover:
            basin = Basin(tube, self._frame)
            tail = cross_tail(equations, paths, self._eps, front, min(end, self._first), basin)
            return Handover(list(crossed), basin, tail)

        return in_a_tube(attempt, 2 * _TUBE_MARGIN * left, _TUBE_MARGIN, moves)
