"""One step of a linear differential inclusion: "Lemma 1" in docs/proof.md.

Every error in the proof obeys e' = J e + d, where J and d are known only to lie in balls. Their
midpoints are followed exactly, by a matrix exponential, so a step may be far longer than a fast
time. The rest is a small forcing. The set of errors is a zonotope, which can turn without growing.
"""

import math
from typing import NamedTuple

from flint import arb_mat

from multiscale.proof.core.balls import (
    Ball,
    Matrix,
    NotClosed,
    check_inside,
    column,
    magnitudes,
    max_norm,
    radii,
    row_sums,
    within,
)

# More generators lose less in a rotation, and take longer.
_GENERATORS = 40
# The norm of J times the shortest span. Over it, exp(|J| s) is within 14 % of the identity.
_SHORT = 1 / 8
# Each doubling of the span costs up to a bit of the working precision.
_MOST_DOUBLINGS = 70
# Times that the bound on |e| is put back into its own inequality. It contracts quickly.
_SHARPENINGS = 3


class Zonotope(NamedTuple):
    """The points c + Z r, for c in the box `centre`, Z in `generators` and r in [-1, 1]^k."""

    centre: Matrix
    generators: Matrix

    @staticmethod
    def of(box: Matrix) -> "Zonotope":
        return Zonotope(box, arb_mat(box.nrows(), 1))

    def box(self) -> Matrix:
        return self.centre + within(row_sums(self.generators))

    def mapped(self, matrix: Matrix) -> "Zonotope":
        return Zonotope(matrix * self.centre, matrix * self.generators)

    def shifted(self, box: Matrix) -> "Zonotope":
        return Zonotope(self.centre + box, self.generators)

    def tidied(self) -> "Zonotope":
        """A set that holds this one, with few generators and no radii.

        The generators that are nearest to an axis are replaced by their box. Any choice is sound.
        """
        sizes = [float(size) or 1.0 for size in row_sums(self.generators).entries()]

        def loss(generator: list[Ball]) -> float:
            shares = [abs(float(x)) / size for x, size in zip(generator, sizes, strict=True)]
            return sum(shares) - max(shares)

        generators = sorted(self.generators.mid().transpose().tolist(), key=loss, reverse=True)
        box = radii(self.centre) + row_sums(radii(self.generators))
        if boxed := generators[_GENERATORS:]:
            box += row_sums(arb_mat(boxed).transpose())
        sides = magnitudes(box).entries()
        axes = [[side * (i == j) for j in range(len(sides))] for i, side in enumerate(sides)]
        return Zonotope(self.centre.mid(), arb_mat(generators[:_GENERATORS] + axes).transpose())


class Step(NamedTuple):
    """`end` holds e at the end of a step. Within it, |e - e(0)| <= `moved` and |e| <= `reach`.

    The rest tell a search how much was lost: the box `feedback` |e| + `noise` was added to `end`.
    """

    end: Zonotope
    moved: Matrix
    reach: Matrix
    feedback: Matrix
    noise: Matrix


def advance(start: Zonotope, slope: Matrix, forcing: Matrix, span: Ball, tube: Matrix) -> Step:
    """Follow e' = J e + d, given that J is in `slope` and d in `forcing` while |e| <= `tube`."""
    if not span > 0:
        raise NotClosed("the steps do not move forward")
    flow, shift, weight = _propagators(slope.mid(), forcing.mid(), span)
    feedback = weight * radii(slope)
    at_start = magnitudes(start.box())
    unavoidable = weight * magnitudes(start.mapped(slope.mid()).box() + forcing)

    reach = tube
    for _ in range(_SHARPENINGS):
        moved = unavoidable + feedback * reach
        reach = magnitudes(at_start + moved)
        check_inside(reach, tube)

    noise = weight * radii(forcing)
    end = start.mapped(flow).shifted(shift + within(feedback * reach + noise))
    return Step(end.tidied(), moved, reach, feedback, noise)


def _propagators(slope: Matrix, forcing: Matrix, span: Ball) -> tuple[Matrix, ...]:
    """For E(s) = exp(J s) on [0, h]: E(h), the integral of E d, and a bound on that of |E|.

    They are found on a short span, which is then doubled.
    """
    size = slope.nrows()
    stiffness = float(max_norm(row_sums(slope)) * span) / _SHORT
    if not stiffness < 2.0**_MOST_DOUBLINGS:
        raise NotClosed("the Jacobian is too large to be bounded")
    doublings = math.ceil(math.log2(max(stiffness, 1.0)))
    short = span / 2**doublings

    # The forcing is the column of one more state, which stays at 1.
    rows = [[*row, d] for row, d in zip(slope.tolist(), forcing.entries(), strict=True)]
    *top, _ = (arb_mat([*rows, [0] * (size + 1)]) * short).exp().tolist()
    flow, shift = arb_mat([row[:-1] for row in top]), column(row[-1] for row in top)
    weight = (magnitudes(slope) * short).exp() * short

    for _ in range(doublings):
        weight = weight + magnitudes(flow) * weight
        shift = shift + flow * shift
        flow = flow * flow
    return flow, shift, magnitudes(weight)
