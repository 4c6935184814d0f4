"""A limit on algebra that counts its work, so that no clock decides an answer.

A step is about the work of multiplying two terms of a polynomial: a microsecond, roughly. Steps
are charged from the sizes of the operands, before the work is done. What is charged must depend
on the expressions alone, so never on the order of a set or on a cache that outlives the budget.
"""

from collections.abc import Callable
from typing import TypeVar

import sympy as sp
from sympy.polys.polyerrors import BasePolynomialError

from multiscale.model.sizes import tree_size

T = TypeVar("T")

# The steps that sympy takes to build one node of an expression, as in a substitution.
NODE_STEPS = 10


class GaveUp(Exception):
    """The algebra has no closed form to offer, or none within its budget."""


class Budget:
    """The steps that are left to a piece of algebra."""

    def __init__(self, steps: int, whole: "Budget | None" = None) -> None:
        self.left = steps
        self._whole = whole

    def share(self, steps: int) -> "Budget":
        """A budget of at most `steps`, whose spending counts against this one too."""
        return Budget(min(steps, self.left), self)

    def spend(self, steps: int) -> None:
        """Pay for work that is about to be done. If it is too much, raise GaveUp and pay none."""
        if steps > self.left:
            raise GaveUp
        if self._whole is not None:
            self._whole.spend(steps)
        self.left -= steps

    def spend_on(self, *expressions: sp.Expr) -> None:
        """Pay for one pass of sympy over each expression."""
        self.spend(NODE_STEPS * sum(map(tree_size, expressions)))


def attempt(work: Callable[[], T]) -> T | None:
    """The result of `work`, or None if it gives up or sympy does."""
    try:
        return work()
    except (GaveUp, NotImplementedError, RecursionError, BasePolynomialError):
        return None
