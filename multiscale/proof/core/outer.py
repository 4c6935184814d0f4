"""After the layer, for every eps at once: "Step 3" in docs/proof.md.

The error over eps is e = p + G eta. Neither p' nor the bound on eta divides by eps.
"""

from typing import NamedTuple

from flint import arb

from multiscale.proof.core.balls import (
    Ball,
    Floats,
    Matrix,
    check_inside,
    column,
    magnitudes,
    max_norm,
    up_to,
    within,
)
from multiscale.proof.core.contraction import Contraction, Ellipsoid, Frame
from multiscale.proof.core.equations import Equations, Local
from multiscale.proof.core.inclusion import Step, Zonotope, advance
from multiscale.proof.core.paths import Path


class OuterStep(NamedTuple):
    """Proposed, up to the time `end`: a bound on |p| and |e|, a frame for eta, and lambda."""

    end: float
    tube: Floats
    frame: Frame
    pull: float


class OuterFront(NamedTuple):
    """Proved: where p and eta are at `time`, for every eps."""

    time: float
    p: Zonotope
    eta: Ellipsoid


class Crossing(NamedTuple):
    """Proved: bounds over a step on the errors over eps, of the `sums`, `states` and coordinates.

    `step` and the `blur` that the box gives to G eta tell a search how much was lost.
    """

    front: OuterFront
    sums: Ball
    states: Ball
    reach: Matrix
    step: Step
    blur: Matrix


def cross(
    equations: Equations, reduced: Path, eps_max: Ball, front: OuterFront, proposed: OuterStep
) -> Crossing:
    """Carry the bounds on p and eta over one step."""
    pull = proposed.pull
    span, tube = arb(proposed.end) - front.time, column(proposed.tube)
    box = reduced.box(front.time, proposed.end) + within(tube * eps_max)
    local = Local(equations, box, up_to(eps_max))
    contraction = Contraction(local, proposed.frame)

    centre = local.resting_eta(0.0).mid()
    resting = contraction.resting_radius(centre)
    widest = front.eta.distance(centre, contraction).max(resting).upper()
    last = resting + (widest - resting) * (-contraction.rate * span / eps_max).exp()
    eta = Ellipsoid(centre, contraction.frame, widest)

    slope, by_eps = local.reduced_slopes(pull)
    _, _, twist = local.twist(eta.image(local.n) + local.h)
    coupling = slope * local.fibres + local.fibres * arb(pull) - twist * local.b_inverse
    step = advance(front.p, slope, by_eps + eta.image(coupling), span, tube)
    reach = magnitudes(step.reach + magnitudes(eta.image(local.fibres)))
    check_inside(reach, tube)

    def seen(view: Matrix) -> Matrix:
        return front.p.mapped(view).box() + view * within(step.moved)

    # A slow sum of G is 0, as one of N is.
    sums = seen(equations.to_sums)
    states = seen(equations.to_states) + eta.image(equations.to_states * local.fibres)
    after = OuterFront(proposed.end, step.end, eta._replace(radius=last.upper()))
    blur = eta._replace(radius=resting).image(local.fibres)
    return Crossing(after, max_norm(sums), max_norm(states), reach, step, blur)
