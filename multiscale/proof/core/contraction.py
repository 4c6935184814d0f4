"""How fast y = g(w) decays, in a norm that suits the layer: "Lemma 3" in docs/proof.md."""

from collections.abc import Sequence
from typing import NamedTuple

from flint import arb_mat

from multiscale.proof.core.balls import (
    Ball,
    Floats,
    Matrix,
    NotClosed,
    inverse,
    largest_eigenvalue,
    length,
    max_norm,
    row_lengths,
    row_sums,
    within,
)
from multiscale.proof.core.equations import Local

Frame = Sequence[Floats]


class Contraction:
    """Proved on a box: y' = B y shrinks at `rate` in the norm |C^-1 y|, for a proposed frame C.

    Attributes
    ----------
    travel : Matrix
        The layer moves each state by at most this times the norm of y.
    """

    def __init__(self, local: Local, frame: Frame) -> None:
        self.local = local
        self.frame = arb_mat([list(row) for row in frame])
        self.coframe = inverse(self.frame, "a frame is singular")
        b = self.coframe * local.b * self.frame
        self.rate = (-largest_eigenvalue((b + b.transpose()) / 2)).lower()
        if not self.rate > 0:
            raise NotClosed("the manifold could not be shown to attract")
        self.travel = row_lengths(local.n * self.frame) / self.rate

    def norm(self, y: Matrix) -> Ball:
        return length(self.coframe * y)

    def resting_radius(self, centre: Matrix) -> Ball:
        """The ball of this radius round `centre` draws in eta = y/eps, at `rate`/eps."""
        local = self.local
        return (self.norm(local.b * centre + local.dg * local.h) / self.rate).upper()


class Ellipsoid(NamedTuple):
    """The points `centre` + `frame` r, for |r| <= `radius`."""

    centre: Matrix
    frame: Matrix
    radius: Ball

    def image(self, matrix: Matrix) -> Matrix:
        return matrix * self.centre + within(row_lengths(matrix * self.frame) * self.radius)

    def distance(self, centre: Matrix, contraction: Contraction) -> Ball:
        """A bound on how far its points are from `centre`, in another norm."""
        change = contraction.coframe * self.frame
        # No eigenvalue of a matrix is larger than its largest row sum.
        stretch = max_norm(row_sums(change.transpose() * change)).sqrt()
        return (stretch * self.radius + contraction.norm(self.centre - centre)).upper()
