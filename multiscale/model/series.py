"""Laurent series of an expression in one variable, whose coefficients are values of any namespace.

This is Taylor arithmetic (Griewank and Walther, Evaluating Derivatives, chapter 13), with negative
powers. A coefficient may carry the size of the terms that it was added up from. That tells a zero
which rounding has blurred from a number that is merely small.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import sympy as sp

from multiscale.model.operations import operation

# The variable. No model can have this name.
OFFSET = sp.Symbol("#u", real=True)

# A coefficient is zero if it is at most this share of its size: a few roundings.
_ROUNDING = 8 * sys.float_info.epsilon
# The relative change by which the slope of a function is estimated, for the size of its value.
_NUDGE = 1e-8

# The functions f with f'' = sign*f: the function that is the slope, its factor, and that sign.
_OWN_CURVATURE = {
    sp.exp: ("exp", 1, 1),
    sp.sin: ("cos", 1, -1),
    sp.cos: ("sin", -1, -1),
    sp.sinh: ("cosh", 1, 1),
    sp.cosh: ("sinh", 1, 1),
}
_QUOTIENTS = {sp.tan: (sp.sin, sp.cos), sp.cot: (sp.cos, sp.sin), sp.tanh: (sp.sinh, sp.cosh)}
_INVERSES = {
    sp.log: "log",
    **{getattr(sp, f"a{f}"): f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
ANALYTIC = (*_OWN_CURVATURE, *_QUOTIENTS, *_INVERSES)


class NoSeries(ValueError):
    """The expression has a branch point or an essential singularity at 0, or vanishes too fast."""


@dataclass(frozen=True, slots=True)
class Coefficient:
    """A `value` of the namespace `xp`. Its error is a few roundings of `size`, if that is kept."""

    xp: Any
    value: Any
    size: Any = None

    @property
    def magnitude(self) -> Any:
        return operation(self.xp, "magnitude")(self.value)

    @property
    def is_zero(self) -> Any:
        return operation(self.xp, "at_most")(self.magnitude, self.xp.multiply(_ROUNDING, self.size))

    def __add__(self, other: "Coefficient") -> "Coefficient":
        size = None if self.size is None else self.xp.add(self.size, other.size)
        return Coefficient(self.xp, self.xp.add(self.value, other.value), size)

    def __mul__(self, other: "Coefficient | float") -> "Coefficient":
        xp = self.xp
        times = xp.multiply
        if not isinstance(other, Coefficient):
            size = None if self.size is None else times(self.size, abs(float(other)))
            return Coefficient(xp, times(self.value, float(other)), size)
        size = None
        if self.size is not None:
            # The product rule.
            size = xp.add(times(self.magnitude, other.size), times(other.magnitude, self.size))
        return Coefficient(xp, times(self.value, other.value), size)

    def through(self, function: Callable[[Any], Any]) -> "Coefficient":
        """A function of this number. Its size grows with the function's slope."""
        xp = self.xp
        result = Coefficient(xp, function(self.value))
        if self.size is None:
            return result
        nudged = function(xp.add(self.value, xp.multiply(_NUDGE, self.size)))
        change = Coefficient(xp, xp.divide(xp.subtract(nudged, result.value), _NUDGE))
        return Coefficient(xp, result.value, xp.add(result.magnitude, change.magnitude))


class Series(NamedTuple):
    """The coefficients by their power. One that is missing is 0, below the power `unknown`."""

    terms: dict[int, Coefficient]
    unknown: float = math.inf

    @property
    def lowest(self) -> float:
        return min(self.terms, default=self.unknown)


class Expansion:
    """Expands expressions in OFFSET about 0.

    Parameters
    ----------
    xp : namespace
    value_of : callable
        The value of an expression that does not have OFFSET.
    length : int
        Powers from this one on are dropped along the way.
    orders : dict
        The power with which each denominator begins.
    sized : bool
        Whether the coefficients keep their sizes.
    finds_orders : bool
        Whether to add to `orders` from the values, which must then be plain numbers with sizes.

    Attributes
    ----------
    dropped : list of Coefficient
        Those that were taken for 0. The series is right only if they are.
    rates : list
        The reciprocal of their sum estimates the radius of convergence from below.
    """

    def __init__(
        self,
        xp: Any,
        value_of: Callable[[sp.Expr], Any],
        length: int,
        orders: dict[sp.Expr, int],
        sized: bool,
        finds_orders: bool = False,
    ) -> None:
        self._xp = xp
        self._value_of = value_of
        self._length = length
        self._orders = orders
        self._sized = sized
        self._finds_orders = finds_orders
        self._known: dict[sp.Expr, Series] = {}
        self.dropped: list[Coefficient] = []
        self.rates: list[Any] = []

    def __call__(self, expr: sp.Expr) -> Series:
        if expr not in self._known:
            self._known[expr] = self._expand(expr)
        return self._known[expr]

    def from_power(self, series: Series, power: int) -> Series:
        """The series without its lower terms, which are noted in `dropped`."""
        if series.unknown <= power:
            raise NoSeries
        self.dropped += [c for k, c in series.terms.items() if k < power]
        return Series({k: c for k, c in series.terms.items() if k >= power}, series.unknown)

    def order(self, expr: sp.Expr) -> int:
        """The lowest power whose coefficient is not zero."""
        if expr not in self._orders:
            terms = self(expr).terms if self._finds_orders else {}
            powers = [k for k, c in terms.items() if not c.is_zero]
            if not powers:
                raise NoSeries
            self._orders[expr] = min(powers)
        return self._orders[expr]

    def _number(self, value: Any) -> Coefficient:
        plain = Coefficient(self._xp, value)
        return Coefficient(self._xp, value, plain.magnitude) if self._sized else plain

    def _expand(self, expr: sp.Expr) -> Series:
        if expr == OFFSET:
            return Series({1: self._number(1.0)})
        # The size of a sum comes from its terms, even where they are constants.
        if not (expr.has(OFFSET) or (self._sized and (expr.is_Add or expr.is_Mul))):
            return Series({0: self._number(self._value_of(expr))})
        if expr.is_Add:
            return self._sum([self(arg) for arg in expr.args])
        if expr.is_Mul:
            return reduce(self._product, map(self, expr.args))
        if expr.is_Pow:
            return self._power(*expr.args)
        if expr.func in _OWN_CURVATURE:
            return self._solution(expr.func, self(expr.args[0]))
        if expr.func in _QUOTIENTS:
            above, below = (f(expr.args[0], evaluate=False) for f in _QUOTIENTS[expr.func])
            return self._product(self(above), self._reciprocal(below))
        if expr.func in _INVERSES:
            return self._integral(expr)
        raise NoSeries

    def _collected(self, terms: list[tuple[int, Coefficient]], unknown: float) -> Series:
        """The sum of some terms, each with its power, cut off where it is not known or too long."""
        if any(k >= self._length for k, _ in terms):
            unknown = min(unknown, self._length)
        total: dict[int, Coefficient] = {}
        for k, c in terms:
            if k < unknown:
                total[k] = total[k] + c if k in total else c
        return Series(dict(sorted(total.items())), unknown)

    def _sum(self, parts: list[Series]) -> Series:
        terms = [term for part in parts for term in part.terms.items()]
        return self._collected(terms, min(part.unknown for part in parts))

    def _product(self, a: Series, b: Series) -> Series:
        """The Cauchy product, as far as both factors determine it."""
        unknown = min(a.unknown + b.lowest, b.unknown + a.lowest)
        if max(a.terms, default=0) + max(b.terms, default=0) >= self._length:
            unknown = min(unknown, self._length)
        pairs = [(i, j) for i in a.terms for j in b.terms if i + j < unknown]
        products = [(i + j, a.terms[i] * b.terms[j]) for i, j in pairs]
        return self._collected(products, unknown)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Series:
        if not exponent.is_Integer:
            logarithm = self(sp.log(base, evaluate=False))
            return self._solution(sp.exp, self._product(self(exponent), logarithm))
        factor = self(base) if exponent > 0 else self._reciprocal(base)
        # By repeated squaring, from the highest bit down.
        result = factor
        for bit in f"{abs(int(exponent)):b}"[1:]:
            result = self._product(result, result)
            if bit == "1":
                result = self._product(result, factor)
        return result

    def _note_rates(self, terms: dict[int, Coefficient]) -> None:
        """How soon the first two of these terms, all of positive powers, reach 1."""
        for k in sorted(terms)[:2]:
            size = terms[k].magnitude
            if k == 1:
                self.rates.append(size)
            elif k == 2:
                self.rates.append(self._xp.sqrt(size))
            else:
                self.rates.append(self._xp.power(size, 1 / k))

    def _reciprocal(self, expr: sp.Expr) -> Series:
        """1/(c u^p (1 + r_1 u + ...)), by the recurrence q_n = -(r_1 q_(n-1) + ... + r_n q_0)."""
        order = self.order(expr) if expr.has(OFFSET) else 0
        series = self.from_power(self(expr), order)
        if order not in series.terms:
            raise NoSeries
        first = series.terms[order].through(lambda x: self._xp.divide(1.0, x))
        rest = {k - order: c * first for k, c in series.terms.items() if k > order}
        if not rest:
            return Series({-order: first}, series.unknown - 2 * order)
        self._note_rates(rest)

        count = int(min(series.unknown - order, self._length))
        result = {0: first}
        for n in range(1, count):
            if parts := [c * result[n - k] for k, c in rest.items() if n - k in result]:
                result[n] = reduce(add, parts) * -1
        return Series({n - order: c for n, c in result.items()}, count - order)

    def _split(self, argument: Series) -> tuple[Coefficient, dict[int, Coefficient], int]:
        """The value at 0 of a function's argument, its other terms, and how many are known."""
        series = self.from_power(argument, 0)
        rest = {k: c for k, c in series.terms.items() if k}
        start = series.terms.get(0, self._number(0.0))
        return start, rest, int(min(series.unknown, self._length))

    def _solution(self, function: Any, argument: Series) -> Series:
        """f(w), from f' = g and g' = sign*f, by comparing coefficients.

        That gives f_n = the sum over k of (k/n) w_k g_(n-k), and likewise for g.
        """
        slope, factor, sign = _OWN_CURVATURE[function]
        start, rest, count = self._split(argument)
        self._note_rates(rest)
        f = {0: start.through(getattr(self._xp, function.__name__))}
        g = f if function is sp.exp else {0: start.through(getattr(self._xp, slope)) * factor}

        for n in range(1, count):
            # By the power of the coefficient that each multiplies.
            weights = {n - k: w * (k / n) for k, w in rest.items() if n - k in f}
            if not weights:
                continue
            f[n] = reduce(add, (weight * g[power] for power, weight in weights.items()))
            if g is not f:
                g[n] = reduce(add, (weight * f[power] for power, weight in weights.items())) * sign
        return Series(f, count)

    def _integral(self, expr: sp.Expr) -> Series:
        """f(w), for a function whose slope is algebraic: the integral of f'(w) w'."""
        start, rest, count = self._split(self(expr.args[0]))
        terms = {0: start.through(getattr(self._xp, _INVERSES[expr.func]))}
        if not expr.has(OFFSET):
            return Series(terms)

        is_logarithm = expr.func is sp.log
        slope = self._reciprocal(expr.args[0]) if is_logarithm else self(expr.fdiff())
        if slope.lowest < 0 or (is_logarithm and self.order(expr.args[0])):
            # It is a branch point.
            raise NoSeries
        inner_slope = Series({k - 1: c * k for k, c in rest.items()}, count - 1)
        product = self._product(slope, inner_slope)
        terms |= {k + 1: c * (1 / (k + 1)) for k, c in product.terms.items()}
        return Series(terms, product.unknown + 1)
