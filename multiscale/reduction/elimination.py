"""Linear equations in closed form: one cell in terms of the totals, and then the totals."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

from multiscale.model import nodes
from multiscale.model.calculus import along
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.reduction.simplify import split_totals

_MAX_ENTRY = 1500


def over_field(rows: list[list[sp.Expr]]) -> tuple[DomainMatrix, Field]:
    """A matrix of rational functions, and what the symbols that hide other functions stand for."""
    opaque = {
        part
        for row in rows
        for entry in row
        for part in entry.atoms(sp.Function, sp.Pow, sp.NumberSymbol)
        if not (part.is_Pow and part.exp.is_Integer)
    }
    hidden = {part: sp.Dummy() for part in sp.ordered(opaque)}
    matrix = sp.Matrix(rows).xreplace(hidden)
    symbols = list(sp.ordered(matrix.free_symbols))
    field = sp.ZZ.frac_field(*symbols) if symbols else sp.QQ
    entries = [[field.from_sympy(entry) for entry in row] for row in matrix.tolist()]
    return DomainMatrix(entries, matrix.shape, field), {d: part for part, d in hidden.items()}


def _solve(residuals: Field, value: Callable[[sp.Expr], Any]) -> Field:
    if not residuals:
        return {}
    rows = [[along(r, {u: 1}) for u in residuals] for r in residuals.values()]
    matrix, shown = over_field(rows)
    try:
        inverse = matrix.to_sparse().inv().to_Matrix().xreplace(shown)
    except DMNonInvertibleMatrixError:
        raise NotImplementedError from None
    if any(tree_size(e) > _MAX_ENTRY or not np.isfinite(value(e)).all() for e in inverse):
        raise NotImplementedError
    zero = dict.fromkeys(residuals, sp.S.Zero)
    known = [residual.xreplace(zero) for residual in residuals.values()]
    return {
        unknown: -sp.Add(*(a * b for a, b in zip(inverse.row(i), known, strict=True)))
        for i, unknown in enumerate(residuals)
    }


def eliminate(
    residuals: Field, per_cell: Collection[sp.Symbol], value: Callable[[sp.Expr], Any]
) -> Field:
    """Solve for the keys of `residuals`. Raises NotImplementedError if there is no closed form.

    `value` evaluates an expression at a point where the solution must be finite.
    """
    unknowns = set(residuals)
    totals: Field = {}

    def open_up(coupling: nodes.Coupling) -> sp.Expr:
        if not coupling.free_symbols & unknowns:
            return coupling
        if not isinstance(coupling, nodes.Total):
            raise NotImplementedError
        result = nodes.Total(coupling.operand.xreplace(dict.fromkeys(unknowns, sp.S.Zero)))
        for unknown in sp.ordered(coupling.free_symbols & unknowns):
            weight = along(coupling.operand, {unknown: 1})
            if unknown not in per_cell:
                result += unknown * nodes.Total(weight)
                continue
            total = totals.setdefault(nodes.Total(weight * unknown), sp.Dummy(real=True))
            unknowns.add(total)
            result += total
        return result

    opened = {
        unknown: split_totals(r, per_cell).replace(lambda e: isinstance(e, nodes.Coupling), open_up)
        for unknown, r in residuals.items()
    }
    cells = _solve({u: r for u, r in opened.items() if u in per_cell}, value)
    closure = {u: r for u, r in opened.items() if u not in per_cell}
    for total, name in totals.items():
        closure[name] = name - split_totals(total.xreplace(cells), per_cell)
    if any(c.free_symbols & unknowns for r in closure.values() for c in r.atoms(nodes.Coupling)):
        raise NotImplementedError
    shared = _solve(closure, value)
    return shared | {unknown: expr.xreplace(shared) for unknown, expr in cells.items()}
