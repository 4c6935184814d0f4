"""The branch of the critical manifold on which the layer ends, in closed form if it has one."""

from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from multiscale.model import nodes
from multiscale.model.calculus import along
from multiscale.model.evaluate import can_evaluate
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.reduction.elimination import eliminate
from multiscale.reduction.simplify import cost
from multiscale.reduction.workspace import Workspace

_AGREEMENT = 1e-7


def critical_manifold(
    space: Workspace, equations: Field, scales: Mapping[str, float], suffix: str
) -> tuple[Field, Field]:
    """Solve `equations`, one for each fast state.

    Returns the fast states in terms of the slow ones and of some roots, and the equation of each
    state that is such a root. A root is named after its state, with `suffix`.
    """
    finder = _Finder(space, scales)
    solved, left = finder.zeros(equations)
    found = space.attempt(lambda: finder.rational(left))
    if found is not None:
        solved, left = solved | found[0], found[1]
    formulas = space.attempt(lambda: finder.radical(left)) if len(left) == 1 else None
    names = {z: space.new(f"{z}{suffix}", z in space.per_cell) if suffix else z for z in left}
    space.evaluate.known |= {name: space.evaluate(z) for z, name in names.items()}
    roots = {z: residual.xreplace(names) for z, residual in left.items()}
    space.implicit(
        {names[z]: residual for z, residual in roots.items()},
        formulas and {names[z]: formula for z, formula in formulas.items()},
    )
    manifold = {z: space.tidy(expr.xreplace(names)) for z, expr in solved.items()} | names
    return {z: manifold[z] for z in equations}, roots


class _Finder:
    """Every candidate is checked against the numbers at the end of the layer."""

    def __init__(self, space: Workspace, scales: Mapping[str, float]) -> None:
        self.space, self.scales = space, scales

    def distance(self, z: sp.Symbol, expr: sp.Expr) -> float:
        gap = np.max(np.abs(self.space.value(expr) - self.space.value(z))) / self.scales[z.name]
        return float(gap) if np.isfinite(gap) else np.inf

    def zeros(self, equations: Field) -> tuple[Field, Field]:
        """The states that die out, as infection does below its threshold."""
        gone = {z: sp.S.Zero for z in equations if self.distance(z, sp.S.Zero) < _AGREEMENT}
        while stay := [z for z in gone if equations[z].xreplace(gone) != 0]:
            gone = {z: zero for z, zero in gone.items() if z not in stay}
        return gone, {z: e.xreplace(gone) for z, e in equations.items() if z not in gone}

    def rational(self, equations: Field) -> tuple[Field, Field]:
        """Eliminate the states that are rational in the rest. Returns them and what is left."""
        unknowns = set(equations)
        slopes = (along(e, {z: 1}) for e in equations.values() for z in unknowns)
        jumps = (s for e in equations.values() for s in e.atoms(nodes.Switch))
        if not any(part.free_symbols & unknowns for part in (*slopes, *jumps)):
            return eliminate(equations, self.space.per_cell, self.space.value), {}
        if any(
            c.free_symbols & unknowns for e in equations.values() for c in e.atoms(nodes.Coupling)
        ):
            return {}, equations
        solved: Field = {}
        left = dict(equations)
        while left:
            left = {z: self._vanishing_factor(e, list(left)) for z, e in left.items()}
            step = min(self._linear_steps(left), key=lambda found: found[0], default=None)
            if step is None:
                break
            _, owner, z, expr = step
            left[owner] = left[z]
            del left[z]
            left = {other: e.xreplace({z: expr}) for other, e in left.items()}
            solved = {other: e.xreplace({z: expr}) for other, e in solved.items()} | {z: expr}
        return solved, left

    def _vanishing_factor(self, equation: sp.Expr, unknowns: list[sp.Symbol]) -> sp.Expr:
        """Of the factors of an equation, the one whose root is nearest, by Newton's estimate."""
        hidden = {f: sp.Dummy() for f in sp.ordered(equation.atoms(sp.Function))}
        factored = sp.factor(sp.numer(sp.together(equation.xreplace(hidden))))
        factored = factored.xreplace({d: f for f, d in hidden.items()})
        factors = [f.base if f.is_Pow else f for f in sp.Mul.make_args(factored)]
        factors = [f for f in factors if f.free_symbols & set(unknowns)]

        def distance(factor: sp.Expr) -> float:
            return min(
                self.distance(z, z - factor / along(factor, {z: 1}))
                for z in unknowns
                if factor.has(z)
            )

        nearest = min(factors, key=distance, default=equation)
        if not factors or distance(nearest) > _AGREEMENT:
            return equation
        simple = len(factors) > 1 or nearest.is_polynomial(*unknowns)
        return nearest if simple else equation

    def _linear_steps(
        self, left: Field
    ) -> Iterator[tuple[tuple[bool, int], sp.Symbol, sp.Symbol, sp.Expr]]:
        for owner, equation in left.items():
            for z in left:
                if (z in self.space.per_cell) != (owner in self.space.per_cell):
                    continue
                slope = along(equation, {z: 1})
                if (
                    slope == 0
                    or slope.has(z)
                    or any(s.has(z) for s in equation.atoms(nodes.Switch))
                ):
                    continue
                expr = -equation.xreplace({z: sp.S.Zero}) / slope
                # A slope that depends on the unknowns may vanish on the path, unless it is a sum.
                moving = bool(slope.free_symbols & left.keys())
                if moving and not slope.is_Add and owner != z:
                    continue
                if tree_size(expr) < 500 and self.distance(z, expr) < _AGREEMENT:
                    yield (moving, cost(expr)), owner, z, expr

    def radical(self, equations: Field) -> Field | None:
        """A formula for one last unknown: a square root, or the inverse of a function."""
        ((z, equation),) = equations.items()
        if any(node.has(z) for node in equation.atoms(nodes.Node)):
            return None
        if equation.is_polynomial(z) and sp.degree(equation, z) == 2:
            a, b, c = sp.Poly(equation, z).all_coeffs()
            if np.mean(self.space.value(a)) < 0:
                a, b, c = -a, -b, -c
            square = b**2 - 4 * a * c
            root = sp.sqrt(min(square, (-b) ** 2 - 4 * a * c, sp.expand(square), key=cost))
            # Of the two forms of each root, the one that subtracts nothing at the start.
            turn = -1 if np.mean(self.space.value(b)) < 0 else 1
            larger = -b - turn * root
            candidates = [larger / (2 * a), 2 * c / larger]
            if b == 0:
                candidates = [sp.sqrt(-c / a), -sp.sqrt(-c / a)]
        elif equation.count(z) == 1:
            candidates = sp.solve(equation, z, check=False, simplify=False)
        else:
            return None
        fits = [c for c in candidates if can_evaluate(c) and self.distance(z, c) < _AGREEMENT]
        return {z: fits[0]} if fits else None
