"""Sparse polynomials over the integers, whose arithmetic is charged to a budget.

Variables are numbered. A monomial lists its variables in falling order, each as often as its
power, so x2 x0^2 is (2, 0, 0). Tuples then compare in the lexicographic order of monomials, and
a term costs the same however many variables the model has, which is not so in sympy's rings.
"""

from bisect import insort
from collections import Counter
from collections.abc import Iterable
from math import gcd

from multiscale.model.budget import Budget

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, int]
Terms = tuple[tuple[Monomial, int], ...]

# A term takes one step more for each so many variables in it, and bits in its coefficient.
_DEGREE_IN_A_STEP = 8
BITS_IN_A_STEP = 512


def frozen(polynomial: Polynomial) -> Terms:
    """The terms in order, as a key."""
    return tuple(sorted(polynomial.items()))


def variables(polynomial: Polynomial) -> set[int]:
    return set().union(*polynomial)


def total_degree(polynomial: Polynomial) -> int:
    return max(map(len, polynomial), default=0)


def coefficient_bits(polynomial: Polynomial) -> int:
    return max(map(int.bit_length, polynomial.values()), default=0)


def term_steps(polynomial: Polynomial) -> int:
    """The steps that an operation on one term may take."""
    for_monomial = total_degree(polynomial) // _DEGREE_IN_A_STEP
    for_coefficient = (coefficient_bits(polynomial) // BITS_IN_A_STEP) ** 2
    return 1 + for_monomial + for_coefficient


def add(polynomials: Iterable[Polynomial]) -> Polynomial:
    """The sum. It is not charged, since it costs less than making its terms did."""
    total: Polynomial = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            total[monomial] = total.get(monomial, 0) + coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def multiply(left: Polynomial, right: Polynomial, budget: Budget) -> Polynomial:
    pairs = (len(left) + 1) * (len(right) + 1)
    budget.spend(pairs * max(term_steps(left), term_steps(right)))
    product: Polynomial = {}
    for first, a in left.items():
        for second, b in right.items():
            monomial = tuple(sorted(first + second, reverse=True))
            product[monomial] = product.get(monomial, 0) + a * b
    return {monomial: coefficient for monomial, coefficient in product.items() if coefficient}


def _monomial_quotient(dividend: Monomial, divisor: Monomial) -> Monomial | None:
    rest = list(dividend)
    for variable in divisor:
        if variable not in rest:
            return None
        rest.remove(variable)
    return tuple(rest)


def exact_quotient(dividend: Polynomial, divisor: Polynomial, budget: Budget) -> Polynomial | None:
    """Long division, which stops with None at the first sign that there is a remainder."""
    budget.spend(len(dividend) + len(divisor))
    if not variables(divisor) <= variables(dividend):
        return None
    # The lowest term of a product is the product of the lowest terms.
    if _monomial_quotient(min(dividend), min(divisor)) is None:
        return None

    *lower_terms, (leading, leading_coefficient) = frozen(divisor)
    highest_degree = total_degree(dividend) - total_degree(divisor)
    row_steps = (len(divisor) + 1) * term_steps(dividend)
    remainder = dict(dividend)
    pending = sorted(remainder)
    quotient: Polynomial = {}
    while pending:
        top = pending.pop()
        if not remainder[top]:
            continue
        shift = _monomial_quotient(top, leading)
        multiple, left_over = divmod(remainder[top], leading_coefficient)
        if shift is None or left_over or len(shift) > highest_degree:
            return None
        budget.spend(row_steps + multiple.bit_length() // BITS_IN_A_STEP)
        quotient[shift] = multiple
        for lower, coefficient in lower_terms:
            monomial = tuple(sorted(shift + lower, reverse=True))
            if monomial not in remainder:
                insort(pending, monomial)
            remainder[monomial] = remainder.get(monomial, 0) - multiple * coefficient
    return quotient


def split_content(polynomial: Polynomial) -> tuple[int, Monomial, Polynomial]:
    """(c, m, p) with c m p = polynomial, where p has a positive leading term and no common part."""
    number = gcd(*polynomial.values())
    if polynomial[max(polynomial)] < 0:
        number = -number

    everywhere = set(min(polynomial)).intersection(*polynomial)
    powers = {v: min(monomial.count(v) for monomial in polynomial) for v in everywhere}
    common = tuple(sorted(Counter(powers).elements(), reverse=True))
    rest = {_monomial_quotient(m, common) or (): c // number for m, c in polynomial.items()}
    return number, common, rest


def coefficient_of(polynomial: Polynomial, variable: int, power: int) -> Polynomial:
    """That of one power of a variable, as a polynomial in the others."""
    return {
        tuple(other for other in monomial if other != variable): coefficient
        for monomial, coefficient in polynomial.items()
        if monomial.count(variable) == power
    }


def derivative(polynomial: Polynomial, variable: int) -> Polynomial:
    return {
        lowered: coefficient * monomial.count(variable)
        for monomial, coefficient in polynomial.items()
        if (lowered := _monomial_quotient(monomial, (variable,))) is not None
    }
