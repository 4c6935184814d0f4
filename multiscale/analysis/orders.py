"""From errors over a ladder of eps to an observed order, and a judgement of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

# An error is a measurement only if it is this many times the solver's noise.
MARGIN = 10.0
# A noise floor above this, relative to the states, could hide a wrong reduction.
HIGHEST_FLOOR = 1e-6
# Errors that stall below this may be rounding, which a change of tolerance does not reveal.
LOWEST_PLATEAU = 1e-8
# An order below this is a plateau.
_FLAT = 0.3
# The noise does not drift by this factor from one rung to the next, so such a drop is real.
_PLUNGE = 1e3

# The last order may be short of the expected one by so much, and the one before it by more.
_SHORT = 0.1
_SHORT_BEFORE = 0.25
# Two orders have missed it if both are short by so much, and they agree to the next figure.
_MISSED = 0.3
_ALIKE = 0.1
# A ladder can end once two orders are this near each other, and no further short.
_SETTLED = 0.05


class Finding(Enum):
    MET = "as expected"
    FLOOR = "below the noise floor"
    MISSED = "lower than expected"
    UNCLEAR = "not settled"


@dataclass(frozen=True)
class Series:
    """Errors and their noise floors, at eps in falling order."""

    eps: np.ndarray
    errors: np.ndarray
    floors: np.ndarray

    @property
    def measured(self) -> np.ndarray:
        return self.errors > self.floors

    def slopes(self) -> np.ndarray:
        """The order between each two measured errors."""
        keep = self.measured
        log_errors = np.log(self.errors[keep])
        log_eps = np.log(self.eps[keep])
        return np.diff(log_errors) / np.diff(log_eps)

    def order(self) -> float | None:
        """The least-squares slope through the last three measured errors."""
        keep = np.flatnonzero(self.measured)[-3:]
        if len(keep) < 2 or self._plunges():
            return None
        slope, _ = np.polyfit(np.log(self.eps[keep]), np.log(self.errors[keep]), 1)
        return float(slope)

    def _plunges(self) -> bool:
        """Whether the error drops from a plateau to a low floor, as a threshold is passed."""
        keep = np.flatnonzero(self.measured)
        if len(keep) < 2 or self.measured[-1] or self.floors[-1] >= HIGHEST_FLOOR:
            return False
        drop = self.errors[keep[-1]] / self.floors[keep[-1] + 1]
        return bool(drop > _PLUNGE and self.slopes()[-1] < _FLAT)

    def constant(self, orders: Sequence[float]) -> float | None:
        """The least K with error <= K eps^p at each measured eps, for each p of `orders`."""
        keep = self.measured
        if not keep.any():
            return None
        return max(float(np.max(self.errors[keep] / self.eps[keep] ** p)) for p in orders)

    def settled(self, expected: float) -> bool:
        """Whether a smaller eps has nothing more to tell."""
        if len(self.eps) and not self.measured[-1]:
            return True
        slopes = self.slopes()[-2:]
        return len(slopes) == 2 and max(expected - slopes.min(), np.ptp(slopes)) < _SETTLED

    def judge(self, expected: float) -> Finding:
        """For errors that are relative to the size of each state."""
        slopes = self.slopes()[-2:]
        if not len(slopes) or self._plunges():
            quiet = len(self.eps) and not self.measured[-1] and self.floors[-1] < HIGHEST_FLOOR
            return Finding.FLOOR if quiet else Finding.UNCLEAR
        # With a root of eps, the next order is nearer.
        shortfalls = (expected - slopes) / min(expected, 1.0)
        if shortfalls[-1] < _SHORT and shortfalls[0] < _SHORT_BEFORE:
            return Finding.MET
        if len(slopes) == 2 and shortfalls.min() > _MISSED and np.ptp(slopes) < _ALIKE:
            stalled = slopes.max() < _FLAT and self.errors[self.measured][-1] < LOWEST_PLATEAU
            return Finding.UNCLEAR if stalled else Finding.MISSED
        return Finding.UNCLEAR
