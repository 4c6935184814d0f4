"""The slow manifold and the flow on it, order by order, from the invariance equation.

With eps w' = H(x, z, eps), the manifold z = sum eps^k phi_k(x) and the flow x' = sum eps^k X_k(x)
satisfy eps X = H_x and eps D phi X = H_z. At the power k + 1 these are linear in phi_(k+1). For
k = 0, solving them is the projection of the slow field along the fast fibres.
"""

import sympy as sp

from multiscale.model.calculus import along, taylor
from multiscale.model.nodes import TIME
from multiscale.model.scales import Field
from multiscale.reduction.workspace import Workspace


def expand(
    space: Workspace, field: Field, eps: sp.Symbol, manifold: Field, roots: Field, order: int
) -> tuple[Field, Field]:
    """The fast states on the slow manifold, and the derivatives of the slow ones."""
    slow = [state for state in field if state not in manifold]
    phis, flows = [manifold], list[Field]()
    for k in range(order + 1):
        unknown = {z: space.new(f"{z}_{k + 1}", z in space.per_cell) for z in manifold}
        series = _series([*phis, unknown], eps)
        terms = {w: taylor(h.xreplace(series), eps, k + 1)[-1] for w, h in field.items()}
        flow = {x: terms[x] for x in slow}
        if k < order or any(rate.has(*unknown.values()) for rate in flow.values()):
            # What is left of the fast states' rates must be the rate of phi_0 along this flow.
            rates = {
                z: terms[z]
                - sum(space.derivative(phis[i][z], flows[k - i], k - i) for i in range(1, k + 1))
                for z in manifold
            }
            motion = flow | {TIME: sp.Integer(k == 0)}
            motion |= {manifold[z]: rates[z] for z in roots}
            residuals = {
                unknown[z]: along(roots[z], motion) if z in roots else rates[z] - along(phi, motion)
                for z, phi in manifold.items()
            }
            solution = space.solve_linear(residuals)
            phis.append({z: solution[u] for z, u in unknown.items()})
            flow = {x: rate.xreplace(solution) for x, rate in flow.items()}
        if order == 0:
            return manifold, {x: space.tidy(rate) for x, rate in flow.items()}
        flows.append({x: space.named(rate, f"d{x}_{k}") for x, rate in flow.items()})
    return _series(phis[: order + 1], eps), _series(flows, eps)


def _series(terms: list[Field], eps: sp.Symbol) -> Field:
    return {w: sp.Add(*(eps**k * term[w] for k, term in enumerate(terms))) for w in terms[0]}
