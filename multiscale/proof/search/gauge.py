"""How large the error over eps is likely to be, and so how long a step of the proof may be.

A step loses what its boxes add to an enclosure, which is of second order in its length. Steps that
lose equally much lose least in all. So each may lose fineness^2 of the size of the error, and the
constants then exceed the true ones by a multiple of the fineness.
"""

import numpy as np

from multiscale.proof.core.balls import Matrix, column, radii
from multiscale.proof.core.equations import Equations
from multiscale.proof.core.inclusion import Step
from multiscale.proof.core.paths import Path
from multiscale.proof.search.stepping import THINNEST, floats, vector

# A step may widen the enclosure by this share of itself, however coarse the pass.
_MOST_FEEDBACK = 0.2
# The uncertainty of the fast part of the error may be this times the fineness. It does not add up.
_BLUR = 4.0
# An error may be exactly 0. It counts as no less than this share of the lag.
_LEAST_ERROR = 1e-2


class Gauge:
    """Measures an error in three ways: in the slow sums, the states and the coordinates.

    The first two are in the model's units, as the constants are. The third sees a state whose unit
    is small, which may yet drive the others.

    Attributes
    ----------
    least : ndarray of shape (3,)
        The smallest error that counts, in each measure.
    """

    def __init__(
        self, equations: Equations, lag: np.ndarray, eps_max: float, fineness: float
    ) -> None:
        """`lag` has, for each coordinate, the most that the path moves in a fast time."""
        self.fineness, self._eps_max = fineness, eps_max
        self._views = floats(equations.to_sums), floats(equations.to_states), np.eye(equations.size)
        self.least = np.maximum(_LEAST_ERROR * self._widths(lag), THINNEST)
        self._sizes = self.least

    @property
    def size(self) -> float:
        """That of the error so far, in the coordinates."""
        return float(self._sizes[-1])

    def measures(self, error: np.ndarray) -> np.ndarray:
        return np.array([np.abs(view @ error).max() for view in self._views])

    def share(self, bounds: Matrix) -> float:
        """The size of a box round 0, relative to the error, in the measure that is worst."""
        return float((self._widths(vector(bounds)) / self._sizes).max())

    def _widths(self, bounds: np.ndarray) -> np.ndarray:
        return np.array([(np.abs(view) @ bounds).max() for view in self._views])

    def note_error(self, error: np.ndarray) -> None:
        self._sizes = np.maximum(self._sizes, self.measures(error))

    def forget(self) -> None:
        """The error in the layer is no measure of what comes after it."""
        self._sizes = self.least

    def excess(self, step: Step, motion: float, blur: float = 0.0) -> float:
        """The factor by which a step was too long. One with little `motion` is short enough."""
        feedback = np.abs(np.linalg.eigvals(floats(step.feedback))).max() / _MOST_FEEDBACK
        loss = self.share(step.feedback * step.reach + step.noise)
        coarseness = max(loss**0.5, blur / _BLUR) / self.fineness
        return float(max(feedback**0.5, min(coarseness, motion)))

    def motion(self, path: Path, start: float, end: float, tube: list[float]) -> float:
        """The size of a step's box, over the part of it that a shorter step would have too."""
        fixed = column(tube) * self._eps_max + radii(path.box(start, start)) * 2
        return self.share(radii(path.box(start, end))) / self.share(fixed)
