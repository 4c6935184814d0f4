"""Formulas for a root whose numbers are known, by solving for one unknown after another."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from multiscale.model import nodes
from multiscale.model.budget import Budget, attempt
from multiscale.model.calculus import along
from multiscale.model.evaluate import can_evaluate
from multiscale.model.rational import RationalFunctions
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.reduction.elimination import SOLVE_STEPS, eliminate
from multiscale.reduction.inversion import Value, root_formulas
from multiscale.reduction.simplify import cost

# A formula must give the known number to this part of its scale. The layer ends more exactly.
_AGREEMENT = 1e-7

# A formula of more nodes than this swells every equation that it is put in.
_MAX_FORMULA = 500

# One equation that is too hard to factor must leave steps for the others.
_FACTORING_STEPS = SOLVE_STEPS // 10


class _Step(NamedTuple):
    """The equation of `owner` gives `unknown`, by a slope that is `moving` with the unknowns."""

    owner: sp.Symbol
    unknown: sp.Symbol
    formula: sp.Expr
    moving: bool


class Substitution:
    """Every candidate is checked against the numbers that `value` gives.

    `scales` has the size of each unknown. The methods may raise GaveUp.
    """

    def __init__(
        self, value: Value, scales: Mapping[str, float], per_cell: Collection[sp.Symbol]
    ) -> None:
        self.value = value
        self.scales = scales
        self.per_cell = per_cell

    def _distance(self, z: sp.Symbol, expr: sp.Expr) -> float:
        """How far a formula is from the known value of z, as a share of its scale."""
        gap = np.max(np.abs(self.value(expr) - self.value(z))) / self.scales[z.name]
        return float(gap) if np.isfinite(gap) else np.inf

    def zeros(self, equations: Field) -> tuple[Field, Field]:
        """The states that die out, as infection may, and the equations of the others."""
        gone = {z: sp.S.Zero for z in equations if self._distance(z, sp.S.Zero) < _AGREEMENT}
        # A state that is merely zero here is dropped, until the rest solve their equations exactly.
        while by_chance := [z for z in gone if equations[z].xreplace(gone) != 0]:
            for z in by_chance:
                del gone[z]
        others = {z: equation.xreplace(gone) for z, equation in equations.items() if z not in gone}
        return gone, others

    def rational(self, equations: Field) -> tuple[Field, Field]:
        """Eliminate the states that are rational in the rest. Returns them and what is left."""
        unknowns = set(equations)

        def hold_an_unknown(parts: Iterable[sp.Expr]) -> bool:
            return any(part.free_symbols & unknowns for part in parts)

        residuals = equations.values()
        slopes = (along(e, {z: 1}) for e in residuals for z in e.free_symbols & unknowns)
        switches = (switch for e in residuals for switch in e.atoms(nodes.Switch))
        if not hold_an_unknown(slopes) and not hold_an_unknown(switches):
            # The whole system is linear.
            return eliminate(equations, self.per_cell, self.value, Budget(SOLVE_STEPS)), {}

        couplings = (coupling for e in residuals for coupling in e.atoms(nodes.Coupling))
        if hold_an_unknown(couplings):
            return {}, equations
        return self.one_by_one(equations)

    def one_by_one(self, equations: Field) -> tuple[Field, Field]:
        """While an equation is linear in an unknown, put the shortest such formula in the rest."""
        budget = Budget(SOLVE_STEPS)
        solved: Field = {}
        left = dict(equations)
        factors: Field = {}
        while left:
            for z, equation in left.items():
                if equation not in factors:
                    factors[equation] = self._vanishing_factor(equation, list(left), budget)
                left[z] = factors[equation]

            # A constant slope is preferred, since it never vanishes.
            steps = self._linear_steps(left, budget)
            step = min(steps, key=lambda s: (s.moving, cost(s.formula)), default=None)
            if step is None:
                break

            # The equation that is used up goes, and its owner inherits that of the unknown.
            left[step.owner] = left[step.unknown]
            del left[step.unknown]
            known = {step.unknown: step.formula}
            left = {z: equation.xreplace(known) for z, equation in left.items()}
            solved = {z: formula.xreplace(known) for z, formula in solved.items()} | known
            budget.spend(sum(map(tree_size, (*left.values(), *solved.values()))))
        return solved, left

    def _vanishing_factor(
        self, equation: sp.Expr, unknowns: list[sp.Symbol], budget: Budget
    ) -> sp.Expr:
        """Of the factors of an equation, the one whose root is nearest, by Newton's estimate."""
        factors = attempt(lambda: _numerator_factors(equation, budget.share(_FACTORING_STEPS)))
        factors = [factor for factor in factors or () if factor.has(*unknowns)]

        def distance(factor: sp.Expr) -> float:
            present = [z for z in unknowns if z in factor.free_symbols]
            budget.spend_on(*[factor] * len(present))
            return min(self._distance(z, z - factor / along(factor, {z: 1})) for z in present)

        distances = {factor: distance(factor) for factor in factors}
        nearest = min(factors, key=distances.__getitem__, default=equation)
        if not factors or distances[nearest] > _AGREEMENT:
            return equation
        simple = len(factors) > 1 or nearest.is_polynomial(*unknowns)
        return nearest if simple else equation

    def _linear_steps(self, left: Field, budget: Budget) -> Iterator[_Step]:
        """Each way to solve one equation for an unknown in which it is linear."""
        for owner, equation in left.items():
            symbols = equation.free_symbols
            in_switches = set().union(*(s.free_symbols for s in equation.atoms(nodes.Switch)))
            for z in left:
                if z not in symbols or z in in_switches:
                    continue
                if (z in self.per_cell) != (owner in self.per_cell):
                    continue
                budget.spend_on(equation)
                slope = along(equation, {z: 1})
                if slope == 0 or slope.has(z):
                    continue
                # A slope that depends on the unknowns may vanish on the path, unless it is a sum.
                moving = bool(slope.free_symbols & left.keys())
                if moving and not slope.is_Add and owner != z:
                    continue
                formula = -equation.xreplace({z: sp.S.Zero}) / slope
                if tree_size(formula) < _MAX_FORMULA and self._distance(z, formula) < _AGREEMENT:
                    yield _Step(owner, z, formula, moving)

    def last_root(self, equations: Field) -> Field | None:
        """A formula for one last unknown: a square root, or the inverse of a function."""
        ((z, equation),) = equations.items()
        for formula in root_formulas(equation, z, self.value, Budget(SOLVE_STEPS)):
            if can_evaluate(formula) and self._distance(z, formula) < _AGREEMENT:
                return {z: formula}
        return None


def _numerator_factors(equation: sp.Expr, budget: Budget) -> list[sp.Expr]:
    """Without their exponents, since a power vanishes where its base does."""
    algebra = RationalFunctions(budget)
    number, factors = algebra.factors(algebra.read(equation).numerator())
    if number == -1 and len(factors) == 1:
        # An equation that is its own factor keeps the sign that it was written with.
        factors = [(-factor, power) for factor, power in factors]
    return [factor.base if factor.is_Pow else factor for factor, _ in factors]
