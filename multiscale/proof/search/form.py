"""Coordinates, and factors N and g of the fast terms, for "The setting" in docs/proof.md."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from multiscale.analysis.comparison import Comparison
from multiscale.analysis.ladder import automatic_eps
from multiscale.errors import MultiscaleError
from multiscale.model.budget import Budget, attempt
from multiscale.model.nodes import ELAPSED, symbol
from multiscale.model.rational import RationalFunctions
from multiscale.model.sizes import writer
from multiscale.proof.core.equations import Form, Problem
from multiscale.proof.core.formulas import OutOfScope
from multiscale.reduction.reduce import ReducedModel, findings_of
from multiscale.solvers.arithmetic.state import magnitude

# About two seconds of algebra.
_ALGEBRA_STEPS = 2_000_000
# Sizes are needed to a factor of two or so.
_SIZE_SAMPLES, _SIZE_RTOL = 200, 1e-4

Factors = tuple[sp.Matrix, sp.Matrix]


def proposed_form(problem: Problem, reduced: ReducedModel) -> Form:
    """The coordinates are scaled to sizes near 1, so the model's units do not matter."""
    sizes = _sizes(reduced)
    units = {w: _power_of_two(sizes.get(w.name, 0.0)) for w in problem.states}
    units[ELAPSED] = _power_of_two(float(problem.horizon))
    fast = [symbol(name) for name in reduced.fast]
    coordinates = _coordinates(problem, fast, units)

    algebra = RationalFunctions(Budget(_ALGEBRA_STEPS))
    factors = attempt(lambda: next(_factors(problem, reduced, fast, algebra), None))
    if factors is None:
        raise OutOfScope(
            "its layer conserves a quantity that is not a linear sum of states, and its fast "
            "terms could not be factored by a formula for the manifold"
        )
    directions, constraints = factors
    scale = sp.diag(*(units[z] for z in fast))
    return Form(coordinates, directions * scale, scale.inv() * constraints)


def _sizes(reduced: ReducedModel) -> dict[str, float]:
    """Of each state in the limit. One that is 0 there has a size only at some eps above 0."""
    comparison = Comparison(reduced)
    sizes = comparison.sizes_in_the_limit()
    end = comparison.end if reduced.valid_until is None else reduced.valid_until - reduced.begin
    times = np.linspace(0, end, _SIZE_SAMPLES)
    with suppress(MultiscaleError):
        path = comparison.solve(comparison.full, automatic_eps(comparison)[0], times, _SIZE_RTOL)
        sizes = {name: max(sizes[name], magnitude(path.states[name])) for name in path.states}
    return sizes


def _power_of_two(size: float) -> sp.Rational:
    """It scales a ball without rounding."""
    return sp.Integer(2) ** (round(math.log2(size)) if 0 < size < math.inf else 0)


def _coordinates(
    problem: Problem, fast: Sequence[sp.Symbol], units: Mapping[sp.Symbol, sp.Rational]
) -> sp.Matrix:
    """The slow sums, and then as many states as are needed. Each row has a size near 1.

    A state that is left out is a difference of coordinates, so it should be slow and large.
    """
    variables = problem.variables
    rows = []
    for weights in problem.sums.tolist():
        size = max(abs(weight) * units[w] for weight, w in zip(weights, variables, strict=True))
        rows.append([weight / _power_of_two(float(size)) for weight in weights])
    for kept in sorted(variables, key=lambda w: (w not in fast, units[w])):
        row = [1 / units[w] if w == kept else 0 for w in variables]
        if sp.Matrix([*rows, row]).rank() > len(rows):
            rows.append(row)
    return sp.Matrix(rows)


def _factors(
    problem: Problem, reduced: ReducedModel, fast: list[sp.Symbol], algebra: RationalFunctions
) -> Iterator[Factors]:
    """Each N and g that can be found, the simplest first. g has a row for each fast state."""
    field, variables = problem.layer_field, problem.variables
    own_rates = sp.Matrix([field[variables.index(z)] for z in fast])

    def cancelled(expr: sp.Expr) -> sp.Expr:
        return algebra.expression(algebra.read(expr))

    def candidates() -> Iterator[Factors]:
        # With enough slow sums, every fast term is a constant combination of the fast states' own.
        kept = [[int(w == x) for w in variables] for x in (ELAPSED, *fast) if x in variables]
        square = sp.Matrix([*problem.sums.tolist(), *kept])
        if square.is_square and square.det() != 0:
            yield square.inv()[:, -len(fast) :], own_rates

        if formulas := _manifold(problem, reduced, fast):
            # Hadamard's lemma: put the fast states on the manifold one by one.
            columns, before = [], field
            for z, formula in formulas.items():
                after = before.xreplace({z: formula})
                columns.append(((before - after) / (z - formula)).applyfunc(cancelled))
                before = after
            yield sp.Matrix.hstack(*columns), sp.Matrix([z - h for z, h in formulas.items()])

        if len(fast) == 1:
            yield (field / own_rates[0]).applyfunc(cancelled), own_rates

    for directions, constraints in candidates():
        if all(cancelled(rest) == 0 for rest in field - directions * constraints):
            yield directions, constraints


def _manifold(
    problem: Problem, reduced: ReducedModel, fast: list[sp.Symbol]
) -> dict[sp.Symbol, sp.Expr]:
    """Each fast state as a formula in the slow ones. Empty unless all have one."""
    known: dict[sp.Expr, sp.Expr] = {}
    written = writer(known)
    for name, expr in findings_of(reduced).stages[0].reduced.definitions.items():
        known[symbol(name)] = written(expr)
    formulas = {z: problem.written(known.get(z, z)) for z in fast}
    slow = set(problem.variables) - set(fast)
    return formulas if all(h.free_symbols <= slow for h in formulas.values()) else {}
