"""Interval arithmetic: bounds on all that a formula can give while its inputs stay in a box.

This is the natural interval extension (Moore, Interval Analysis, 1966). Each operation bounds its
result from the bounds of its arguments alone, so a variable that occurs twice widens the result,
by an amount that shrinks with the box.

The ends are rounded to nearest, not outward. A bound may thus miss by rounding errors: it can
guide a solver, but is no proof. Every end comes from the inner namespace, which is the place for
an arithmetic that does prove.

Where a formula is undefined in a part of the box, the bounds hold for the rest. Where an operation
is undefined for all its arguments, an end is NaN.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy as sp

from multiscale.model.evaluate import Evaluator, cell_map, constants
from multiscale.model.model import Model
from multiscale.model.nodes import Coupling
from multiscale.model.operations import ORDINARY, operation
from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import OPERATIONS
from multiscale.solvers.arithmetic.namespace import NUMPY

# The functions that rise throughout, each with the ends of its domain. None is no end.
_RISING: dict[str, tuple[float | None, float | None]] = {
    **dict.fromkeys(("exp", "sinh", "tanh", "arctan", "arcsinh", "sign", "floor"), (None, None)),
    **dict.fromkeys(("log", "log10", "log2", "sqrt"), (0.0, None)),
    **dict.fromkeys(("arcsin", "arctanh"), (-1.0, 1.0)),
    "arccosh": (1.0, None),
}


@dataclass(frozen=True, eq=False, slots=True)
class Interval:
    """The numbers from `low` to `high`. Ends that are arrays of one shape make many intervals.

    The result of a test is [1, 1] if it is sure to hold, [0, 0] if it is sure to fail, or [0, 1].
    """

    low: Any
    high: Any

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.low[index], self.high[index])

    def __iter__(self) -> Iterator["Interval"]:
        return map(Interval, self.low, self.high)


def as_interval(value: Any) -> Interval:
    """A plain value as the interval that holds only it. An interval is returned as it is."""
    return value if isinstance(value, Interval) else Interval(value, value)


class Intervals:
    """A namespace with each operation of a graph, on intervals or plain values.

    An operation on plain values alone is the inner namespace's own, and gives a plain value.
    Nothing here branches on a value, so it can be traced by JAX or recorded on a graph.

    Parameters
    ----------
    xp : Arithmetic
        What computes the ends.

    Examples
    --------
    >>> xp = Intervals()
    >>> x = Interval(-1.0, 2.0)
    >>> square = xp.multiply(x, x)
    >>> float(square.low), float(square.high)
    (0.0, 4.0)
    """

    def __init__(self, xp: Any = NUMPY) -> None:
        self.xp = xp

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in OPERATIONS:
            raise AttributeError(f"Interval arithmetic has no operation {name!r}.")
        return partial(self._apply, name)

    def _apply(self, op: str, *args: Any) -> Any:
        if Interval not in map(type, args):
            return operation(self.xp, op)(*args)
        op = ORDINARY.get(op, op)
        # Infinite ends are ordinary here, and so is a NaN on the side that is not chosen.
        with np.errstate(all="ignore"):
            if op in _RISING:
                return self._rising(op, *args)
            return getattr(self, f"_{op}")(*args)

    # Arrays and couplings.

    def vector(self, values: Sequence[Any]) -> Any:
        """Numbers or intervals as one value of shape (len(values),)."""
        if Interval not in map(type, values):
            return self.xp.vector(values)
        each = [as_interval(value) for value in values]
        lows, highs = [x.low for x in each], [x.high for x in each]
        return Interval(self.xp.vector(lows), self.xp.vector(highs))

    def per_cell(self, value: Any, cells: int) -> Any:
        return _at_ends(lambda end: self.xp.per_cell(end, cells), value)

    def spread(self, link: CellMap, totals: Any) -> Any:
        return _at_ends(partial(self.xp.spread, link), totals)

    def class_totals(self, link: CellMap, values: Any) -> Any:
        if not isinstance(values, Interval) or link.mixing is None or np.all(link.mixing >= 0):
            return _at_ends(partial(self.xp.class_totals, link), values)
        gains = replace(link, mixing=np.maximum(link.mixing, 0.0))
        losses = replace(link, mixing=np.maximum(-link.mixing, 0.0))
        return self.subtract(self.class_totals(gains, values), self.class_totals(losses, values))

    # Sets.

    def hull(self, a: Any, b: Any) -> Interval:
        """The least interval that holds both. One that is undefined adds nothing."""
        xp, a, b = self.xp, as_interval(a), as_interval(b)
        only_a = xp.not_equal(b.low, b.low) | xp.not_equal(b.high, b.high)
        return Interval(
            xp.where(only_a | xp.less(a.low, b.low), a.low, b.low),
            xp.where(only_a | xp.less(b.high, a.high), a.high, b.high),
        )

    def _spanning(self, *values: Any) -> Interval:
        return Interval(reduce(self.xp.minimum, values), reduce(self.xp.maximum, values))

    def _chosen(self, test: Any, then: Interval, otherwise: Interval) -> Interval:
        where = self.xp.where
        return Interval(
            where(test, then.low, otherwise.low), where(test, then.high, otherwise.high)
        )

    def _holds(self, x: Interval, value: float) -> Any:
        return self.xp.less_equal(x.low, value) & self.xp.less_equal(value, x.high)

    # Arithmetic.

    def _add(self, a: Any, b: Any) -> Interval:
        a, b = as_interval(a), as_interval(b)
        return Interval(a.low + b.low, a.high + b.high)

    def _subtract(self, a: Any, b: Any) -> Interval:
        a, b = as_interval(a), as_interval(b)
        return Interval(a.low - b.high, a.high - b.low)

    def _negative(self, x: Interval) -> Interval:
        return Interval(-x.high, -x.low)

    def _abs(self, x: Interval) -> Interval:
        xp = self.xp
        # The last abs turns -0 into +0, which matters to whoever divides by it.
        nearest = xp.abs(xp.maximum(xp.maximum(x.low, -x.high), 0.0))
        return Interval(nearest, xp.maximum(xp.abs(x.low), xp.abs(x.high)))

    def _multiply(self, a: Any, b: Any) -> Interval:
        if a is b:
            return _at_ends(lambda end: end * end, self._abs(a))
        if not isinstance(a, Interval):
            a, b = b, a
        if _is_plain_factor(b):
            return Interval(a.low * b, a.high * b) if b > 0 else Interval(a.high * b, a.low * b)
        return self._spanning(*(self._times(x, y) for x in _ends(a) for y in _ends(b)))

    def _times(self, x: Any, y: Any) -> Any:
        """An infinite end stands for large numbers, so its product with 0 is 0."""
        xp = self.xp
        return xp.where(xp.equal(x, 0.0) | xp.equal(y, 0.0), 0.0, x * y)

    def _divide(self, a: Any, b: Any) -> Interval:
        if _is_plain_factor(b):
            return Interval(a.low / b, a.high / b) if b > 0 else Interval(a.high / b, a.low / b)
        xp, a, b = self.xp, as_interval(a), as_interval(b)

        # First a/|b|. If b holds 0, an end of a that points outward becomes infinite.
        size = self._abs(b)
        low = xp.divide(a.low, xp.where(xp.less(a.low, 0.0), size.low, size.high))
        high = xp.divide(a.high, xp.where(xp.less(0.0, a.high), size.low, size.high))

        if_positive, if_negative = Interval(low, high), Interval(-high, -low)
        either = Interval(xp.minimum(low, -high), xp.maximum(high, -low))
        unless_positive = self._chosen(xp.less_equal(b.high, 0.0), if_negative, either)
        return self._chosen(xp.less_equal(0.0, b.low), if_positive, unless_positive)

    def _power(self, base: Any, exponent: Any) -> Interval:
        if not isinstance(exponent, Interval):
            return self._fixed_power(base, exponent)
        xp, base = self.xp, as_interval(base)

        # A negative base has a power at each whole exponent, of either sign.
        has_whole = xp.less_equal(exponent.low, xp.floor(exponent.high))
        signed = xp.less(base.low, 0.0) & has_whole
        size = self._chosen(signed, self._abs(base), self._within(base, 0.0, None))
        corners = self._spanning(*(xp.power(x, y) for x in _ends(size) for y in _ends(exponent)))
        return Interval(xp.where(signed, -corners.high, corners.low), corners.high)

    def _fixed_power(self, base: Interval, exponent: Any) -> Interval:
        """The power is monotone on each side of 0, so the ends and 0 itself bound it."""
        xp = self.xp
        whole = xp.equal(xp.floor(exponent), exponent)
        base = self._chosen(whole, base, self._within(base, 0.0, None))
        nearest_zero = xp.where(self._holds(base, 0.0), 0.0, base.low)
        found = self._spanning(*(xp.power(x, exponent) for x in (*_ends(base), nearest_zero)))

        odd = whole & xp.not_equal(2 * xp.floor(exponent / 2), exponent)
        pole = odd & xp.less(exponent, 0.0) & xp.less(base.low, 0.0) & self._holds(base, 0.0)
        return Interval(xp.where(pole, -math.inf, found.low), found.high)

    def _minimum(self, a: Any, b: Any) -> Interval:
        a, b = as_interval(a), as_interval(b)
        return Interval(self.xp.minimum(a.low, b.low), self.xp.minimum(a.high, b.high))

    def _maximum(self, a: Any, b: Any) -> Interval:
        a, b = as_interval(a), as_interval(b)
        return Interval(self.xp.maximum(a.low, b.low), self.xp.maximum(a.high, b.high))

    # Functions of one argument.

    def _within(self, x: Interval, least: float | None, most: float | None) -> Interval:
        """The part of x in a domain. If there is none, one end stays outside and gives NaN."""
        return Interval(
            x.low if least is None else self.xp.maximum(x.low, least),
            x.high if most is None else self.xp.minimum(x.high, most),
        )

    def _rising(self, op: str, x: Interval) -> Interval:
        return _at_ends(getattr(self.xp, op), self._within(x, *_RISING[op]))

    def _arccos(self, x: Interval) -> Interval:
        x = self._within(x, -1.0, 1.0)
        return Interval(self.xp.arccos(x.high), self.xp.arccos(x.low))

    def _cosh(self, x: Interval) -> Interval:
        return _at_ends(self.xp.cosh, self._abs(x))

    def _passes(self, x: Interval, phase: float, period: float) -> Any:
        """Whether x holds `phase` plus a whole number of periods."""
        turns = _at_ends(lambda end: self.xp.floor((end - phase) / period), x)
        return self.xp.less(turns.low, turns.high)

    def _wave(self, function: Callable[[Any], Any], crest: float, x: Interval) -> Interval:
        ends = self._spanning(function(x.low), function(x.high))
        return Interval(
            self.xp.where(self._passes(x, crest + math.pi, math.tau), -1.0, ends.low),
            self.xp.where(self._passes(x, crest, math.tau), 1.0, ends.high),
        )

    def _sin(self, x: Interval) -> Interval:
        return self._wave(self.xp.sin, math.pi / 2, x)

    def _cos(self, x: Interval) -> Interval:
        return self._wave(self.xp.cos, 0.0, x)

    def _tan(self, x: Interval) -> Interval:
        pole = self._passes(x, math.pi / 2, math.pi)
        return self._chosen(pole, Interval(-math.inf, math.inf), _at_ends(self.xp.tan, x))

    # Tests.

    def _verdict(self, surely: Any, possibly: Any) -> Interval:
        return Interval(self.xp.where(surely, 1.0, 0.0), self.xp.where(possibly, 1.0, 0.0))

    def _as_verdict(self, test: Any) -> Interval:
        return test if isinstance(test, Interval) else self._verdict(test, test)

    def _less(self, a: Any, b: Any) -> Interval:
        a, b = as_interval(a), as_interval(b)
        return self._verdict(self.xp.less(a.high, b.low), self.xp.less(a.low, b.high))

    def _less_equal(self, a: Any, b: Any) -> Interval:
        at_most, a, b = self.xp.less_equal, as_interval(a), as_interval(b)
        return self._verdict(at_most(a.high, b.low), at_most(a.low, b.high))

    def _equal(self, a: Any, b: Any) -> Interval:
        if a is b:
            # This asks whether a value is defined, and bounds hold only where it is.
            return Interval(1.0, 1.0)
        return self._minimum(self._less_equal(a, b), self._less_equal(b, a))

    def _not_equal(self, a: Any, b: Any) -> Interval:
        return self._logical_not(self._equal(a, b))

    def _isfinite(self, x: Interval) -> Interval:
        xp = self.xp
        possibly = xp.less(x.low, math.inf) & xp.less(-math.inf, x.high)
        return self._verdict(xp.isfinite(x.low) & xp.isfinite(x.high), possibly)

    def _logical_and(self, a: Any, b: Any) -> Interval:
        return self._minimum(self._as_verdict(a), self._as_verdict(b))

    def _logical_or(self, a: Any, b: Any) -> Interval:
        return self._maximum(self._as_verdict(a), self._as_verdict(b))

    def _logical_not(self, test: Interval) -> Interval:
        return Interval(1.0 - test.high, 1.0 - test.low)

    def _where(self, test: Any, then: Any, otherwise: Any) -> Interval:
        then, otherwise = as_interval(then), as_interval(otherwise)
        if not isinstance(test, Interval):
            return self._chosen(test, then, otherwise)
        unless_sure = self._chosen(
            self.xp.less(0.0, test.high), self.hull(then, otherwise), otherwise
        )
        return self._chosen(self.xp.less(0.0, test.low), then, unless_sure)


def _ends(value: Any) -> tuple[Any, ...]:
    return (value.low, value.high) if isinstance(value, Interval) else (value,)


def _at_ends(function: Callable[[Any], Any], value: Any) -> Any:
    """A function that never falls, on an interval or on a plain value."""
    if isinstance(value, Interval):
        return Interval(function(value.low), function(value.high))
    return function(value)


def _is_plain_factor(value: Any) -> bool:
    """Whether it is a number whose sign is known now, so that no end has to be chosen later."""
    return isinstance(value, float | int) and value != 0 and math.isfinite(value)


class _Bounding(Evaluator):
    def _whole_power(self, base: Any, exponent: int) -> Any:
        power = self.xp.power(base, float(abs(exponent)))
        return self.xp.divide(1.0, power) if exponent < 0 else power

    def _coupling(self, node: Coupling) -> Any:
        link = cell_map(self.model, node)
        return self.xp.spread(link, self.xp.class_totals(link, self._value(node.operand)))


def enclose(model: Model, expr: sp.Expr, box: Mapping[str, Any], xp: Any = NUMPY) -> Interval:
    """Bounds on an expression of a model, which may use its definitions.

    Parameters
    ----------
    model : Model
    expr : sympy expression
    box : mapping
        An Interval or a plain value for t and for each state that `expr` uses. A parameter or
        column that is not named has the model's value. Arrays broadcast, with the cells last.
        Under a coupling there can be no other axis than the cells.
    xp : Arithmetic
        What computes the ends.

    Examples
    --------
    >>> from multiscale import Model
    >>> model = Model(equations={"x": "-k*x^2"}, parameters={"k": 3}, initial={"x": 1})
    >>> rate = enclose(model, model.derivatives["x"], {"x": Interval(-1.0, 2.0)})
    >>> float(rate.low), abs(float(rate.high))
    (-12.0, 0.0)
    """
    return as_interval(_Bounding(model, constants(model) | dict(box), Intervals(xp))(expr))
