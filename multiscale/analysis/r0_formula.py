"""R0 in closed form, where it has a short one."""

from functools import partial

import numpy as np
import sympy as sp

from multiscale.model import nodes
from multiscale.model.budget import Budget, attempt
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model, cell_symbols
from multiscale.model.rational import RationalFunctions
from multiscale.model.scales import Field
from multiscale.reduction.elimination import SOLVE_STEPS, eliminate
from multiscale.reduction.simplify import TIDY_STEPS, split_totals, tidy
from multiscale.reduction.substitution import Substitution

# The relative gap within which a formula gives the spectral radius, which is found to rounding.
_AGREEMENT = 1e-8

# The budget for the next-generation matrix, which takes a solve for each of its columns.
_MATRIX_STEPS = 2 * SOLVE_STEPS


def r0_formula(
    model: Model, field: Field, new: Field, moves: Field, evaluate: Evaluator, value: float
) -> sp.Expr | None:
    """A formula that gives `value`, or None if there is none within the budget."""
    return attempt(lambda: _formula(model, field, new, moves, evaluate, value))


def _formula(
    model: Model, field: Field, new: Field, moves: Field, evaluate: Evaluator, value: float
) -> sp.Expr | None:
    """The trace if the matrix has rank one, or the larger root of a quadratic for rank two."""

    def is_radius(candidate: sp.Expr) -> bool:
        number = evaluate(candidate)
        return np.ndim(number) == 0 and bool(np.isclose(number, value, rtol=_AGREEMENT, atol=0))

    budget = Budget(_MATRIX_STEPS)
    matrix = _generation_matrix(model, new, moves, evaluate, budget)
    indices = range(len(matrix))
    trace = sp.Add(*(matrix[i][i] for i in indices))
    if is_radius(trace):
        budget.spend_on(trace)
        formula = trace.xreplace(_solved_rest(model, field, new, evaluate))
    else:
        budget.spend_on(*(entry for column in matrix for entry in column))
        pairs = sp.Add(*(matrix[i][j] * matrix[j][i] for i in indices for j in indices))
        discriminant = 2 * pairs - trace**2
        if not is_radius((trace + sp.sqrt(discriminant)) / 2):
            return None
        rest = _solved_rest(model, field, new, evaluate)
        algebra = RationalFunctions(budget)
        root = sp.sqrt(algebra.expression(algebra.read(discriminant.xreplace(rest))))
        formula = (trace.xreplace(rest) + _without_idle_abs(root, evaluate)) / 2
    return tidy(formula, lambda e: np.mean(evaluate(e)), Budget(TIDY_STEPS))


def _without_idle_abs(expr: sp.Expr, evaluate: Evaluator) -> sp.Expr:
    """The root of a square is |a|, which is plain a for a positive rate or a sum of such."""
    idle = {
        part: part.args[0]
        for part in expr.atoms(sp.Abs)
        if all(np.all(evaluate(term) > 0) for term in sp.Add.make_args(part.args[0]))
    }
    return expr.xreplace(idle)


def _generation_matrix(
    model: Model, new: Field, moves: Field, evaluate: Evaluator, budget: Budget
) -> list[list[sp.Expr]]:
    """Infection acts through a few states or sums, and their small matrix has the same radius."""
    zero = dict.fromkeys(new, sp.S.Zero)
    # No name of a model has a space.
    unknown = {x: nodes.symbol(f"small {x}") for x in new}
    per_cell = {*cell_symbols(model), *(u for x, u in unknown.items() if x in cell_symbols(model))}

    def linearised(rates: Field) -> Field:
        slopes = {unknown[x]: along(rate, unknown).xreplace(zero) for x, rate in rates.items()}
        return {u: split_totals(slope, per_cell) for u, slope in slopes.items()}

    f = linearised(new)
    v = linearised(moves)
    sums = {c for e in f.values() for c in e.atoms(nodes.Coupling) if c.has(*f)}
    outside_sums = [e.xreplace(dict.fromkeys(sums, sp.S.Zero)) for e in f.values()]
    states = {x for e in outside_sums for x in e.free_symbols if x in f}
    inputs = list(sp.ordered(sums | states))

    columns = []
    for source in inputs:
        budget.spend_on(*f.values(), *v.values())
        unit = {part: sp.Integer(part == source) for part in inputs}
        born = eliminate({x: v[x] + f[x].xreplace(unit) for x in f}, per_cell, evaluate, budget)
        columns.append([split_totals(part.xreplace(born), per_cell) for part in inputs])
    return columns


def _solved_rest(model: Model, field: Field, infected: Field, evaluate: Evaluator) -> Field:
    """The uninfected states that the parameters alone fix. The others stay in the formula."""
    zero = dict.fromkeys(infected, sp.S.Zero)
    rates = {x: e.xreplace(zero) for x, e in field.items() if x not in zero}
    rates = {x: e for x, e in rates.items() if e != 0 and not e.has(nodes.Node)}
    scales = {x.name: float(np.max(np.abs(evaluate(x)))) or 1.0 for x in rates}
    finder = Substitution(evaluate, scales, cell_symbols(model))
    solved, left = attempt(lambda: finder.one_by_one(rates)) or ({}, {})
    for x, equation in list(left.items()):
        alone = (equation.free_symbols & rates.keys()) == {x}
        if alone and (root := attempt(partial(finder.last_root, {x: equation}))):
            solved = {y: formula.xreplace(root) for y, formula in solved.items()} | root
            del left[x]
    return {x: formula for x, formula in solved.items() if not formula.free_symbols & left.keys()}
