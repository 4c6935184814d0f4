"""Step 3 of docs/proof.md: along the reduced path, to the horizon."""

from contextlib import suppress
from functools import partial

import numpy as np
from flint import arb

from multiscale.proof.core.balls import Matrix, NotClosed, as_written, radii
from multiscale.proof.core.equations import Local
from multiscale.proof.core.outer import Crossing, OuterFront, OuterStep, cross
from multiscale.proof.core.theorem import Limit, last_time
from multiscale.proof.search.frames import frame_for
from multiscale.proof.search.gauge import Gauge
from multiscale.proof.search.limit import on_the_path
from multiscale.proof.search.pieces import pull_at
from multiscale.proof.search.stepping import Stepper, Work, floats, in_a_tube, vector

_TUBE_MARGIN = 1.25
# A step ends this share before t_b, so that what comes earlier does not count after it.
_JUST_BEFORE = 1e-6


class OuterSearch:
    """`first` is t_b as a time since the start.

    Attributes
    ----------
    bounds, likely : ndarray of shape (2,)
        The slow and the outer constant of the steps so far, and what they are likely to be.
    """

    def __init__(self, limit: Limit, first: float, eps_max: float, gauge: Gauge) -> None:
        self._equations, self._reduced, self._gauge = limit.equations, limit.reduced, gauge
        self._first, self._last = first, last_time(limit.equations.problem)
        self._eps = as_written(eps_max).upper()
        self.bounds, self.likely = np.zeros(2), np.zeros(2)

    def steps(self, front: OuterFront, work: Work) -> list[OuterStep]:
        """Raises Stuck if one does not close."""
        stepper = Stepper(front.time, front.time, work, on_the_path(self._equations))
        stop = self._first * (1 - _JUST_BEFORE)
        reach = vector(radii(front.p.box())) + np.abs(vector(front.p.centre))
        self._gauge.forget()

        steps: list[OuterStep] = []
        while front.time < self._last:
            point = self._reduced.box(front.time, front.time).mid()
            with suppress(NotClosed):
                self._note_error(front, point, stop)
            trial = partial(self._trial, front, reach, pull_at(self._equations, point))
            step, crossing = stepper.step(trial, stop if front.time < stop else self._last)
            steps.append(step)
            front, reach = crossing.front, vector(crossing.reach)

            outer = float(crossing.states) if step.end >= self._first else 0.0
            self.bounds = np.maximum(self.bounds, [float(crossing.sums), outer])
        return steps

    def _note_error(self, front: OuterFront, point: Matrix, stop: float) -> None:
        """The centre of the enclosure is near the true error over eps."""
        local = Local(self._equations, point, arb(0))
        error = vector(front.p.centre + local.fibres * local.resting_eta(0.0))
        self._gauge.note_error(error)
        slow, outer, _ = self._gauge.measures(error)
        self.likely = np.maximum(self.likely, [slow, outer if front.time >= stop else 0.0])

    def _trial(
        self, front: OuterFront, reach: np.ndarray, pull: float, end: float
    ) -> tuple[tuple[OuterStep, Crossing], float]:
        equations, gauge = self._equations, self._gauge
        box = self._reduced.box(front.time, end)
        frame = frame_for(floats(Local(equations, box.mid(), arb(0)).b))

        def attempt(tube: list[float]) -> tuple[tuple[OuterStep, Crossing], float]:
            proposed = OuterStep(end, tube, frame, pull)
            crossing = cross(equations, self._reduced, self._eps, front, proposed)
            blur = gauge.share(radii(crossing.blur) + crossing.step.moved)
            motion = gauge.motion(self._reduced, front.time, end, tube)
            return (proposed, crossing), gauge.excess(crossing.step, motion, blur)

        return in_a_tube(attempt, _TUBE_MARGIN * reach, _TUBE_MARGIN, gauge.size)
