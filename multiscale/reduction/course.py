"""The reduced solution over the whole horizon: a survey of each stretch between two events."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from multiscale.errors import elapsed_at
from multiscale.reduction.attraction.survey import Survey
from multiscale.reduction.stage import Stage, known_sizes
from multiscale.reduction.validity import Validity
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import Jump, Path
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.numeric.rules import STRICTLY_LATER, blur_of

# A stretch that is shorter than this share of the horizon is an instant.
_INSTANT = 1e-11
# The last stretch goes so far past a failure, which its own solve is to meet again.
_PAST_A_FAILURE = 1.001


class Course:
    """The reduced solution of some stages, up to the time `end`.

    Attributes
    ----------
    jumps : tuple of Jump
        One for each firing of an event.
    surveys : list of Survey
        One for each stretch, up to the first on which the manifold stops attracting.
    """

    def __init__(self, stages: Sequence[Stage], end: float) -> None:
        self.stages = stages
        self.end = end
        self.jumps: tuple[Jump, ...] = ()
        self._failure = None
        reduced = stages[-1].reduced
        if not reduced.events:
            self.surveys = [Survey(stages, end)]
            return

        # One solve with the events finds when they fire, and where they leave the states.
        follower = Follower(NumericalForm(reduced), end, known_sizes(stages))
        path = follower.solve(np.array([end]))
        self.jumps = path.jumps
        self._failure = path.failure
        if path.failure:
            end = min(end, _PAST_A_FAILURE * elapsed_at(path.failure) + 2 * _INSTANT * end)

        # Each stretch between them is then surveyed without events.
        last = replace(stages[-1], reduced=reduced.replace(events=None))
        smooth = [*stages[:-1], last]
        starts = [(0.0, follower.start), *((jump.time, jump.states) for jump in self.jumps)]
        ends = [*(jump.time for jump in self.jumps), end]
        instant = _INSTANT * self.end + 2 * STRICTLY_LATER * blur_of(reduced.begin)

        self.surveys = []
        for (begin, states), until in zip(starts, ends, strict=True):
            if until - begin <= instant:
                continue
            survey = Survey(smooth, until, (begin, states), self.sizes())
            self.surveys.append(survey)
            if survey.path.failure or survey.attracting < len(survey.path.times):
                break

    def sizes(self) -> dict[str, float]:
        """Of the states in all the layers, less those that have stayed at zero."""
        sizes = known_sizes(self.stages)
        for layer, _ in (pair for jump in self.jumps for pair in jump.layers):
            for name in layer.terms.keys() - layer.unsized:
                sizes[name] = max(sizes.get(name, 0.0), layer.scales[name])
        return sizes

    @property
    def stops(self) -> np.ndarray:
        return np.concatenate([survey.stops for survey in self.surveys])

    @property
    def slowest_rate(self) -> float:
        """That of the slowest layer where it ends, after the start or after any event."""
        return min(survey.first_rate for survey in self.surveys)

    def validity(self, of_one: Callable[[Survey], Validity]) -> Validity:
        """That of all the stretches, up to the first loss. The time of an event occurs twice."""
        parts: list[Validity] = []
        for survey in self.surveys:
            parts.append(of_one(survey))
            if parts[-1].until is not None:
                break
        last = parts[-1]
        if not self.stages[-1].reduced.events:
            return last

        failure = last.failure
        undecided = None
        if last.until is None:
            failure = failure or self._failure
            undecided = next((part.undecided for part in parts if part.undecided), None)
        return replace(
            last,
            path=_joined([part.path for part in parts]),
            times=np.concatenate([part.times for part in parts]),
            rates=np.concatenate([part.rates for part in parts]),
            failure=failure,
            undecided=undecided,
        )


def _joined(paths: Sequence[Path]) -> Path:
    """Paths that follow each other, as one that ends as the last does."""
    times = np.concatenate([path.times for path in paths])
    states = {
        name: np.concatenate([path.states[name] for path in paths], axis=-1)
        for name in paths[0].states
    }
    return replace(paths[-1], times=times, states=states)
