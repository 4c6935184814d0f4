"""The components of a given codimension of the zeros of some polynomials.

One polynomial is split into its factors. Each factor is solved for a state in which it is linear,
and that is put into the rest. The last factor need not be linear, so at codimension 1 this finds
every common factor.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from multiscale.errors import InputError

# Elements of a sympy ring of polynomials, and of its field of fractions. States come first.
Polynomial = Any
Fraction = Any


# No step may have to handle more terms than this, by a bound that is known beforehand.
_MOST_TERMS = 400
# With several fast directions, the components of all the sets may have so many equations in all.
_MOST_EQUATIONS = 400


def check_size(terms: int, most: int = _MOST_TERMS) -> None:
    if terms > most:
        raise InputError(
            "The algebra for this list grows too large. Ask for fewer fast directions with --slow, "
            "write the parameters that cannot be small as numbers, or try reduce --auto."
        )


class Equation(NamedTuple):
    """An irreducible polynomial that fixes the state at a `position`."""

    position: int
    polynomial: Polynomial

    @property
    def is_linear(self) -> bool:
        return bool(self.polynomial.degree(self.position) == 1)

    def parts(self) -> tuple[Polynomial, Polynomial]:
        """a and b in a z + b."""
        slope = self.polynomial.coeff_wrt(self.position, 1)
        return slope, self.polynomial.coeff_wrt(self.position, 0)

    def put_into(self, polynomial: Polynomial) -> Fraction:
        """The polynomial at z = -b/a, by Horner's scheme. A nonlinear equation changes nothing."""
        field = polynomial.ring.to_field()
        degree = polynomial.degree(self.position)
        if not self.is_linear or degree <= 0:
            return field(polynomial)
        a, b = self.parts()
        # (a + b)^degree has at most so many terms.
        terms_of_a_power = math.comb(len(a) + len(b) + degree - 1, degree)
        check_size(len(polynomial) * terms_of_a_power)
        numerator = polynomial.ring.zero
        for power in range(degree, -1, -1):
            coefficient = polynomial.coeff_wrt(self.position, power)
            numerator = -b * numerator + coefficient * a ** (degree - power)
        return field(numerator) / field(a**degree)


class Component(NamedTuple):
    """No equation has a state that an earlier one fixes. Only the last may be nonlinear."""

    equations: tuple[Equation, ...]

    def value(self, fraction: Fraction) -> Fraction:
        """On the component. Raises ZeroDivisionError if it has none there."""
        for equation in self.equations:
            fraction = equation.put_into(fraction.numer) / equation.put_into(fraction.denom)
        if self._divides(fraction.denom):
            raise ZeroDivisionError
        return fraction

    def is_zero(self, fraction: Fraction) -> bool:
        found = self.value(fraction)
        return not found or self._divides(found.numer)

    def _divides(self, polynomial: Polynomial) -> bool:
        last = self.equations[-1]
        return not last.is_linear and not polynomial.rem(last.polynomial)


class Splitter:
    """`is_complete` turns false if a factor that is linear in no state had to be passed over."""

    def __init__(self, states: int, codimension: int) -> None:
        self.states = states
        self.codimension = codimension
        self.is_complete = True
        self._equations = 0

    def components(
        self, polynomials: list[Polynomial], found: tuple[Equation, ...] = ()
    ) -> Iterator[Component]:
        """Some may be repeated, or lie within a larger component."""
        polynomials = sorted(filter(None, polynomials), key=len)
        # One in the parameters alone is not zero at general values.
        if not polynomials or not all(map(self._has_states, polynomials)):
            return
        is_last = len(found) + 1 == self.codimension
        first, *rest = polynomials
        _, factors = first.factor_list()

        for factor, _ in factors:
            if not self._has_states(factor):
                continue
            equation = self._equation(factor.monic())
            if is_last:
                if not any(other.rem(factor) for other in rest):
                    if found:
                        self._equations += self.codimension
                    check_size(self._equations, _MOST_EQUATIONS)
                    yield Component((*found, equation))
            elif not equation.is_linear:
                self.is_complete = False
            else:
                reduced = [equation.put_into(other).numer for other in rest]
                yield from self.components(reduced, (*found, equation))
                # The formula misses the points at which its denominator is 0.
                yield from self.components([*equation.parts(), *rest], found)

    def _has_states(self, polynomial: Polynomial) -> bool:
        return any(degree > 0 for degree in polynomial.degrees()[: self.states])

    def _equation(self, factor: Polynomial) -> Equation:
        """For the last of the states in which the factor has the lowest degree."""
        degrees = factor.degrees()[: self.states]
        present = [k for k, degree in enumerate(degrees) if degree > 0]
        position = min(reversed(present), key=degrees.__getitem__)
        return Equation(position, factor)
