"""R0 in closed form, where it has a short one."""

import numpy as np
import sympy as sp

from multiscale.model import nodes
from multiscale.model.calculus import along
from multiscale.model.deadline import within
from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model
from multiscale.model.scales import Field
from multiscale.reduction.elimination import eliminate
from multiscale.reduction.simplify import split_totals, tidy


def r0_formula(
    model: Model, field: Field, new: Field, moves: Field, evaluate: Evaluator, value: float
) -> sp.Expr | None:
    return within(5.0, lambda: _formula(model, field, new, moves, evaluate, value))


def _formula(
    model: Model, field: Field, new: Field, moves: Field, evaluate: Evaluator, value: float
) -> sp.Expr | None:
    """Infection acts through one or two sums, and their small matrix has the same radius."""
    zero, unknown = dict.fromkeys(new, sp.S.Zero), {x: sp.Dummy(x.name, real=True) for x in new}
    per_cell = {*model._per_cell, *(d for x, d in unknown.items() if x in model._per_cell)}
    f, v = (
        {
            unknown[x]: split_totals(along(e, unknown).xreplace(zero), per_cell)
            for x, e in rates.items()
        }
        for rates in (new, moves)
    )
    inputs = {c for e in f.values() for c in e.atoms(nodes.Coupling) if c.has(*f)}
    inputs |= {x for e in f.values() for x in f if e.xreplace(dict.fromkeys(inputs, 0)).has(x)}
    inputs_in_order, columns = list(sp.ordered(inputs)), []
    for source in inputs_in_order:
        unit = {part: sp.Integer(part == source) for part in inputs}
        born = eliminate({x: v[x] + f[x].xreplace(unit) for x in f}, per_cell, evaluate)
        columns.append([split_totals(part.xreplace(born), per_cell) for part in inputs_in_order])
    matrix = sp.Matrix(columns)
    trace, pairs = matrix.trace(), (matrix * matrix).trace()
    root = sp.sqrt(sp.factor(2 * pairs - trace**2))
    for candidate in (trace, (trace + root) / 2):
        if np.ndim(found := evaluate(candidate)) == 0 and np.isclose(
            found, value, rtol=1e-8, atol=0
        ):
            at_rest = candidate.xreplace(_solved_rest(field, zero, evaluate))
            return tidy(at_rest, lambda e: np.mean(evaluate(e)))
    return None


def _solved_rest(field: Field, zero: Field, evaluate: Evaluator) -> Field:
    """The uninfected states that the parameters alone fix."""
    rates = {x: e.xreplace(zero) for x, e in field.items() if x not in zero}
    rates = {x: e for x, e in rates.items() if e != 0 and not e.has(nodes.Node)}
    for solution in sp.solve(list(rates.values()), list(rates), dict=True) if rates else ():
        if all(
            np.allclose(evaluate(e), evaluate(x), rtol=1e-7, atol=0) for x, e in solution.items()
        ):
            return dict(solution)
    return {}
