"""What a rewriting hands to the engine."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

from multiscale.model import scales
from multiscale.model.model import Model
from multiscale.solvers.numeric.form import NumericalForm, Values


@dataclass(frozen=True)
class Rewritten:
    """A model, and what the algebra could not see in it.

    Attributes
    ----------
    manifold : mapping
        For some states, a simpler equation than their fast terms, which holds on the manifold.
    identities : mapping
        The values of some sums over the cells, on which a conservation law rests.
    """

    model: Model
    manifold: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    identities: Mapping[sp.Expr, sp.Expr] = field(default_factory=dict)

    def then(self, later: "Rewritten") -> "Rewritten":
        manifold = {**self.manifold, **later.manifold}
        return Rewritten(later.model, manifold, {**self.identities, **later.identities})


def restoring_rate(model: Model, point: Values) -> sp.Rational:
    """A rate in fast time for a mode that a rewriting adds. It is never excited, so any would do.

    This one is a round number above the layer's own, so that it is not reported as the slowest.
    """
    fastest = NumericalForm(scales.layer_problem(model)).fastest_rate(point) or 1.0
    return sp.Rational(f"{2 * fastest:.0e}")
