"""Whether a pole cancels: a series about its zeros, with arbitrary values for the other names."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from multiscale.model.limit import Limit
from multiscale.model.removable.zeros import Change, changed, changes_for, has_two_exponentials
from multiscale.model.series import OFFSET, Expansion, NoSeries

# The search expands this far, which finds zeros up to the fifth order.
_PROBED_TERMS = 6
# The highest degree of a polynomial that is expanded.
_HIGHEST_DEGREE = 40

# Takes a number for each symbol, and gives a function that evaluates expressions as written.
Valuer = Callable[[dict[sp.Symbol, Any]], Callable[[sp.Expr], Any]]


class Probe:
    """For a `part` of a sum or a product that is written out. `join` is "add" or "multiply"."""

    def __init__(self, part: sp.Expr, join: str, valuer: Valuer) -> None:
        self._part = part
        self._join = join
        self._valuer = valuer

    def limits(self, pole: sp.Expr) -> tuple[list[Limit], bool]:
        """The limits at the zeros of a pole, and whether it cancels whatever the parameters."""
        part = self._part
        tried = [(change, changed(part, change)) for change in changes_for(pole, part)]
        # A change of variable that brings in a denominator brings in a singular point.
        tried.sort(key=lambda pair: len(divisors(pair[1]) - {OFFSET}))

        doubtful: dict[int, Limit] = {}
        for i, (change, expr) in enumerate(tried):
            limit = self._limit(change, expr, assumed=None)
            if limit is None:
                continue
            new_divisors = divisors(limit.outside) - divisors(part)
            if not any(divisor.is_Add for divisor in new_divisors):
                return [limit], True
            doubtful[i] = limit

        if has_two_exponentials(pole):
            for i, (change, expr) in enumerate(tried):
                limit = self._limit(change, expr, assumed=changed(pole, change))
                if limit is not None:
                    doubtful.setdefault(i, limit)
        return list(doubtful.values()), False

    def _limit(self, change: Change, expr: sp.Expr, assumed: sp.Expr | None) -> Limit | None:
        """The limit of `expr` as OFFSET goes to 0, if it has one.

        With `assumed`, that denominator and a polynomial above it are taken to vanish together.
        They may, as in (V - a)/(1 - exp(V - b)), for values that are not known here.
        """
        if expr.has(sp.nan, sp.zoo):
            return None
        # Arbitrary numbers from 1 to 2, between which no simple relation holds.
        names = sorted(expr.free_symbols - {OFFSET}, key=str)
        value_of = self._valuer({s: np.sqrt(i + math.pi) % 1 + 1 for i, s in enumerate(names)})
        # Each expansion adds the orders that it finds.
        orders = {} if assumed is None else {assumed: 1}

        def expansion() -> Expansion:
            return Expansion(np, value_of, _PROBED_TERMS, orders, sized=True, finds_orders=True)

        def takes_part(factor: sp.Expr) -> bool:
            """Whether a factor is zero or infinite at the origin."""
            if not factor.has(OFFSET):
                return False
            if assumed is not None:
                return factor.has(assumed) or bool(factor.is_polynomial(OFFSET))
            try:
                expand = expansion()
                return bool(expand(factor).lowest < 0 or expand.order(factor))
            except NoSeries:
                return False

        with np.errstate(all="ignore"):
            inside = expr
            outside = sp.S.Zero
            if self._join == "multiply":
                singular, regular = sp.sift(sp.Mul.make_args(expr), takes_part, binary=True)
                inside = sp.Mul(*singular)
                outside = sp.Mul(*regular)
            if assumed is not None and not _is_a_polynomial_over(inside, assumed):
                return None

            # It has a limit if the terms of the negative powers, which are dropped, are all zero.
            try:
                expand = expansion()
                series = expand.from_power(expand(inside), 0)
            except NoSeries:
                return None
            if assumed is None and not all(term.is_zero for term in expand.dropped):
                return None

        # If nothing was dropped, no denominator is 0 here.
        if not expand.dropped or (degree := _degree(inside)) > _HIGHEST_DEGREE:
            return None
        lost = int(max(_PROBED_TERMS - series.unknown, 0))
        outside = outside.xreplace({OFFSET: change.offset})
        return Limit(change.offset, inside, outside, self._join, orders, lost, degree, change.reach)


def _is_a_polynomial_over(expr: sp.Expr, denominator: sp.Expr) -> bool:
    """Whether it has the denominator, and is else a polynomial in OFFSET that is no constant."""
    above = expr.xreplace({denominator: sp.Symbol("#d")})
    return bool(expr.has(denominator) and above.has(OFFSET) and above.is_polynomial(OFFSET))


def divisors(expr: sp.Expr) -> set[sp.Expr]:
    """All that an expression divides by, numbers apart."""
    powers = expr.atoms(sp.Pow)
    bases = {power.base for power in powers if power.exp.is_negative and not power.base.is_number}
    return bases | {sp.sin(cotangent.args[0]) for cotangent in expr.atoms(sp.cot)}


def _degree(expr: sp.Expr) -> int:
    """A bound on the degree of the polynomials in OFFSET that an expression holds."""
    if not expr.args or not expr.has(OFFSET):
        return 1
    degrees = [_degree(arg) for arg in expr.args if arg.has(OFFSET)]
    if expr.is_Pow and expr.exp.is_Integer:
        return degrees[0] * max(int(expr.exp), 1)
    return sum(degrees) if expr.is_Mul else max(degrees)
