"""Other coordinates on the manifold, for when it turns vertical over the states that were kept.

That can happen in non-standard form while the manifold still attracts, so it is no fold.
"""

from enum import Enum

import sympy as sp

from multiscale.model.calculus import along, taylor
from multiscale.model.nodes import TIME
from multiscale.model.scales import Field
from multiscale.reduction.invariants import Invariant
from multiscale.reduction.workspace import Workspace

_ENTRY = "an entry of a polynomial in the layer's Jacobian, for the projection on the manifold"
_COEFFICIENT = "a coefficient of the characteristic polynomial of the layer's Jacobian"


class Chart(Enum):
    """What the reduced model's differential states are."""

    STATES = "the states that are not fast"
    SUMS = "the sums that the layer leaves unchanged"
    AMBIENT = "all the states"


def in_sums(space: Workspace, field: Field, invariants: list[Invariant]) -> tuple[Field, ...]:
    """The field in standard form, its new states as sums, and the states that they replace."""
    field = dict(field)
    sums = Field()
    replaced = Field()
    for invariant in invariants:
        if len(invariant.weights) <= 1:
            continue
        state = invariant.last_state
        total = invariant.expression
        new = space.total(invariant, state.name)
        # The sum is linear, so its rate is the same sum of rates.
        field[new] = total.xreplace(field)
        sums[new] = total
        replaced[state] = new - (total - state)

    standard = {w: rate.xreplace(replaced) for w, rate in field.items() if w not in replaced}
    return standard, sums, replaced


def projected_field(space: Workspace, field: Field, eps: sp.Symbol, rank: int) -> Field:
    """P h1 for every state, with no choice of coordinates.

    P projects on the manifold along the fast fibres (Fenichel, J. Differential Equations 31, 1979).
    On the manifold the characteristic polynomial of J = Dh0 is s^m q(s), and P = q(J)/q(0). The
    Faddeev-LeVerrier recursion gives the coefficients of q and the matrix q(J) together.
    """
    series = [taylor(rate, eps, 1) for rate in field.values()]
    h0 = sp.Matrix([terms[0] for terms in series])
    h1 = sp.Matrix([terms[1] for terms in series])
    jacobian = sp.Matrix([[along(rate, {w: 1}) for w in field] for rate in h0])
    drift = h0.applyfunc(lambda rate: along(rate, {TIME: 1}))

    identity = sp.eye(len(field))
    matrix = identity
    for k in range(1, rank + 1):
        previous = matrix
        product = (jacobian * matrix).applyfunc(lambda entry: space.named(entry, "J", _ENTRY))
        coefficient = space.named(-product.trace() / k, "q", _COEFFICIENT)
        matrix = product + coefficient * identity

    # The second term keeps up with a manifold that moves in time.
    rates = (matrix * h1 + previous * drift) / coefficient
    return {w: space.tidy(rate) for w, rate in zip(field, rates, strict=True)}
