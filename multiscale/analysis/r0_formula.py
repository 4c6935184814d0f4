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
        # `pairs` is the trace of the square. With the two eigenvalues a and b, this is (a - b)^2.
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
    """Infection acts through a few states or sums, and their small matrix has the same radius.

    Those are its inputs. A column has what one unit of an input makes of each input in the next
    generation. This is the next-generation matrix with a small domain (Diekmann, Heesterbeek and
    Roberts, J. R. Soc. Interface 7, 2010).
    """
    nobody = dict.fromkeys(new, sp.S.Zero)
    # The infected, to first order. No name of a model has a space.
    small = {state: nodes.symbol(f"small {state}") for state in new}
    unknowns = set(small.values())
    per_cell = set(cell_symbols(model))
    per_cell |= {unknown for state, unknown in small.items() if state in per_cell}

    def linearised(rates: Field) -> Field:
        return {
            small[state]: split_totals(along(rate, small).xreplace(nobody), per_cell)
            for state, rate in rates.items()
        }

    # F x and -V x.
    births = linearised(new)
    transitions = linearised(moves)

    couplings = {c for rate in births.values() for c in rate.atoms(nodes.Coupling)}
    sums = {coupling for coupling in couplings if coupling.has(*unknowns)}
    outside_sums = [rate.xreplace(dict.fromkeys(sums, sp.S.Zero)) for rate in births.values()]
    states = {state for rate in outside_sums for state in rate.free_symbols & unknowns}
    inputs = list(sp.ordered(sums | states))

    columns = []
    for source in inputs:
        budget.spend_on(*births.values(), *transitions.values())
        unit = {part: sp.Integer(part == source) for part in inputs}
        balance = {x: transitions[x] + births[x].xreplace(unit) for x in births}
        born = eliminate(balance, per_cell, evaluate, budget)
        columns.append([split_totals(part.xreplace(born), per_cell) for part in inputs])
    return columns


def _solved_rest(model: Model, field: Field, infected: Field, evaluate: Evaluator) -> Field:
    """The uninfected states that the parameters alone fix. The others stay in the formula."""
    nobody = dict.fromkeys(infected, sp.S.Zero)
    rates = Field()
    for state, rate in field.items():
        rate = rate.xreplace(nobody)
        if state not in infected and rate != 0 and not rate.has(nodes.Node):
            rates[state] = rate

    scales = {state.name: float(np.max(np.abs(evaluate(state)))) or 1.0 for state in rates}
    finder = Substitution(evaluate, scales, cell_symbols(model))
    solved, left = attempt(lambda: finder.one_by_one(rates)) or ({}, {})

    # An equation that is left with one unknown may be a quadratic, as logistic growth is.
    for state, equation in list(left.items()):
        if equation.free_symbols & rates.keys() != {state}:
            continue
        root = attempt(partial(finder.last_root, {state: equation}))
        if root:
            solved = {other: formula.xreplace(root) for other, formula in solved.items()} | root
            del left[state]
    return {x: formula for x, formula in solved.items() if formula.free_symbols.isdisjoint(left)}
