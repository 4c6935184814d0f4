"""Khalil's composite Lyapunov function for many cells that all differ, in O(cells).

Every matrix here is blocks plus low rank. V and W need only be near the exact Lyapunov functions
of the reduced system and the layer, since whether V + w W decreases is then tested exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from multiscale.solvers.linalg.definite import (
    balancing_units,
    is_positive_definite,
    lyapunov_matrix,
    norm,
)
from multiscale.solvers.linalg.lowrank import LowRank

# Where one part does not pull on the other at all, its pull counts as this share of the other's.
_LEAST_PULL = 1e-12


class _Parts(NamedTuple):
    """A matrix in the coordinates x along the manifold and y across it.

    The two changes of coordinates below are those of Chang's decoupling transformation (SIAM J.
    Math. Anal. 3, 1972), with the slopes of the limit.
    """

    xx: LowRank
    xy: LowRank
    yx: LowRank
    yy: LowRank

    @classmethod
    def of(cls, matrix: LowRank, fast: np.ndarray) -> "_Parts":
        slow = np.delete(np.arange(matrix.shape[0]), fast)
        return cls(
            xx=matrix.part(slow, slow),
            xy=matrix.part(slow, fast),
            yx=matrix.part(fast, slow),
            yy=matrix.part(fast, fast),
        )

    def along_fibres(self, slope: LowRank) -> "_Parts":
        """With x - slope y for x, which the layer leaves unchanged."""
        xx = self.xx - slope @ self.yx
        xy = xx @ slope + self.xy - slope @ self.yy
        yy = self.yy + self.yx @ slope
        return _Parts(xx, xy, self.yx, yy)

    def off_manifold(self, slope: LowRank) -> "_Parts":
        """With y + slope x for y, which is 0 on the manifold."""
        xx = self.xx - self.xy @ slope
        yx = self.yx - self.yy @ slope + slope @ xx
        yy = self.yy + slope @ self.xy
        return _Parts(xx, self.xy, yx, yy)

    def in_units(self, x: np.ndarray, y: np.ndarray) -> "_Parts":
        """With each coordinate divided by its unit."""
        return _Parts(
            xx=self.xx.scaled(1 / x, x).compressed(),
            xy=self.xy.scaled(1 / x, y).compressed(),
            yx=self.yx.scaled(1 / y, x).compressed(),
            yy=self.yy.scaled(1 / y, y).compressed(),
        )

    def joined(self) -> LowRank:
        """One matrix, whose rank is the sum of those of the parts."""
        xx, xy, yx, yy = self
        blocks = sparse.block_array([[xx.blocks, xy.blocks], [yx.blocks, yy.blocks]])
        left = block_diag(np.hstack([xx.left, xy.left]), np.hstack([yx.left, yy.left]))
        right = np.vstack([block_diag(xx.right, xy.right), block_diag(yx.right, yy.right)])
        return LowRank(sparse.csr_array(blocks), left, right)


def certificate(limit: LowRank, fast: np.ndarray) -> Callable[[LowRank], bool] | None:
    """The test that V(x) + w W(y) decreases, with Khalil's best w. None if there are no V and W.

    `limit` is the Jacobian at a tiny eps, and `fast` has the rows of the fast states.
    """
    first = _Parts.of(limit, fast)
    fibres = first.xy @ first.yy.inverse()
    first = first.along_fibres(fibres)
    manifold = first.yy.inverse() @ first.yx
    first = first.off_manifold(manifold)
    units = balancing_units(first.xx.compressed()), balancing_units(first.yy.compressed())
    first = first.in_units(*units)

    p = _positive_lyapunov_matrix(first.xx)
    q = _positive_lyapunov_matrix(first.yy)
    if p is None or q is None:
        return None

    def test(matrix: LowRank) -> bool:
        a = _Parts.of(matrix, fast).along_fibres(fibres).off_manifold(manifold).in_units(*units)

        # The best weight makes the two parts pull equally on each other.
        on_x = p @ a.xy
        on_y = q @ a.yx
        pulls = np.array([norm(on_x), norm(on_y)])
        pulls = np.maximum(pulls, _LEAST_PULL * pulls.max() or 1.0)
        weight = pulls[0] / pulls[1]

        # The rate of V + w W is the quadratic form of this matrix plus its transpose.
        half = _Parts(p @ a.xx, on_x, on_y.scaled(weight), (q @ a.yy).scaled(weight)).joined()
        return is_positive_definite((half + half.transposed()).scaled(-1.0))

    return test


def _positive_lyapunov_matrix(part: LowRank) -> LowRank | None:
    """None unless one is found that is positive definite. An empty part is its own."""
    if not part.shape[0]:
        return part
    matrix = lyapunov_matrix(part)
    return matrix if matrix is not None and is_positive_definite(matrix) else None
