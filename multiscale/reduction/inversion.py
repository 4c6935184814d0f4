"""A formula for the root of one equation: that of a quadratic, or the inverse of a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from multiscale.model import nodes
from multiscale.model.budget import Budget
from multiscale.model.evaluate import can_evaluate
from multiscale.model.rational import Factored, RationalFunctions
from multiscale.reduction.simplify import cost

Value = Callable[[sp.Expr], Any]

# The branches of each inverse, within a period of zero.
_INVERSES: dict[type, Callable[[sp.Expr], list[sp.Expr]]] = {
    sp.exp: lambda y: [sp.log(y)],
    sp.log: lambda y: [sp.exp(y)],
    sp.sin: lambda y: [sp.asin(y), sp.pi - sp.asin(y)],
    sp.cos: lambda y: [sp.acos(y), -sp.acos(y), 2 * sp.pi - sp.acos(y)],
    sp.tan: lambda y: [sp.atan(y)],
    sp.sinh: lambda y: [sp.asinh(y)],
    sp.cosh: lambda y: [sp.acosh(y), -sp.acosh(y)],
    sp.tanh: lambda y: [sp.atanh(y)],
    sp.asin: lambda y: [sp.sin(y)],
    sp.acos: lambda y: [sp.cos(y)],
    sp.atan: lambda y: [sp.tan(y)],
    sp.asinh: lambda y: [sp.sinh(y)],
    sp.acosh: lambda y: [sp.cosh(y)],
    sp.atanh: lambda y: [sp.tanh(y)],
}


def root_formulas(equation: sp.Expr, z: sp.Symbol, value: Value, budget: Budget) -> list[sp.Expr]:
    """Candidates for the root at which `value` evaluates. The caller must check them."""
    budget.spend_on(equation)
    if any(node.has(z) for node in equation.atoms(nodes.Node)):
        return []

    if equation.is_polynomial(z):
        algebra = RationalFunctions(budget, z)
        coefficients = algebra.coefficients(algebra.read(equation), z)
        if max(coefficients, default=0) == 2:
            zero = algebra.read(sp.S.Zero)
            a, b, c = (coefficients.get(power, zero) for power in (2, 1, 0))
            return _quadratic_roots(a, b, c, value)
    return _inverted(equation, z, value) if equation.count(z) == 1 else []


def _quadratic_roots(
    leading: Factored, middle: Factored, constant: Factored, value: Value
) -> list[sp.Expr]:
    """Both roots of a z^2 + b z + c, each in the form that does not cancel at the start.

    With q = -(b + sign(b) sqrt(b^2 - 4 a c))/2, they are q/a and c/q.
    """
    algebra = leading.algebra
    a, b, c = map(algebra.expanded, (leading, middle, constant))
    if np.mean(value(a)) < 0:
        a, b, c = -a, -b, -c
    if b == 0:
        return [sp.sqrt(-c / a), -sp.sqrt(-c / a)]

    # The discriminant in its shortest form. Of equal costs the first is taken, so the square with
    # the fewer minus signs.
    multiplied_out = middle**2 + algebra.read(sp.Integer(-4)) * leading * constant
    bases = sorted((b, -b), key=lambda base: base.could_extract_minus_sign())
    forms = [base**2 - 4 * a * c for base in bases]
    forms.append(algebra.expanded(multiplied_out))
    root = sp.sqrt(min(forms, key=cost))

    sign = -1 if np.mean(value(b)) < 0 else 1
    magnitude = sign * b + root
    return [-sign * magnitude / (2 * a), -2 * sign * c / magnitude]


def _inverted(equation: sp.Expr, z: sp.Symbol, value: Value) -> list[sp.Expr]:
    """Undo the operations round the one `z`, from the outside in, each on the nearest branch."""
    # Throughout, left = right.
    left = equation
    right = sp.S.Zero
    while left != z:
        inner = next(argument for argument in left.args if argument.has(z))
        branches = _undone(left, inner, right)
        distances = [np.max(np.abs(value(branch) - value(inner))) for branch in branches]
        if not np.isfinite(distances).any():
            return []
        left = inner
        right = branches[np.nanargmin(distances)]
    return [right]


def _undone(outer: sp.Expr, inner: sp.Expr, target: sp.Expr) -> list[sp.Expr]:
    """The values of `inner`, an argument of `outer`, at which `outer` may be `target`."""
    others = [argument for argument in outer.args if argument != inner]
    if outer.is_Add:
        branches = [target - sp.Add(*others)]
    elif outer.is_Mul:
        branches = [target / sp.Mul(*others)]
    elif outer.is_Pow and inner == outer.exp:
        branches = [sp.log(target) / sp.log(outer.base)]
    elif outer.is_Pow:
        root = target ** (1 / outer.exp)
        branches = [root]
        if outer.exp.is_even:
            branches.append(-root)
        elif outer.exp.is_odd and outer.exp != -1:
            # The real odd root of a negative number, which a power with a fraction does not give.
            branches.append(-((-target) ** (1 / outer.exp)))
    else:
        branches = _INVERSES[outer.func](target) if outer.func in _INVERSES else []
    return [branch for branch in branches if can_evaluate(branch)]
