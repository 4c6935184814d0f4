"""Formulas for those algebraic states that can be computed one after another from the rest.

This is tearing, as compilers of differential-algebraic models do it, with a greedy choice.
"""

import numpy as np
import sympy as sp

from multiscale.model import scales
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.explicit import explicit
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.reduction.conservation import without_states
from multiscale.solvers.start import start_of

# With all formulas written out, no formula or constraint may have more nodes than this.
_LONGEST = 2000


def torn(model: Model) -> Model:
    """A constraint that is linear in its state becomes a definition, unless that closes a loop."""
    if not model.constraints:
        return model
    written = scales.inlined_definitions(model)
    residuals = {symbol(name): expr.xreplace(written) for name, expr in model.constraints.items()}
    evaluate = Evaluator(model, constants(model) | start_of(model) | {"t": np.float64(0)})

    formulas = Field()
    for z in sorted(residuals, key=lambda z: tree_size(residuals[z])):
        solved, _ = explicit({z: residuals[z]})
        formula = solved.get(z)
        if formula is None or _written_out(formula, formulas).has(z):
            continue
        with np.errstate(all="ignore"):
            if not np.isfinite(evaluate(formula)):
                continue

        wider = formulas | {z: sp.signsimp(formula)}
        expressions = (residuals | wider).values()
        if all(tree_size(_written_out(expr, wider)) <= _LONGEST for expr in expressions):
            formulas = wider
    left = {symbol(n): e for n, e in model.constraints.items() if symbol(n) not in formulas}
    return without_states(model, formulas, model.outputs, constraints=left)


def _written_out(expr: sp.Expr, formulas: Field) -> sp.Expr:
    while not expr.free_symbols.isdisjoint(formulas):
        expr = expr.xreplace(formulas)
    return expr
