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
    field, sums, replaced = dict(field), Field(), Field()
    for invariant in (i for i in invariants if len(i.weights) > 1):
        state, total = list(invariant.weights)[-1], invariant.expression
        new = space.total(invariant, state.name)
        field[new] = total.xreplace(field)
        sums[new], replaced[state] = total, new - (total - state)
    return {w: e.xreplace(replaced) for w, e in field.items() if w not in replaced}, sums, replaced


def projected_field(space: Workspace, field: Field, eps: sp.Symbol, rank: int) -> Field:
    """P h1 for every state, with no choice of coordinates.

    On the manifold the characteristic polynomial of J = Dh0 is s^m q(s), and P = q(J)/q(0). The
    Faddeev-LeVerrier recursion gives the coefficients of q and the matrix q(J) together.
    """
    h0, h1 = map(sp.Matrix, zip(*(taylor(rate, eps, 1) for rate in field.values()), strict=True))
    slopes = sp.Matrix([[along(rate, {w: 1}) for w in field] for rate in h0])
    drift = h0.applyfunc(lambda rate: along(rate, {TIME: 1}))
    matrix = sp.eye(len(field))
    for k in range(1, rank + 1):
        previous, product = (
            matrix,
            (slopes * matrix).applyfunc(lambda e: space.named(e, "J", _ENTRY)),
        )
        coefficient = space.named(-product.trace() / k, "q", _COEFFICIENT)
        matrix = product + coefficient * sp.eye(len(field))
    rates = (matrix * h1 + previous * drift) / coefficient
    return {w: space.tidy(rate) for w, rate in zip(field, rates, strict=True)}
