"""The unknowns of a reduction as they are found: named, differentiated and solved for.

A quantity that is short stays an expression. A long one becomes a definition, and one that has no
closed form becomes an algebraic state. Derivatives pass through both, so nothing swells.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from multiscale.model.budget import Budget, attempt
from multiscale.model.calculus import differential
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import TIME, symbol, varies_by_cell
from multiscale.model.printer import to_text
from multiscale.model.scales import Field, depth, fresh, names_of
from multiscale.reduction.elimination import SOLVE_STEPS, eliminate
from multiscale.reduction.invariants import Invariant
from multiscale.reduction.simplify import TIDY_STEPS, cost, split_totals, tidy

# The cost of the longest expression that still reads well inside another: about half a line.
LONGEST_INLINE = 45

# The expressions of each order share the steps of this many that are as hard as can be tidied.
_HARD_EXPRESSIONS = 3

# The linear systems of a reduction have much the same matrix, so after one fails, little is tried.
_RETRY_STEPS = SOLVE_STEPS // 10


def _without_content(product: sp.Expr) -> sp.Expr:
    """a*(2*x + 2*y)/2 as a*(x + y). Taylor coefficients are full of these."""
    factors: list[sp.Expr] = []
    for factor in product.args:
        factors += factor.primitive() if factor.is_Add else [factor]
    return sp.Mul(*factors)


def _rate_of(name: sp.Symbol, order: int) -> str:
    return f"the rate of {name} along term {order} of the slow flow"


class Workspace:
    """`point` is the end of the layer, whose numbers choose among roots and signs.

    Attributes
    ----------
    depth : int
        The power of 1/eps in the layer.
    order : int
        That of the last term of the flow, counted from the power 1 - depth.
    meanings : dict
        What each new name stands for.
    identities : mapping
        Values that `tidy` puts in.
    """

    def __init__(self, model: Model, point: Mapping[str, Any], order: int) -> None:
        self.depth = depth(model)
        self.order = order + self.depth - 1
        self.meanings: dict[str, str] = {}
        self.identities: Mapping[sp.Expr, sp.Expr] = {}
        self.per_cell = set(cell_symbols(model))
        self.definitions: Field = {}
        self.constraints: Field = {}
        self.evaluate = Evaluator(model, {**constants(model), **point, "t": np.float64(0)})
        self._taken = names_of(model)
        self._systems: dict[sp.Symbol, Field] = {}
        self._tangents: dict[tuple[sp.Symbol, int], sp.Expr] = {}
        self._tidying = Budget(_HARD_EXPRESSIONS * TIDY_STEPS * (order + 1))
        self._solve_steps = SOLVE_STEPS

    def new(self, name: str, per_cell: bool, meaning: str) -> sp.Symbol:
        """A symbol that the model does not have yet, named as near to `name` as can be."""
        name = fresh(name, self._taken)
        self.meanings[name] = meaning
        self._taken.add(name)
        if per_cell:
            self.per_cell.add(symbol(name))
        return symbol(name)

    def total(self, invariant: Invariant, stem: str) -> sp.Symbol:
        """A new state for a sum that the layer conserves."""
        total = invariant.expression
        new = self.new(f"{stem}_total", self.varies(total), to_text(total))
        self.evaluate.known[new] = self.evaluate(total)
        return new

    def rate_of_time(self, order: int) -> sp.Expr:
        """The term of this order in the flow of t itself."""
        return sp.Integer(order == self.depth - 1)

    def varies(self, expr: sp.Expr) -> bool:
        return varies_by_cell(expr, self.per_cell)

    def value(self, expr: sp.Expr) -> Any:
        """At the end of the layer. NaN if it takes a quantity that has no number yet."""
        try:
            return self.evaluate(expr)
        except KeyError:
            return np.nan

    def tidy(self, expr: sp.Expr) -> sp.Expr:
        """The shortest form that is found, with each factor positive at the end of the layer."""
        if self.per_cell:
            expr = split_totals(expr, self.per_cell).xreplace(self.identities)
        expr = expr.replace(lambda e: e.is_Mul, _without_content)
        return tidy(expr, lambda e: np.mean(self.value(e)), self._tidying.share(TIDY_STEPS))

    def named(self, expr: sp.Expr, name: str | sp.Symbol, meaning: str = "") -> sp.Expr:
        """`expr` tidied, or if it is long, a new definition that stands for it."""
        expr = self.tidy(expr)
        if cost(expr) <= LONGEST_INLINE:
            return expr
        new = self.new(name, False, meaning) if isinstance(name, str) else name
        if self.varies(expr):
            self.per_cell.add(new)
        else:
            self.per_cell.discard(new)
        self.definitions[new] = expr
        return new

    def implicit(self, residuals: Field, formulas: Field | None = None) -> None:
        """Record unknowns by their equations, which serve for derivatives even if solved."""
        self._systems |= dict.fromkeys(residuals, residuals)
        if formulas:
            self.definitions |= formulas
        else:
            self.constraints |= residuals

    def system(self, unknown: sp.Symbol) -> Field:
        """The equations that were solved together for this unknown and others."""
        return self._systems[unknown]

    def solve_linear(self, residuals: Field) -> Field:
        """The unknowns that make residuals, linear in them, zero.

        With no closed form they become algebraic states, and each stands for itself.
        """
        budget = Budget(self._solve_steps)
        solution = attempt(lambda: eliminate(residuals, self.per_cell, self.value, budget))
        if solution is None:
            self._solve_steps = _RETRY_STEPS
            self.implicit(residuals)
            return {unknown: unknown for unknown in residuals}
        return {unknown: self.named(solution[unknown], unknown) for unknown in residuals}

    def derivative(self, expr: sp.Expr, flow: Field, order: int) -> sp.Expr:
        """The rate of `expr` along `flow`, the term of the reduced field that has this order."""

        def tangent(s: sp.Symbol) -> sp.Expr:
            if s == TIME:
                return self.rate_of_time(order)
            if (s, order) not in self._tangents:
                if s in self._systems:
                    self._differentiate(self._systems[s], tangent, order)
                elif s in self.definitions:
                    rate = differential(self.definitions[s], tangent)
                    self._tangents[s, order] = self.named(rate, f"d{order}_{s}", _rate_of(s, order))
            return self._tangents.get((s, order), flow.get(s, sp.S.Zero))

        return differential(expr, tangent)

    def _differentiate(
        self, system: Field, tangent: Callable[[sp.Symbol], sp.Expr], order: int
    ) -> None:
        """Record the rates of a system's unknowns, by implicit differentiation of its equations."""
        rates = {
            unknown: self.new(
                f"d{order}_{unknown}", unknown in self.per_cell, _rate_of(unknown, order)
            )
            for unknown in system
        }

        def rate_of(name: sp.Symbol) -> sp.Expr:
            return rates[name] if name in rates else tangent(name)

        # Each residual stays zero, so its rate is zero too. That is linear in the new rates.
        linear = {rates[unknown]: differential(system[unknown], rate_of) for unknown in system}
        solution = self.solve_linear(linear)
        for unknown, rate in rates.items():
            self._tangents[unknown, order] = solution[rate]
