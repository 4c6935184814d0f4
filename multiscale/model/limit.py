"""The value of an expression at and near a point where it is 0/0."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from multiscale.model.operations import operation
from multiscale.model.series import Expansion

# The series serves within this share of its radius of convergence. Further out, the expression as
# it is written loses a factor of 32 or so in accuracy for each order of the zero.
_NEAR = 1 / 32
# So many terms then leave an error of 3e-14 at most.
_TERMS = 9
# The estimate of the radius reads two terms after the first.
_TERMS_FOR_RADIUS = 3


class Limit(NamedTuple):
    """An expression is `inside` times or plus `outside`, and `inside` is 0/0 where `offset` is 0.

    Attributes
    ----------
    offset, outside : sympy expression
        In the names of the model.
    inside : sympy expression
        With `series.OFFSET` standing for the offset.
    join : {"multiply", "add"}
    orders : dict
        The order of the zero of each denominator of `inside`.
    lost : int
        How many terms of a series the divisions use up.
    degree : int
        That of `inside` as a polynomial, with each function taken for its argument.
    reach : sympy expression
        The offset that doubles the variable. It stands in for the radius of a polynomial.
    is_logarithm : bool
        Whether all this describes the logarithm of the expression, which is then a power.
    """

    offset: sp.Expr
    inside: sp.Expr
    outside: sp.Expr
    join: str
    orders: dict[sp.Expr, int]
    lost: int
    degree: int
    reach: sp.Expr
    is_logarithm: bool = False


def with_limit(xp: Any, value_of: Callable[[sp.Expr], Any], limit: Limit, written: Any) -> Any:
    """The Taylor polynomial near the singular point, and the value as it is `written` elsewhere.

    Whether the pole does cancel is checked on the values, since that may depend on parameters. If
    it does not, the written value stands, infinite or not.
    """
    offset = value_of(limit.offset)
    near = _series_serves(xp, value_of, limit, offset)
    if xp is np and not near.any():
        return written

    polynomial = _taylor_polynomial(xp, value_of, limit, offset)
    join = getattr(xp, limit.join)
    value = join(polynomial, value_of(limit.outside))
    if limit.is_logarithm:
        value = xp.exp(value)
    return xp.where(xp.logical_and(near, xp.isfinite(value)), value, written)


def _series_serves(xp: Any, value_of: Callable[[sp.Expr], Any], limit: Limit, offset: Any) -> Any:
    """Where the offset is well within the radius of convergence, and the pole does cancel."""
    magnitude = operation(xp, "magnitude")
    at_most = operation(xp, "at_most")
    short = Expansion(xp, value_of, limit.lost + _TERMS_FOR_RADIUS, limit.orders, sized=True)
    short.from_power(short(limit.inside), 0)

    # The reciprocal of the radius is the sum of these.
    rates = short.rates or [xp.divide(float(limit.degree), magnitude(value_of(limit.reach)))]
    share_of_radius = xp.multiply(magnitude(offset), reduce(xp.add, rates))
    near = xp.logical_or(at_most(share_of_radius, _NEAR), xp.equal(offset, 0.0))
    return reduce(xp.logical_and, [term.is_zero for term in short.dropped], near)


def _taylor_polynomial(
    xp: Any, value_of: Callable[[sp.Expr], Any], limit: Limit, offset: Any
) -> Any:
    """Of `inside`, by Horner's scheme."""
    count = _TERMS + limit.degree - 1
    expand = Expansion(xp, value_of, limit.lost + count, limit.orders, sized=False)
    terms = expand(limit.inside).terms

    length = min(count, max(terms, default=0) + 1)
    coefficients = [terms[k].value if k in terms else 0.0 for k in range(length)]
    polynomial = coefficients.pop() if coefficients else 0.0
    for coefficient in reversed(coefficients):
        polynomial = xp.add(coefficient, xp.multiply(offset, polynomial))
    return polynomial
