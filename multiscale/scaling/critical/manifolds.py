"""The reduced equations on one component of the equilibria of the fast part f0.

The component is mu = 0, and fixes the states z. With J the Jacobian of f0, its other eigenvalues
are those of inv(mu_z) A, where A = Dmu J_z. If A is regular, the slow part f1 is projected along
the range of J: x' = f1 - J_z inv(A) Dmu f1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from multiscale.scaling.critical.components import Component, Fraction, check_size


@dataclass(frozen=True)
class Manifold:
    """A slow manifold, with the flow on it.

    Attributes
    ----------
    equations : tuple of sympy.Expr
        It is their common zeros.
    fast : tuple of str
        The states that they fix.
    formulas : mapping of str to sympy.Expr
        Those of the fast states that have a closed form.
    reduced : mapping of str to sympy.Expr
        The derivatives of the other states, in the model's own time.
    attracts_if : tuple of sympy.Expr
        It attracts wherever all of these are positive.
    """

    equations: tuple[sp.Expr, ...]
    fast: tuple[str, ...]
    formulas: Mapping[str, sp.Expr]
    reduced: Mapping[str, sp.Expr]
    attracts_if: tuple[sp.Expr, ...]


def manifold_of(
    component: Component, fast_part: Sequence[Fraction], slow_part: Sequence[Fraction]
) -> Manifold | None:
    """None unless the Jacobian has as many zero eigenvalues as the component has dimensions."""
    field = fast_part[0].field
    states, fast = field.gens[: len(fast_part)], [e.position for e in component.equations]
    mu = [field(equation.polynomial) for equation in component.equations]

    def on_it(rows: list[list[Fraction]]) -> DomainMatrix:
        values = [list(map(component.value, row)) for row in rows]
        check_size(len(fast) ** 3 * max(len(v.numer) + len(v.denom) for row in values for v in row))
        return DomainMatrix(values, (len(rows), len(rows[0])), field.to_domain())

    try:
        if not all(map(component.is_zero, fast_part)):
            return None
        normals = on_it([[m.diff(x) for x in states] for m in mu])
        pulls = on_it([[rate.diff(states[z]) for z in fast] for rate in fast_part])
        push = on_it([[rate] for rate in slow_part])
        across, own = normals * pulls, normals.extract(range(len(fast)), fast)
        if component.is_zero(across.det()) or component.is_zero(own.det()):
            return None
        formulas = {z: component.value(states[z]) for z in fast}
    except ZeroDivisionError:
        return None

    rates = (push - pulls * across.inv() * normals * push).to_list()
    names = [symbol.name for symbol in field.symbols]
    return Manifold(
        tuple(e.polynomial.clear_denoms()[1].as_expr() for e in component.equations),
        tuple(names[z] for z in fast),
        {names[z]: _factored(value) for z, value in formulas.items() if value != states[z]},
        {names[j]: _factored(rate) for j, (rate,) in enumerate(rates) if j not in fast},
        tuple(map(_factored, _hurwitz((own.inv() * across).charpoly()[1:]))),
    )


def _hurwitz(coefficients: list[Fraction]) -> list[Fraction]:
    """What must be positive for the roots of a monic polynomial, up to a cubic, to decay."""
    if len(coefficients) < 3:
        return coefficients
    first, second, third = coefficients
    return [first, third, first * second - third]


def _factored(fraction: Fraction) -> sp.Expr:
    """As a product, with no sum in which every term is negative."""
    product = sp.S.One
    for polynomial, sign in ((fraction.numer, 1), (fraction.denom, -1)):
        number, factors = polynomial.factor_list()
        product *= polynomial.ring.domain.to_sympy(number) ** sign
        product *= sp.Mul(*(factor.as_expr() ** (sign * power) for factor, power in factors))
    return product
