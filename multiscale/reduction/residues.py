"""Expressions as numbers modulo a prime, at a fixed point that is as good as generic.

A rational function of degree d that is not zero vanishes at a random point with a chance of about
d/PRIME (the Schwartz-Zippel lemma). So residues tell what is zero, and they never swell.
"""

import hashlib
from dataclasses import dataclass
from math import prod

import sympy as sp

from multiscale.model.budget import GaveUp
from multiscale.model.rational import as_power

# Large, and not a number that a model would hold, as 2^61 - 1 might be.
PRIME = 3_141_592_653_589_793_239


@dataclass(slots=True)
class Residue:
    """An element of the field of integers modulo PRIME. Division by zero raises GaveUp."""

    value: int

    def __bool__(self) -> bool:
        return self.value != 0

    def __neg__(self) -> "Residue":
        return Residue(-self.value % PRIME)

    def __add__(self, other: "Residue") -> "Residue":
        return Residue((self.value + other.value) % PRIME)

    def __mul__(self, other: "Residue") -> "Residue":
        return Residue(self.value * other.value % PRIME)

    def __truediv__(self, other: "Residue") -> "Residue":
        return Residue(self.value * _power(other.value, -1) % PRIME)


def _power(value: int, exponent: int) -> int:
    if exponent < 0 and value % PRIME == 0:
        raise GaveUp
    return pow(value, exponent, PRIME)


class GenericPoint:
    """Gives a value to each symbol, and to whatever else is not rational, as it is first met."""

    def __init__(self) -> None:
        self._known: dict[sp.Expr, int] = {}

    def __call__(self, expr: sp.Expr) -> Residue:
        return Residue(self._value(expr))

    def _value(self, expr: sp.Expr) -> int:
        if expr not in self._known:
            self._known[expr] = self._compute(expr) % PRIME
        return self._known[expr]

    def _compute(self, expr: sp.Expr) -> int:
        if expr.is_Rational:
            return expr.p * _power(expr.q, -1)
        if expr.is_Add:
            return sum(map(self._value, expr.args))
        if expr.is_Mul:
            return prod(map(self._value, expr.args))
        base, exponent = as_power(expr)
        if exponent != 1:
            return _power(self._value(base), exponent)
        # A hash of a counter is random enough, and the same in every run.
        counter = str(len(self._known)).encode()
        return int.from_bytes(hashlib.sha256(counter).digest())
