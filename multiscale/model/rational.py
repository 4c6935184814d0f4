"""Rational functions, held as products of factors, with all their work charged to a budget.

This stands in for sympy's factor, cancel and fraction fields, whose work cannot be foreseen.
Products only add exponents. A sum takes out what its terms share, multiplies out the rest, and
factors that. Whether a result is zero is exact, even where a factor could be split further.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import sympy as sp

from multiscale.model import polynomials
from multiscale.model.budget import NODE_STEPS, Budget, GaveUp
from multiscale.model.factoring import Factoring
from multiscale.model.polynomials import BITS_IN_A_STEP, Polynomial, Terms

# The steps that a sum or a product takes for each operand, however short that is.
_OPERAND_STEPS = 10

# x^(3/2) is the cube of a root. x^1.237 is better a variable than the 1237th power of one.
_MAX_ROOT_POWER = 8

# Multiplied out, the fourth power of x less this number loses four digits.
_FAR_SHIFT = 10

# The letters that sympy puts first in a polynomial, in its order.
_LETTERS = "xyzpqrstuvwabcdefghijklmno"


def as_power(expr: sp.Expr) -> tuple[sp.Expr, int]:
    """(b, n) with expr = b^n, for a whole n that shows: x^(-3*k/2) is (x^(k/2))^-3."""
    if expr.is_Pow:
        coefficient, _ = expr.exp.as_coeff_Mul(rational=True)
        whole = coefficient.p
        if abs(whole) > _MAX_ROOT_POWER and not expr.exp.is_Integer:
            whole = 1 if whole > 0 else -1
        if whole != 1:
            return expr.base ** (expr.exp / whole), whole
    return expr, 1


def _is_a_well(total: sp.Expr) -> bool:
    """Whether a sum is like w^2 + (x - p)^2, as under a narrow peak.

    It has no factors worth finding. Multiplied out, it would be the small difference of large
    terms just where it matters.
    """

    def is_squared_difference(factor: sp.Expr) -> bool:
        base, exponent = factor.as_base_exp()
        is_even_power = base.is_Add and exponent.is_even and exponent.is_positive
        # A difference that stays whole itself is safe, and lets the sum cancel with others.
        return bool(is_even_power) and _is_difference(base) and not _is_far_shifted(base)

    factors = (factor for term in total.args for factor in sp.Mul.make_args(term))
    return any(map(is_squared_difference, factors)) and not any(map(_is_negated, total.args))


def _is_far_shifted(total: sp.Expr) -> bool:
    """Whether a sum is like 1000*x - 613, whose powers cancel to nothing near its root."""
    return abs(total.as_coeff_Add()[0]) > _FAR_SHIFT and _is_difference(total)


def _is_difference(total: sp.Expr) -> bool:
    return len({_is_negated(term) for term in total.args}) == 2


def _is_negated(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


@dataclass(frozen=True, eq=False, slots=True)
class Factored:
    """`number` times factors. `powers` maps their indices in `algebra` to exponents, never 0."""

    algebra: "RationalFunctions"
    number: Fraction
    powers: dict[int, int]

    def __bool__(self) -> bool:
        return bool(self.number)

    def __neg__(self) -> "Factored":
        return Factored(self.algebra, -self.number, self.powers)

    def __add__(self, other: "Factored") -> "Factored":
        return self.algebra.sum([self, other])

    def __mul__(self, other: "Factored") -> "Factored":
        return self.algebra.product([self, other])

    def __truediv__(self, other: "Factored") -> "Factored":
        return self * other**-1

    def __pow__(self, exponent: int) -> "Factored":
        if exponent < 0 and not self:
            raise GaveUp
        self.algebra.budget.spend(_number_steps(self.number, exponent))
        powers = {index: power * exponent for index, power in self.powers.items()}
        return Factored(self.algebra, self.number**exponent, powers)

    def numerator(self) -> "Factored":
        powers = {index: power for index, power in self.powers.items() if power > 0}
        return Factored(self.algebra, Fraction(self.number.numerator), powers)

    def denominator(self) -> "Factored":
        powers = {index: -power for index, power in self.powers.items() if power < 0}
        return Factored(self.algebra, Fraction(self.number.denominator), powers)


def _number_steps(number: Fraction, exponent: int = 1) -> int:
    """The cost of arithmetic on a power of a fraction, which grows as the square of its length."""
    bits = (number.numerator * number.denominator).bit_length() - 1
    return _OPERAND_STEPS + (bits * exponent // BITS_IN_A_STEP) ** 2


class RationalFunctions:
    """The factors met so far. Whatever is not rational, such as exp(x), counts as a variable.

    So does a sum that would lose its digits if multiplied out, unless it holds the `unknown`.
    Any method may raise GaveUp. The object can then be used further, with a new `budget`.
    """

    def __init__(self, budget: Budget, unknown: sp.Symbol | None = None) -> None:
        self.budget = budget
        self._unknown = unknown
        self._factoring = Factoring()
        self._factors: list[Polynomial] = []
        self._indices: dict[Terms, int] = {}
        # A variable has the index of the factor that is that variable alone.
        self._variables: dict[int, sp.Expr] = {}
        self._places: dict[sp.Expr, int] = {}
        self._read: dict[sp.Expr, Factored] = {}

    def read(self, expr: sp.Expr) -> Factored:
        """An expression as a product of factors."""
        if expr not in self._read:
            self._read[expr] = self._convert(expr)
        return self._read[expr]

    def _convert(self, expr: sp.Expr) -> Factored:
        if expr.is_Rational:
            return Factored(self, Fraction(expr.p, expr.q), {})
        if expr.is_Add and not self._stays_whole(expr, _is_a_well):
            return self.sum([self.read(term) for term in expr.args])
        if expr.is_Mul:
            return self.product([self.read(factor) for factor in expr.args])
        base, exponent = as_power(expr)
        if abs(exponent) > 1 and self._stays_whole(base, _is_far_shifted):
            return self._variable(base) ** exponent
        if exponent != 1:
            return self.read(base) ** exponent
        if expr in (sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise GaveUp
        return self._variable(expr)

    def _stays_whole(self, total: sp.Expr, test: Callable[[sp.Expr], bool]) -> bool:
        return bool(total.is_Add) and test(total) and self._unknown not in total.free_symbols

    def _variable(self, expr: sp.Expr) -> Factored:
        if expr not in self._places:
            self._places[expr] = index = self._index({(len(self._factors),): 1})
            self._variables[index] = expr
        return Factored(self, Fraction(1), {self._places[expr]: 1})

    def _index(self, factor: Polynomial) -> int:
        """That of a factor, which is added if it is new."""
        index = self._indices.setdefault(polynomials.frozen(factor), len(self._factors))
        if index == len(self._factors):
            self._factors.append(factor)
        return index

    def product(self, operands: Sequence[Factored]) -> Factored:
        number = Fraction(1)
        powers: Counter[int] = Counter()
        for operand in operands:
            self.budget.spend(_number_steps(number) + len(operand.powers))
            number *= operand.number
            powers.update(operand.powers)
        if not number:
            return Factored(self, number, {})
        return Factored(self, number, {index: power for index, power in powers.items() if power})

    def sum(self, operands: Sequence[Factored]) -> Factored:
        terms = [operand for operand in operands if operand]
        if len(terms) <= 1:
            return terms[0] if terms else self.read(sp.S.Zero)
        self.budget.spend(sum(_number_steps(term.number) + len(term.powers) for term in terms))

        # With the shared factors and the common denominator out, each term is a polynomial.
        shared = _lowest_powers(terms)
        denominator = lcm(*(term.number.denominator for term in terms))
        expanded = []
        for term in terms:
            rest = Counter(term.powers)
            rest.subtract(shared)
            expanded.append(self._multiplied_out(int(term.number * denominator), rest))

        # The factors of the denominator are the likeliest to divide the sum, so they go first.
        below = [i for i, power in shared.items() if power < 0 and i not in self._variables]
        likely = [self._factors[i] for i in below]
        total = self._factored(polynomials.add(expanded), likely)
        return total * Factored(self, Fraction(1, denominator), shared)

    def _multiplied_out(self, number: int, powers: dict[int, int]) -> Polynomial:
        self.budget.spend(len(powers) + sum(powers.values()))
        # The factors that are plain variables make one monomial, with no multiplication.
        alone = Counter({i: power for i, power in powers.items() if i in self._variables})
        monomial = tuple(sorted(alone.elements(), reverse=True))
        product = {monomial: number}
        for index, power in powers.items():
            if index not in alone:
                for _ in range(power):
                    product = polynomials.multiply(product, self._factors[index], self.budget)
        return product

    def _factored(self, polynomial: Polynomial, likely: Sequence[Polynomial] = ()) -> Factored:
        if not polynomial:
            return self.read(sp.S.Zero)
        number, monomial, rest = polynomials.split_content(polynomial)
        factors = self._factoring.factors(rest, self.budget, likely)
        powers = Counter([*monomial, *map(self._index, factors)])
        return Factored(self, Fraction(number), powers)

    def length(self, function: Factored) -> int:
        """The number of terms in all the factors, which no way of writing them can lessen."""
        return sum(len(self._factors[index]) for index in function.powers)

    def factors(self, function: Factored) -> tuple[sp.Rational, list[tuple[sp.Expr, int]]]:
        """The number, and each factor with its exponent and the sign that sympy would give it."""
        number = sp.Rational(function.number)
        factors = []
        for index, power in function.powers.items():
            sign = self._leading_sign(self._factors[index])
            number *= sign ** abs(power)
            factors.append((self._written(self._factors[index], sp.Integer(sign)), power))
        return number, factors

    def expression(self, function: Factored) -> sp.Expr:
        """The function as a product of its factors."""
        number, factors = self.factors(function)
        return sp.Mul(number, *(factor**power for factor, power in factors))

    def expanded(self, function: Factored) -> sp.Expr:
        """The function as one polynomial over another, both multiplied out."""
        parts = function.numerator(), function.denominator()
        above, below = (self._multiplied_out(int(part.number), part.powers) for part in parts)
        sign = sp.Integer(self._leading_sign(below))
        return self._written(above, sign) / self._written(below, sign)

    def coefficients(self, function: Factored, variable: sp.Symbol) -> dict[int, Factored]:
        """For a polynomial in `variable`, the coefficient of each power that it has."""
        if not function:
            return {}
        (index,) = self.read(variable).powers
        above = function.numerator()
        polynomial = self._multiplied_out(int(above.number), above.powers)
        powers = sorted({monomial.count(index) for monomial in polynomial})
        self.budget.spend(len(powers) * len(polynomial))

        coefficients = {}
        for power in powers:
            part = polynomials.coefficient_of(polynomial, index, power)
            coefficients[power] = self._factored(part) * function / above
        return coefficients

    def _written(self, polynomial: Polynomial, sign: sp.Integer) -> sp.Expr:
        terms = []
        self.budget.spend(NODE_STEPS * sum(2 + len(set(monomial)) for monomial in polynomial))
        for monomial, coefficient in polynomial.items():
            powers = (self._variables[v] ** power for v, power in Counter(monomial).items())
            terms.append(sp.Mul(sign * coefficient, *powers))
        return sp.Add(*terms)

    def _leading_sign(self, polynomial: Polynomial) -> int:
        """By the names of the variables, so not by the order in which they were met."""
        present = sorted(polynomials.variables(polynomial))
        present.sort(key=lambda variable: _precedence(self._variables[variable]))
        rank = {variable: -place for place, variable in enumerate(present)}

        def lexicographic(monomial: tuple[int, ...]) -> list[int]:
            return sorted((rank[variable] for variable in monomial), reverse=True)

        leading = max(polynomial, key=lexicographic)
        return 1 if polynomial[leading] > 0 else -1


def _lowest_powers(terms: Sequence[Factored]) -> dict[int, int]:
    """The lowest exponent of each factor among the terms, where a missing factor has 0."""
    lowest: dict[int, int] = {}
    uses: Counter[int] = Counter()
    for term in terms:
        for index, power in term.powers.items():
            lowest[index] = min(power, lowest.get(index, power))
            uses[index] += 1
    return {i: power for i, power in lowest.items() if power < 0 or uses[i] == len(terms)}


def _precedence(variable: sp.Expr) -> tuple[int, str, int]:
    """sympy's order of variables: single letters, then other names, with x2 before x10."""
    name = variable.name if variable.is_Symbol else "_"
    stem = re.sub(r"\d+$", "", name)
    letter = _LETTERS.index(stem) if len(stem) == 1 and stem in _LETTERS else len(_LETTERS)
    return letter, stem, int(name.removeprefix(stem) or 0)
