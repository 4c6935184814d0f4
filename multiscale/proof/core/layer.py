"""The layer, for every eps at once: "The end of the layer", "Step 1" and "Step 2" in docs/proof.md.

The names of the constants in `cross_tail` are those of that page.
"""

from collections.abc import Sequence
from typing import NamedTuple

from flint import arb, arb_mat

from multiscale.proof.core.balls import (
    TINY,
    Ball,
    Floats,
    Matrix,
    NotClosed,
    check_inside,
    column,
    float_above,
    hull,
    identity,
    is_inside,
    length,
    magnitudes,
    max_norm,
    row_lengths,
    up_to,
    within,
)
from multiscale.proof.core.contraction import Contraction, Ellipsoid, Frame
from multiscale.proof.core.equations import Equations, Local
from multiscale.proof.core.inclusion import Step, Zonotope, advance
from multiscale.proof.core.outer import OuterFront
from multiscale.proof.core.paths import Path

# Tries at the X of Lemma 4.
_WIDENINGS = 4


class Basin(NamedTuple):
    """Proposed: a tube in which the layer contracts, and a frame that shows it."""

    tube: Floats
    frame: Frame


def layer_end(equations: Equations, last: Matrix, basin: Basin) -> Matrix:
    """A box that holds the limit of the layer from every point of the box `last`."""
    tube = column(basin.tube)
    contraction = Contraction(Local(equations, last + within(tube), arb(0)), basin.frame)
    travel = contraction.travel * contraction.norm(Local(equations, last, arb(0)).g)
    check_inside(travel, tube)
    return last + within(travel)


class InnerStep(NamedTuple):
    """Proposed, up to the fast time `end`: a bound on |u|."""

    end: float
    tube: Floats


class InnerFront(NamedTuple):
    """Proved: where u = (v - L)/eps is at the fast `time`, for every eps."""

    time: float
    u: Zonotope


def inner_start(equations: Equations, eps_max: Ball) -> InnerFront:
    _, slope = equations.start(up_to(eps_max))
    return InnerFront(0.0, Zonotope.of(slope))


def cross_inner(
    equations: Equations, layer: Path, eps_max: Ball, front: InnerFront, proposed: InnerStep
) -> tuple[InnerFront, Matrix, Step]:
    """One step of u' = J u + h. The matrix holds h over the step."""
    tube = column(proposed.tube)
    box = layer.box(front.time, proposed.end) + within(tube * eps_max)
    slope, forcing = equations.inner(box, up_to(eps_max))
    step = advance(front.u, slope, forcing, arb(proposed.end) - front.time, tube)
    return InnerFront(proposed.end, step.end), forcing, step


def inner_sums(
    equations: Equations, start: Matrix, steps: Sequence[tuple[Ball, Matrix]], reduced_rate: Matrix
) -> Ball:
    """A bound on the slow error over eps in step 1, from the span and the h of each step."""
    error = equations.to_sums * start
    largest = max_norm(error)
    for span, forcing in steps:
        rate = equations.to_sums * (forcing - reduced_rate)
        largest = largest.max(max_norm(error + rate * up_to(span)))
        error += rate * span
    return largest


class Tail(NamedTuple):
    """Proved by step 2: where step 3 starts, a bound on the slow error over eps, and a box of R."""

    front: OuterFront
    sums: Ball
    reduced_rate: Matrix


def cross_tail(
    equations: Equations,
    paths: tuple[Path, Path],
    eps_max: Ball,
    front: InnerFront,
    end: float,
    basin: Basin,
) -> Tail:
    """From the fast time of `front` to the slow time `end`. `paths` are the layer and reduced."""
    eps, tube = up_to(eps_max), column(basin.tube)
    on_layer, on_reduced = paths[0].box(front.time, front.time), paths[1].box(0.0, end)
    u = front.u.box()
    core = hull(on_layer + u * eps, on_reduced)
    local = Local(equations, core + within(tube), eps)
    contraction = Contraction(local, basin.frame)
    a, travel = contraction.rate, contraction.travel

    # The shortest fast time that this step has. With the second test the worst eps is the largest.
    sigma = end / eps_max - front.time
    if not (sigma > 0 and a * end > eps_max):
        raise NotClosed("the layer has no time to die out")

    centre = local.resting_eta(0.0).mid()
    rho = contraction.resting_radius(centre)
    delta = contraction.norm(Local(equations, on_layer, arb(0)).g)
    iota = contraction.norm(front.u.mapped(local.dg).box() - centre)
    eta_bound = contraction.norm(centre) + rho + iota
    y_max = delta + eps_max * eta_bound
    y_integral = delta / a + end * eta_bound
    radius = (rho + (delta / eps_max + iota) * (-a * sigma).exp()).upper()

    # Where this step starts, smaller boxes serve.
    near = Local(equations, on_layer + u * eps, arb(0))
    so_far = Local(equations, paths[1].box(0.0, float_above(eps_max * front.time)), arb(0))
    reduced_rate = so_far.projection * so_far.h
    q_first = front.u.mapped(near.projection).box() - reduced_rate * arb(front.time)
    bending = _Bending(contraction, y_max)
    q_first += within(bending.omega(u) * y_max)

    slope, by_eps = local.reduced_slopes(0.0)
    forced = (magnitudes(slope) * travel + bending.omega(local.h)) * y_integral
    forced += magnitudes(by_eps) * arb(end)
    gain = magnitudes(slope) * arb(end)
    q_max = gain.exp() * (magnitudes(q_first) + forced)
    q = q_first + within(forced + gain * q_max)
    check_inside(magnitudes(q) * eps_max + travel * (2 * y_max), tube)

    eta_last = contraction.norm(centre) + radius
    p = q + within(bending.theta * travel * (eps_max * eta_last * eta_last / (2 * a)))
    after = OuterFront(end, Zonotope.of(p), Ellipsoid(centre, contraction.frame, radius))
    return Tail(after, max_norm(equations.to_sums * q), reduced_rate)


class _Bending:
    """Lemma 4: how the layer's fibres bend, on the box of a contraction and for |y| <= `y_max`.

    Attributes
    ----------
    theta : Matrix
        Its column j bounds the bending in the direction of coordinate j.
    """

    def __init__(self, contraction: Contraction, y_max: Ball) -> None:
        local, frame, coframe = contraction.local, contraction.frame, contraction.coframe
        theta, feedback = [], []
        for direction in identity(local.equations.size).tolist():
            dn, db, twist = local.twist(column(direction))
            kappa, beta = row_lengths(dn * frame), length(coframe * db * frame)
            theta.append(row_lengths(twist * frame).entries())
            feedback.append((contraction.travel * beta + kappa).entries())
        self.theta = arb_mat(theta).transpose()
        self._feedback = arb_mat(feedback).transpose() * (y_max / contraction.rate)
        self._contraction = contraction

    def omega(self, directions: Matrix) -> Matrix:
        """In these directions, the slope of the layer's end is within omega |y| of P."""
        contraction = self._contraction
        gamma = length(contraction.coframe * contraction.local.dg * directions)
        unbent = magnitudes(directions) + contraction.travel * gamma

        # Any X that passes the test will do.
        reach = unbent
        for _ in range(_WIDENINGS):
            x = magnitudes(reach * 2 + column([TINY] * reach.nrows()))
            reach = unbent + self._feedback * x
            if is_inside(reach, x):
                return self.theta * reach * (2 / contraction.rate)
        raise NotClosed("the solution is not yet near enough to the manifold")
