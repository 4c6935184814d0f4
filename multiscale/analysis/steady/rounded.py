"""Numbers that carry a bound on their rounding, so that b - mu is zero if b and mu agree."""

from dataclasses import dataclass

import numpy as np

# Some ten roundings. A sum that is below this share of its parts is taken to be zero.
ROUNDING = 1e-15


@dataclass(frozen=True, slots=True)
class Rounded:
    """`value` is off by at most `bound` times the unit roundoff. It is false if it may be zero.

    This is a running error bound (Higham, Accuracy and Stability of Numerical Algorithms, 3.3).
    """

    value: float
    bound: float

    @classmethod
    def of(cls, value: float) -> "Rounded":
        return cls(float(value), abs(float(value)))

    def __bool__(self) -> bool:
        return not (self.value == 0 or abs(self.value) < ROUNDING * self.bound)

    def __neg__(self) -> "Rounded":
        return Rounded(-self.value, self.bound)

    def __add__(self, other: "Rounded") -> "Rounded":
        return Rounded(self.value + other.value, self.bound + other.bound)

    def __mul__(self, other: "Rounded") -> "Rounded":
        bound = abs(self.value) * other.bound + abs(other.value) * self.bound
        return Rounded(self.value * other.value, bound)

    def __truediv__(self, other: "Rounded") -> "Rounded":
        quotient = self.value / other.value
        return Rounded(quotient, (self.bound + abs(quotient) * other.bound) / abs(other.value))

    def __pow__(self, exponent: float) -> "Rounded":
        with np.errstate(all="ignore"):
            power = float(np.power(self.value, exponent))
        relative = self.bound / abs(self.value) if self.value else 1.0
        return Rounded(power, abs(power) * (1 + abs(exponent) * relative))


# An exact 1, which adds no rounding to a product.
ONE = Rounded(1.0, 0.0)
