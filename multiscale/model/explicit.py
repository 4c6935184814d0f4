"""Constraints that are linear in an algebraic state, solved for it."""

import sympy as sp

from multiscale.model import nodes
from multiscale.model.calculus import along
from multiscale.model.scales import Field
from multiscale.model.sizes import written_out


def explicit(residuals: Field) -> tuple[Field, Field]:
    """Formulas for the unknowns in which their residual is linear, and the residuals left."""
    formulas = Field()
    left = dict(residuals)
    for unknown in residuals:
        residual = left[unknown]
        slope = along(residual, {unknown: 1})
        # A slope does not show a jump, and a coupling cannot be divided by.
        tests = (choice.args[0] for choice in residual.atoms(nodes.Where))
        parts = (slope, *residual.atoms(nodes.Switch, nodes.Coupling), *tests)
        if slope == 0 or any(part.has(unknown) for part in parts):
            continue

        formulas[unknown] = -residual.xreplace({unknown: sp.S.Zero}) / slope
        del left[unknown]
        left = {z: written_out(e, {unknown: formulas[unknown]}) for z, e in left.items()}
    return formulas, left
