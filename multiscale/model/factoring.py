"""Factors of a polynomial, by trial division.

A factor that lacks some variable divides each coefficient of that variable, so it is among the
factors of the shortest one. What is left is irreducible if it is linear in the variable, and a
model's polynomials are nearly always linear in some rate constant. So no gcd is needed. Of the
other polynomials, sympy factors the small ones, and the large ones stay whole.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from math import prod

import sympy as sp

from multiscale.model import polynomials
from multiscale.model.budget import Budget
from multiscale.model.polynomials import Polynomial, Terms

# The steps for each term, to take out the content and to count the powers of each variable.
_SURVEY_STEPS = 6

# sympy's work grows with the number of coefficients in a dense array, exponentially with the
# degree at worst, and with the search for a prime above the coefficients. Within these three
# bounds it takes about a tenth of a second at most.
_MAX_DENSE_SIZE = 300
_MAX_DEGREE = 12
_MAX_BITS = 64
_SYMPY_CALL_STEPS = 3000
_SYMPY_COEFFICIENT_STEPS = 200


class Factoring:
    """Factors polynomials that `split_content` leaves as they are, and remembers the results."""

    def __init__(self) -> None:
        self._known: dict[Terms, list[Polynomial]] = {}

    def factors(
        self, polynomial: Polynomial, budget: Budget, likely: Iterable[Polynomial] = ()
    ) -> list[Polynomial]:
        """Polynomials whose product is the given one. Those in `likely` are tried first."""
        found, rest = _divided_out(polynomial, likely, budget)
        if not polynomials.total_degree(rest):
            return found
        budget.spend(_SURVEY_STEPS * len(rest) * polynomials.term_steps(rest))
        key = polynomials.frozen(rest)
        if key not in self._known:
            self._known[key] = self._search(rest, budget)
        return found + self._known[key]

    def _search(self, polynomial: Polynomial, budget: Budget) -> list[Polynomial]:
        counts = _terms_by_power(polynomial)
        degrees = {variable: max(by_power) for variable, by_power in counts.items()}
        for multiple in _multiples_of_factors(polynomial, counts):
            budget.spend(len(polynomial))
            candidates = self.factors(polynomials.split_content(multiple)[2], budget)
            found, rest = _divided_out(polynomial, candidates, budget)
            if found:
                return found + self.factors(rest, budget)
        if 1 in degrees.values():
            return [polynomial]
        return _by_sympy(polynomial, degrees, budget)


def _divided_out(
    polynomial: Polynomial, candidates: Iterable[Polynomial], budget: Budget
) -> tuple[list[Polynomial], Polynomial]:
    """The candidates that divide, each as often as it does, and the quotient."""
    found = []
    for candidate in candidates:
        while (quotient := polynomials.exact_quotient(polynomial, candidate, budget)) is not None:
            found.append(candidate)
            polynomial = quotient
    return found, polynomial


def _terms_by_power(polynomial: Polynomial) -> dict[int, Counter[int]]:
    """For each variable, how many terms have each power of it."""
    counts: dict[int, Counter[int]] = defaultdict(Counter)
    for monomial in polynomial:
        for variable in dict.fromkeys(monomial):
            counts[variable][monomial.count(variable)] += 1
    for by_power in counts.values():
        by_power[0] = len(polynomial) - by_power.total()
    return counts


def _multiples_of_factors(
    polynomial: Polynomial, counts: dict[int, Counter[int]]
) -> Iterator[Polynomial]:
    """Simpler polynomials that may share a factor with this one. One linear variable suffices."""
    linear = [variable for variable, by_power in counts.items() if max(by_power) == 1]
    if linear:
        chosen = [min(linear, key=lambda variable: min(counts[variable].values()))]
    else:
        chosen = list(counts)
    for variable in chosen:
        power, terms = counts[variable].most_common()[-1]
        if terms > 1:
            yield polynomials.coefficient_of(polynomial, variable, power)

    # The root of a square, such as a discriminant, divides its derivative.
    quadratic = [variable for variable in chosen if max(counts[variable]) == 2]
    if quadratic:
        yield polynomials.derivative(polynomial, quadratic[0])


def _by_sympy(polynomial: Polynomial, degrees: dict[int, int], budget: Budget) -> list[Polynomial]:
    """sympy draws random numbers on its way, but the factors are unique, and the charge fixed."""
    dense_size = prod(degree + 1 for degree in degrees.values())
    if (
        dense_size > _MAX_DENSE_SIZE
        or polynomials.total_degree(polynomial) > _MAX_DEGREE
        or polynomials.coefficient_bits(polynomial) > _MAX_BITS
    ):
        return [polynomial]
    budget.spend(_SYMPY_CALL_STEPS + _SYMPY_COEFFICIENT_STEPS * dense_size)

    # In this order sympy's leading term is ours, so its factors have our signs.
    order = sorted(degrees, reverse=True)
    terms = {tuple(map(monomial.count, order)): c for monomial, c in polynomial.items()}
    _, factors = sp.Poly.from_dict(terms, sp.symbols(f"x:{len(order)}")).factor_list()

    def monomial(powers: tuple[int, ...]) -> polynomials.Monomial:
        return tuple(v for v, power in zip(order, powers, strict=True) for _ in range(power))

    return [
        {monomial(powers): int(coefficient) for powers, coefficient in factor.terms()}
        for factor, multiplicity in factors
        for _ in range(multiplicity)
    ]
