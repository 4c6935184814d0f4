"""What every search along a path shares: the size of a step, of a tube, and of the whole work."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from multiscale.proof.core.balls import Matrix, NotClosed, TooNarrow

T = TypeVar("T")

# A tube is never empty, even for a state that stays at exactly 0.
THINNEST = 1e-250
# An error passes along a chain of states by one link in each widening.
_MOST_WIDENINGS = 8
# A tube that must grow by this factor belongs to a step that is too long.
_HOPELESS = 1e3
# The next step is this share of the longest that would pass, and within the factors below.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.25, 2.0
# After so many failures in a row the step is 1e-12 of what it was, so its length is not the cause.
_MOST_FAILURES = 20
# A step that is a smaller share of the time so far is lost in rounding.
_RESOLUTION = 1e-13


class Stuck(Exception):
    """The search cannot go on. The message says where and why."""


class OutOfWork(Stuck):
    """The steps that a proof may take have been used."""


class Work:
    """The steps that are left to a search, whether they pass or not. No clock has a say."""

    def __init__(self, steps: int) -> None:
        self.left = steps


def floats(matrix: Matrix) -> np.ndarray:
    """The midpoints, with the matrix's shape."""
    entries = np.array([float(entry) for entry in matrix.entries()])
    return entries.reshape(matrix.nrows(), matrix.ncols())


def vector(matrix: Matrix) -> np.ndarray:
    return floats(matrix)[:, 0]


def in_a_tube(
    attempt: Callable[[list[float]], T], guess: np.ndarray, margin: float, size: float = 0.0
) -> T:
    """Widen a tube to `margin` times what the solution may reach, until that stays inside it.

    `size` is a width that would be no surprise, for a `guess` that may be far too small.
    """
    tube = np.maximum(guess, THINNEST)
    for _ in range(_MOST_WIDENINGS):
        try:
            return attempt(tube.tolist())
        except TooNarrow as error:
            reach = vector(error.reach)
            if not reach.max() < _HOPELESS * max(guess.max(), size):
                raise
            tube = np.where(reach * margin**0.5 > tube, margin * reach, tube)
    return attempt(tube.tolist())


class Stepper:
    """Takes steps that are as long as will pass.

    A trial is given the end of a step. It returns its result and the factor by which the step was
    too long, or raises NotClosed. `place` puts a time into words.
    """

    def __init__(self, time: float, span: float, work: Work, place: Callable[[float], str]) -> None:
        self.time, self.span = time, span
        self._work, self._place = work, place

    def step(self, trial: Callable[[float], tuple[T, float]], last: float) -> T:
        reason = "the steps that it needs are too short"
        for failures in range(_MOST_FAILURES):
            end = min(self.time + self.span, last)
            if not self.span > _RESOLUTION * self.time:
                break
            if self._work.left <= 0:
                raise OutOfWork(f"{self._place(self.time)}, the limit on its work was reached")
            self._work.left -= 1

            try:
                result, excess = trial(end)
            except (NotClosed, np.linalg.LinAlgError) as error:
                reason, self.span = str(error), _LEAST_FACTOR * (end - self.time)
                continue
            most = 1.0 if failures else _MOST_FACTOR
            factor = np.clip(_SAFETY / max(excess, _SAFETY / most), _LEAST_FACTOR, most)
            self.span = float(factor) * (end - self.time)
            if excess <= 1:
                self.time = end
                return result
        raise Stuck(f"{self._place(self.time)}, {reason}")
