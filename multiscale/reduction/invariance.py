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
    """The flow up to the order of the Workspace, and the manifold up to phi_terms at least."""
    slow = [state for state in field if state not in manifold]
    phis, flows = [manifold], list[Field]()
    for k in range(max(space.order + 1, terms)):
        unknown = {
            z: space.new(
                f"{z}_{k + 1}",
                z in space.per_cell,
                f"the factor of {_power(eps, k + 1)} in {z} on the slow manifold",
            )
            for z in manifold
        }
        series = as_series([*phis, unknown], eps)
        rates = {w: taylor(h.xreplace(series), eps, k + 1)[-1] for w, h in field.items()}
        flow = {x: rates[x] for x in slow}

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
    """What is left of the fast states' rates must be the rate of phi_0 along the newest flow."""
    k, manifold = len(flows), phis[0]
    left = {
        z: rates[z]
        - sum(space.derivative(phis[i][z], flows[k - i], k - i) for i in range(1, k + 1))
        for z in manifold
    }
    motion = {x: rate for x, rate in rates.items() if x not in manifold}
    motion[TIME] = space.rate_of_time(k)
    motion |= {manifold[z]: left[z] for z in roots}
    return {
        unknown[z]: along(roots[z], motion) if z in roots else left[z] - along(phi, motion)
        for z, phi in manifold.items()
    }


def _power(eps: sp.Symbol, exponent: int) -> str:
    return str(eps**exponent).replace("**", "^")


def as_series(terms: list[Field], eps: sp.Symbol, first: int = 0) -> Field:
    """`first` is the power of eps that the first term has."""
    powers = [eps**k for k in range(first, first + len(terms))]
    return {
        w: sp.Add(*(p * term[w] for p, term in zip(powers, terms, strict=True))) for w in terms[0]
    }
