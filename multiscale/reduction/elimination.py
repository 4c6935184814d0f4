"""Linear equations in closed form: one cell in terms of the totals, and then the totals.

That is elimination by the Schur complement, so its cost does not grow with the cells.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from multiscale.model import nodes
from multiscale.model.budget import Budget, GaveUp
from multiscale.model.calculus import along
from multiscale.model.rational import RationalFunctions
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.reduction.echelon import rarest_column, solved_rows
from multiscale.reduction.simplify import split_totals

# The budget for one system of equations: about a second.
SOLVE_STEPS = 1_000_000

# With more nodes than this in an entry of the inverse, a numerical solve is cheaper and clearer.
_MAX_ENTRY = 1500

# So it is if the solution has over this many nodes, and over so many times those of its equations.
_MAX_SOLUTION = 20_000
MAX_GROWTH = 2


def _inverse(residuals: Field, budget: Budget) -> list[dict[int, sp.Expr]]:
    """The sparse rows of the inverse of the Jacobian A, from solving A x - y = 0 for x."""
    algebra = RationalFunctions(budget)
    position = {unknown: j for j, unknown in enumerate(residuals)}
    size = len(position)

    # The columns are those of x, and then those of y.
    rows = []
    for i, residual in enumerate(residuals.values()):
        present = sorted(residual.free_symbols & position.keys(), key=position.__getitem__)
        row = {position[u]: algebra.read(along(residual, {u: 1})) for u in present}
        rows.append(row | {size + i: algebra.read(sp.S.NegativeOne)})

    def among_unknowns(columns: Iterable[int], rows_with: Mapping[int, set[int]]) -> int:
        unknowns = [column for column in columns if column < size]
        if not unknowns:
            raise GaveUp
        return rarest_column(unknowns, rows_with)

    solved = solved_rows(rows, among_unknowns)
    return [
        {column - size: algebra.expression(entry) for column, entry in solved[i].items()}
        for i in range(size)
    ]


def _solve(residuals: Field, value: Callable[[sp.Expr], Any], budget: Budget) -> Field:
    """x = -A^-1 b for the residuals A x + b.

    b may be long, so it is kept out of the algebra, which sees A alone.
    """
    inverse = _inverse(residuals, budget)
    for entry in (entry for row in inverse for entry in row.values()):
        if tree_size(entry) > _MAX_ENTRY or not np.isfinite(value(entry)).all():
            raise GaveUp

    zero = dict.fromkeys(residuals, sp.S.Zero)
    b = [residual.xreplace(zero) for residual in residuals.values()]
    products = [(entry, b[j]) for row in inverse for j, entry in row.items() if b[j] != 0]
    solution_size = sum(tree_size(entry) + tree_size(term) for entry, term in products)
    equations_size = sum(map(tree_size, residuals.values()))
    if solution_size > max(_MAX_SOLUTION, MAX_GROWTH * equations_size):
        raise GaveUp

    return {
        unknown: -sp.Add(*(entry * b[j] for j, entry in row.items()))
        for unknown, row in zip(residuals, inverse, strict=True)
    }


def eliminate(
    residuals: Field,
    per_cell: Collection[sp.Symbol],
    value: Callable[[sp.Expr], Any],
    budget: Budget,
) -> Field:
    """Solve for the keys of `residuals`. Raises GaveUp if there is no closed form within `budget`.

    `value` evaluates an expression at a point where the solution must be finite.
    """
    unknowns = set(residuals)
    totals: Field = {}

    def open_up(coupling: nodes.Coupling) -> sp.Expr:
        """A sum over cells as a linear form in shared unknowns, among them new ones for totals."""
        if not coupling.free_symbols & unknowns:
            return coupling
        if not isinstance(coupling, nodes.Total):
            raise GaveUp
        result = nodes.Total(coupling.operand.xreplace(dict.fromkeys(unknowns, sp.S.Zero)))
        for unknown in sp.ordered(coupling.free_symbols & unknowns):
            weight = along(coupling.operand, {unknown: 1})
            if unknown not in per_cell:
                result += unknown * nodes.Total(weight)
                continue
            # No name of a model has a space. A Dummy would sort by how many came before it.
            name = nodes.symbol(f"total {len(totals)}")
            total = totals.setdefault(nodes.Total(weight * unknown), name)
            unknowns.add(total)
            result += total
        return result

    def opened_up(residual: sp.Expr) -> sp.Expr:
        if not residual.has(nodes.Coupling):
            return residual
        split = split_totals(residual, per_cell)
        return split.replace(lambda e: isinstance(e, nodes.Coupling), open_up)

    opened = {unknown: opened_up(residual) for unknown, residual in residuals.items()}
    in_a_cell = {u: residual for u, residual in opened.items() if u in per_cell}
    cells = _solve(in_a_cell, value, budget)

    # The shared equations are closed by the definition of each total.
    closure = {u: residual for u, residual in opened.items() if u not in per_cell}
    for total, name in totals.items():
        closure[name] = name - split_totals(total.xreplace(cells), per_cell)
    couplings = (c for residual in closure.values() for c in residual.atoms(nodes.Coupling))
    if any(coupling.free_symbols & unknowns for coupling in couplings):
        raise GaveUp
    shared = _solve(closure, value, budget)
    return shared | {unknown: expr.xreplace(shared) for unknown, expr in cells.items()}
