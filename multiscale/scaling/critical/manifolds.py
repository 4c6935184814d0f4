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
    states = field.gens[: len(fast_part)]
    fast = [equation.position for equation in component.equations]
    mu = [field(equation.polynomial) for equation in component.equations]

    def on_component(rows: list[list[Fraction]]) -> DomainMatrix:
        values = [list(map(component.value, row)) for row in rows]
        longest = max(len(value.numer) + len(value.denom) for row in values for value in row)
        check_size(len(fast) ** 3 * longest)
        return DomainMatrix(values, (len(rows), len(rows[0])), field.to_domain())

    # The names are those of the formula above.
    try:
        if not all(map(component.is_zero, fast_part)):
            return None
        d_mu = on_component([[equation.diff(x) for x in states] for equation in mu])
        j_z = on_component([[rate.diff(states[z]) for z in fast] for rate in fast_part])
        f1 = on_component([[rate] for rate in slow_part])
        a = d_mu * j_z
        mu_z = d_mu.extract(range(len(fast)), fast)
        if component.is_zero(a.det()) or component.is_zero(mu_z.det()):
            return None
        formulas = {z: component.value(states[z]) for z in fast}
    except ZeroDivisionError:
        return None

    rates = (f1 - j_z * a.inv() * d_mu * f1).to_list()
    _, *coefficients = (mu_z.inv() * a).charpoly()
    names = [symbol.name for symbol in field.symbols]
    return Manifold(
        equations=tuple(e.polynomial.clear_denoms()[1].as_expr() for e in component.equations),
        fast=tuple(names[z] for z in fast),
        formulas={names[z]: _factored(f) for z, f in formulas.items() if f != states[z]},
        reduced={names[j]: _factored(rate) for j, (rate,) in enumerate(rates) if j not in fast},
        attracts_if=tuple(map(_factored, _hurwitz(coefficients))),
    )


def _hurwitz(coefficients: list[Fraction]) -> list[Fraction]:
    """What must be positive for the roots of a monic polynomial to decay (Routh-Hurwitz).

    `coefficients` are those after the leading 1, and there are three at most.
    """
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
