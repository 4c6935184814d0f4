"""The slow manifold and the flow on it, order by order, from the invariance equation.

With eps^m w' = H(x, z, eps), the manifold z = sum eps^k phi_k(x) and the flow
eps^(m - 1) x' = sum eps^k X_k(x) satisfy eps X = H_x and eps D phi X = H_z. At the power k + 1
these are linear in phi_(k+1). For k = 0, solving them is the projection of the slow field along the
fast fibres. Mostly m is 1. If it is more, the first terms of the flow may be a further fast scale.
"""

from typing import NamedTuple

import sympy as sp

from multiscale.model.calculus import along, taylor
from multiscale.model.nodes import TIME
from multiscale.model.scales import Field
from multiscale.reduction.workspace import Workspace


class Expansion(NamedTuple):
    """The terms phi_k of the `manifold`, and X_k of the `flow`."""

    manifold: list[Field]
    flow: list[Field]


def expand(
    space: Workspace, field: Field, eps: sp.Symbol, manifold: Field, roots: Field, terms: int
) -> Expansion:
    """The flow up to the order of the Workspace, and the manifold up to phi_terms at least.

    `field` is H, and `manifold` is phi_0. `roots` has the equation of each fast state that has no
    formula.
    """
    slow = [state for state in field if state not in manifold]
    phis = [manifold]
    flows: list[Field] = []
    for k in range(max(space.order + 1, terms)):
        unknown = {
            z: space.new(
                f"{z}_{k + 1}",
                z in space.per_cell,
                f"the factor of {_power(eps, k + 1)} in {z} on the slow manifold",
            )
            for z in manifold
        }
        # The coefficient of eps^(k + 1) in H on the manifold, which is linear in the unknowns.
        series = as_series([*phis, unknown], eps)
        rates = {w: taylor(h.xreplace(series), eps, k + 1)[-1] for w, h in field.items()}
        flow = {x: rates[x] for x in slow}

        # In standard form the flow does not read phi_(k+1), so the last solve can be spared.
        is_needed = k < max(space.order, terms)
        if is_needed or any(rate.has(*unknown.values()) for rate in flow.values()):
            solution = space.solve_linear(_residuals(space, rates, phis, flows, roots, unknown))
            phis.append({z: solution[u] for z, u in unknown.items()})
            flow = {x: rate.xreplace(solution) for x, rate in flow.items()}

        if not space.order:
            flows.append({x: space.tidy(rate) for x, rate in flow.items()})
            continue
        power = _power(eps, k + 1 - space.depth)
        meaning = "the leading term of" if power == "1" else f"the factor of {power} in"
        flows.append({x: space.named(e, f"d{x}_{k}", f"{meaning} {x}'") for x, e in flow.items()})
    return Expansion(phis, flows[: space.order + 1])


def _residuals(
    space: Workspace,
    rates: Field,
    phis: list[Field],
    flows: list[Field],
    roots: Field,
    unknown: Field,
) -> Field:
    """The invariance equation at the power k + 1, for phi_(k+1).

    It reads H_z = D phi_0 X_k + the sum over i from 1 to k of D phi_i X_(k-i).
    """
    k = len(flows)
    manifold = phis[0]
    left = {}
    for z in manifold:
        known = (space.derivative(phis[i][z], flows[k - i], k - i) for i in range(1, k + 1))
        left[z] = rates[z] - sum(known)

    # What is left must be the rate of phi_0 along X_k.
    motion = {x: rate for x, rate in rates.items() if x not in manifold}
    motion[TIME] = space.rate_of_time(k)
    motion |= {manifold[z]: left[z] for z in roots}
    residuals = Field()
    for z, phi in manifold.items():
        if z in roots:
            # With no formula to differentiate, that rate must keep the root's equation at zero.
            residuals[unknown[z]] = along(roots[z], motion)
        else:
            residuals[unknown[z]] = left[z] - along(phi, motion)
    return residuals


def _power(eps: sp.Symbol, exponent: int) -> str:
    return str(eps**exponent).replace("**", "^")


def as_series(terms: list[Field], eps: sp.Symbol, first: int = 0) -> Field:
    """For each state, its terms summed with rising powers of eps, from the power `first`."""
    powers = [eps**k for k in range(first, first + len(terms))]
    return {
        w: sp.Add(*(p * term[w] for p, term in zip(powers, terms, strict=True))) for w in terms[0]
    }
