"""Pieces for "Lemma 2" in docs/proof.md: a polynomial by collocation, and a tube round it.

The dense output of an ordinary solver is too rough a guide, since its defect is what is enclosed.
Collocation at the Radau points (Hairer and Wanner, Solving ODEs II, IV.5) is a polynomial by
nature, and takes stiff steps. The core's own bounds choose each length, so no peak is stepped over.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from flint import arb
from numpy.polynomial import legendre, polynomial
from scipy.linalg import block_diag

from multiscale.proof.core.balls import SERIES_TERMS, Matrix, NotClosed, column, radii
from multiscale.proof.core.equations import Equations, Local
from multiscale.proof.core.inclusion import Zonotope
from multiscale.proof.core.paths import Flow, Front, Piece, ReducedFlow, follow
from multiscale.proof.search.stepping import Stepper, Work, floats, in_a_tube, vector

_DEGREE = SERIES_TERMS - 4
# On [-1, 1]: the start, and then the Radau points.
_NODES = np.array([-1.0, *legendre.legroots([0] * (_DEGREE - 1) + [-1, 1])])
# From the values at the nodes to the coefficients, and to the slopes at the Radau points.
_TO_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(_NODES, _DEGREE))
_TO_SLOPES = polynomial.polyval(_NODES[1:], polynomial.polyder(_TO_COEFFICIENTS)).T[:, 1:]

_MOST_ITERATIONS = 12
# Newton's method stops at this share of the tolerance.
_NEWTON_SHARE = 1e-3
_TUBE_MARGIN = 2.0
# A state that starts below this is a seed. It may grow, so it needs a small relative error.
_SEED = 1e-3
# An enclosure that is this wide, in coordinates of size 1, is of no more use.
_WIDEST = 1e-2


def pull_at(equations: Equations, point: Matrix) -> float:
    """lambda: the rate of the reduced flow. Errors across the manifold then fade as others do."""
    rate = 1 / float(equations.problem.horizon)
    with suppress(NotClosed, np.linalg.LinAlgError):
        slope, _ = Local(equations, point.mid(), arb(0)).reduced_slopes(0.0)
        rate += float(np.abs(np.linalg.eigvals(floats(slope))).max())
    return rate


class Accuracy(NamedTuple):
    """What one piece may add to the enclosure: an amount, and a share of what is there."""

    tolerance: float
    feedback: float


class Tracker:
    """Follows a flow from a box, and keeps the pieces that passed.

    Attributes
    ----------
    pieces : list of Piece
    front : Front
    """

    def __init__(
        self,
        equations: Equations,
        flow: Flow,
        start: Matrix,
        accuracy: Accuracy,
        work: Work,
        place: Callable[[float], str],
    ) -> None:
        self.pieces: list[Piece] = []
        self.front = Front(0.0, Zonotope.of(start))
        self._equations, self._flow = equations, flow
        self._tolerance, self._feedback = accuracy
        self._pull = 0.0
        self._stepper = Stepper(0.0, np.inf, work, place)

        magnitudes = np.abs(vector(start))
        is_seed = (magnitudes > 0) & (magnitudes < _SEED) & (not isinstance(flow, ReducedFlow))
        self._sizes = np.where(is_seed, magnitudes, 1.0)

    def extend(self, span: float, last: float) -> None:
        """Add one piece, which is no longer than `span` and ends by `last`."""
        self._stepper.span = min(self._stepper.span, span)
        if isinstance(self._flow, ReducedFlow):
            self._pull = pull_at(self._equations, self.front.states.centre)
        piece, self.front, self._sizes = self._stepper.step(self._trial, last)
        self.pieces.append(piece)

    def _trial(self, end: float) -> tuple[tuple[Piece, Front, np.ndarray], float]:
        width = vector(radii(self.front.states.box()))
        if not (width < _WIDEST * np.maximum(self._sizes, 1)).all():
            raise NotClosed("the enclosure has grown too wide")
        values = self._collocated(vector(self.front.states.centre), end - self.front.time)
        sizes = np.maximum(self._sizes, np.abs(values).max(axis=0))
        unknowns = np.array([self._unknowns(point) for point in values])
        coefficients = _TO_COEFFICIENTS @ (unknowns - unknowns[0])
        coefficients[0] += unknowns[0]

        def attempt(tube: list[float]) -> tuple[tuple[Piece, Front, np.ndarray], float]:
            piece = Piece(end, coefficients.T.tolist(), tube, self._pull)
            front, _, step = follow(self._flow, self.front, piece)
            error = (vector(step.noise) / sizes).max() / self._tolerance
            feedback = np.abs(np.linalg.eigvals(floats(step.feedback))).max() / self._feedback
            return (piece, front, sizes), max(error ** (1 / _DEGREE), feedback**0.5)

        guess = _TUBE_MARGIN**2 * (width + self._tolerance * sizes)
        return in_a_tube(attempt, guess, _TUBE_MARGIN)

    def _unknowns(self, point: np.ndarray) -> np.ndarray:
        """The states, and on the reduced flow the eta that goes with them."""
        if not isinstance(self._flow, ReducedFlow):
            return point
        local = Local(self._equations, column(point.tolist()), arb(0))
        return np.concatenate([point, vector(local.resting_eta(self._pull))])

    def _rates(self, point: np.ndarray) -> list[float]:
        rates = self._flow.rates([arb(x) for x in self._unknowns(point).tolist()], self._pull)
        return [float(rate) for rate in rates[: len(point)]]

    def _jacobian(self, point: np.ndarray) -> np.ndarray:
        nothing = column([0] * self._equations.fast)
        return floats(self._flow.linearised(column(point.tolist()), nothing, self._pull)[0])

    def _collocated(self, start: np.ndarray, span: float) -> np.ndarray:
        """The states at the nodes, of shape (nodes, states), by Newton's method."""
        slopes = _TO_SLOPES * (2 / span)
        in_units = np.tile(self._sizes, _DEGREE)
        moves = np.zeros((_DEGREE, len(start)))
        jacobians = [self._jacobian(start)] * _DEGREE

        with np.errstate(all="ignore"):
            for iteration in range(_MOST_ITERATIONS):
                if iteration == 1:
                    jacobians = [self._jacobian(start + move) for move in moves]
                matrix = np.kron(slopes, np.eye(len(start))) - block_diag(*jacobians)
                residual = np.array([self._rates(start + move) for move in moves]) - slopes @ moves
                solve = partial(np.linalg.solve, matrix * in_units / in_units[:, None])
                try:
                    change = solve(residual.ravel() / in_units)
                except np.linalg.LinAlgError:
                    break
                if not np.isfinite(change).all():
                    break
                moves += (change * in_units).reshape(moves.shape)
                if np.abs(change).max() < max(_NEWTON_SHARE * self._tolerance, 1e-15):
                    break
        return np.vstack([start, start + moves])
