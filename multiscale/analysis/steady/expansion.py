"""The equations of a model multiplied out, cell by cell, with numbers for the parameters.

Each becomes a sum of terms, and a term is a number times powers of variables. A variable is a
state, an inner sum such as the K + S of a denominator, or a function of other variables.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from math import inf

import numpy as np
import sympy as sp

from multiscale.analysis.steady.rounded import ONE, Rounded
from multiscale.model import nodes
from multiscale.model.budget import Budget, attempt
from multiscale.model.evaluate import Evaluator, cell_map, constants
from multiscale.model.model import Model
from multiscale.model.scales import needed

# Pairs of a variable and its exponent, by rising variable. The states are the first variables.
Monomial = tuple[tuple[int, float], ...]
Sum = dict[Monomial, Rounded]

# The terms that multiplying out may make: so many, and so many more for each state.
_TERMS = 3000
_TERMS_FOR_A_STATE = 50
# Within that budget every product is multiplied out, or else those of at most so many terms.
_SHORT_PRODUCT = 12
# A higher power of a sum would lose too many digits by being multiplied out.
_HIGHEST_POWER = 3


@dataclass(frozen=True)
class Call:
    """A function of variables. `head` is an expression in `argument(0)`, `argument(1)`, ..."""

    head: sp.Expr
    arguments: tuple[int, ...]


def argument(place: int) -> sp.Symbol:
    # No name of a model has a space.
    return nodes.symbol(f"argument {place}")


@cache
def _head(function: type, count: int) -> sp.Expr:
    return function(*map(argument, range(count)))


@dataclass(frozen=True)
class Expansion:
    """`rates` has a sum for each state. `inner` defines the variables that follow the states."""

    rates: list[Sum]
    inner: list[Sum | Call]


def layout(model: Model) -> dict[str, slice]:
    """The place of each state in a vector of all. A per-cell state has one entry for each cell."""
    places = {}
    first = 0
    for name in model.states:
        width = len(model.strata) if model.strata and name in model.strata.states else 1
        places[name] = slice(first, first + width)
        first += width
    return places


def expand(model: Model) -> Expansion:
    """The derivative of each differential state, and the constraint of each algebraic one."""
    for longest in (inf, _SHORT_PRODUCT):
        budget = Budget(_TERMS + _TERMS_FOR_A_STATE * model.size)
        if expansion := attempt(_Expander(model, longest, budget).expansion):
            return expansion
    return _Expander(model, 1, Budget(0)).expansion()


def _add(sums: Iterable[Sum]) -> Sum:
    """Terms that cancel to within their rounding are dropped."""
    total: Sum = {}
    for terms in sums:
        for monomial, number in terms.items():
            total[monomial] = total[monomial] + number if monomial in total else number
    return {monomial: number for monomial, number in total.items() if number}


def _constant(number: Rounded) -> Sum:
    return {(): number} if number else {}


def _power_of(variable: int, exponent: float = 1.0) -> Sum:
    return {((variable, exponent),): ONE}


def _is_constant(terms: Sum) -> bool:
    return terms.keys() <= {()}


def _value(constant: Sum) -> float:
    return constant[()].value if constant else 0.0


def _joined(left: Monomial, right: Monomial) -> Monomial:
    """The product of two monomials."""
    if not left or not right:
        return left or right
    exponents = defaultdict(float, left)
    for variable, exponent in right:
        exponents[variable] += exponent
    return tuple(sorted(pair for pair in exponents.items() if pair[1]))


class _Expander:
    """Turns expressions into lists of sums: one for each cell, or a single one if they agree."""

    def __init__(self, model: Model, longest: float, budget: Budget) -> None:
        self.model = model
        self.longest = longest
        self.budget = budget
        self.inner: list[Sum | Call] = []
        self.variables: dict[object, int] = {}

        self.known: dict[sp.Expr, list[Sum]] = {}
        for name, values in constants(model).items():
            numbers = map(Rounded.of, np.atleast_1d(values))
            self.known[nodes.symbol(name)] = list(map(_constant, numbers))
        for name, place in layout(model).items():
            variables = range(place.start, place.stop)
            self.known[nodes.symbol(name)] = list(map(_power_of, variables))

    def expansion(self) -> Expansion:
        equations = {**self.model.derivatives, **self.model.constraints}
        for name, expr in needed(self.model.definitions, equations.values()).items():
            self.known[nodes.symbol(name)] = self.sums(expr)

        rates = []
        for name, place in layout(self.model).items():
            sums = self.sums(equations[name])
            rates += sums * ((place.stop - place.start) // len(sums))
        return Expansion(rates, self.inner)

    def sums(self, expr: sp.Expr) -> list[Sum]:
        if expr not in self.known:
            self.known[expr] = self._convert(expr)
        return self.known[expr]

    def _convert(self, expr: sp.Expr) -> list[Sum]:
        if expr.is_Atom:
            return [_constant(Rounded.of(Evaluator(self.model, {})(expr)))]
        if isinstance(expr, nodes.Coupling):
            return self._coupled(expr)

        operands = [self.sums(part) for part in expr.args]
        cells = max(map(len, operands))
        by_cell = zip(*(sums * (cells // len(sums)) for sums in operands), strict=True)
        return [self._applied(expr, parts) for parts in by_cell]

    def _applied(self, expr: sp.Expr, parts: Sequence[Sum]) -> Sum:
        """The operation at the top of `expr`, on the sums of its arguments in one cell."""
        if expr.is_Add:
            return _add(parts)
        if expr.is_Mul:
            return reduce(self._product, parts)
        if expr.is_Pow and _is_constant(parts[1]):
            return self._power(parts[0], _value(parts[1]))
        if isinstance(expr, nodes.Where) and _is_constant(parts[0]):
            return parts[1] if parts[0] else parts[2]

        head = _head(expr.func, len(parts))
        if all(map(_is_constant, parts)):
            values = {argument(i).name: np.float64(_value(part)) for i, part in enumerate(parts)}
            return _constant(Rounded.of(Evaluator(self.model, values)(head)))
        call = Call(head, tuple(map(self._inner_sum, parts)))
        return _power_of(self._variable(call, call))

    def _product(self, left: Sum, right: Sum) -> Sum:
        """Multiplied out, unless that is too long: each factor is then an inner sum."""
        count = len(left) * len(right)
        if count > 1 and not (_is_constant(left) or _is_constant(right)):
            if count > self.longest:
                left = self._as_one_term(left)
                right = self._as_one_term(right)
            else:
                self.budget.spend(count)
        return _add({_joined(m, n): a * b for n, b in right.items()} for m, a in left.items())

    def _power(self, base: Sum, exponent: float) -> Sum:
        if _is_constant(base):
            return _constant(base.get((), Rounded.of(0.0)) ** exponent)
        if exponent in range(_HIGHEST_POWER + 1):
            return reduce(self._product, [base] * int(exponent), {(): ONE})

        ((monomial, number),) = self._as_one_term(base).items()
        # The root of a product is the product of the roots only if no factor can be negative.
        plain = number.value > 0 and len(monomial) == 1 and monomial[0][1] == 1
        if not (exponent.is_integer() or plain):
            return _power_of(self._inner_sum(base), exponent)
        return {tuple((variable, e * exponent) for variable, e in monomial): number**exponent}

    def _coupled(self, node: nodes.Coupling) -> list[Sum]:
        """The three steps of a CellMap, on sums: add up by class, mix, and read."""
        link = cell_map(self.model, node)
        operand = self.sums(node.operand)
        members: list[list[Sum]] = [[] for _ in range(link.classes)]
        for cell, group in enumerate(link.source):
            members[group].append(operand[cell % len(operand)])
        totals = list(map(_add, members))

        if link.mixing is not None:
            totals = [self._weighted(weights, totals) for weights in link.mixing]
        if isinstance(node, nodes.Total):
            return totals
        return [totals[group] if group < link.classes else {} for group in link.target]

    def _weighted(self, weights: np.ndarray, sums: Sequence[Sum]) -> Sum:
        products = []
        for j in np.flatnonzero(weights).tolist():
            weight = _constant(Rounded.of(weights[j]))
            products.append(self._product(weight, sums[j]))
        return _add(products)

    def _as_one_term(self, terms: Sum) -> Sum:
        return terms if len(terms) == 1 else _power_of(self._inner_sum(terms))

    def _inner_sum(self, terms: Sum) -> int:
        """The variable that stands for a sum. Equal sums share one."""
        key = frozenset((monomial, number.value) for monomial, number in terms.items())
        return self._variable(key, terms)

    def _variable(self, key: object, definition: Sum | Call) -> int:
        if key not in self.variables:
            self.variables[key] = self.model.size + len(self.inner)
            self.inner.append(definition)
        return self.variables[key]
