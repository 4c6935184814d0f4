"""Stops for the narrow smooth pulses in time, which a step could pass over without a trace.

Sums and low powers make nothing narrow, so the parts that are watched are the exponentials, the
high or negative powers, and the products of such. Each is watched alone. A baseline, a trend, a
state or an amplitude beside it then makes no difference.

The horizon is cut until the part is monotone or nearly flat on each piece. Its values at the cuts
then show every rise and fall. One that makes the middle half of its change in a short time gets a
stop at each end of that half. No step can span those, and a step that ends on one sees a quarter
of the change at least, which is enough for the control of the error to resolve the rest.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from multiscale.errors import InputError
from multiscale.model import nodes, traits
from multiscale.model.printer import to_text
from multiscale.solvers.arithmetic.intervals import Interval
from multiscale.solvers.numeric.curves import Curve, Flags, Marks, Pieces, Times, has_inside, joined

# A product of this many factors t, sin or cos is too broad to be missed. (1 + cos(t))^4 is one.
_BROAD_DEGREE = 4
# A change is narrow if its middle half takes less than a sixth of the whole rise or fall, and of
# the longest step, which is a fiftieth of the horizon. The middle half of a sine takes a third.
_SHARE_OF_THE_CHANGE, _SHARE_OF_THE_HORIZON = 1 / 6, 1 / 300
# A part that stays within this factor on a piece is flat there. Within the second factor on the
# whole horizon, it is never quiet enough for the step to grow past it.
_FLAT, _NEVER_QUIET = 2.0, 100.0
# A part that grows or decays no faster than by this many factors of e over the horizon changes by
# less than _NEVER_QUIET within the longest step.
_GENTLE = 200.0
# A value is lost beside one this many times larger, and a smaller change is rounding.
_LOST = 1e-12
# Beyond these a part has underflowed or overflowed.
_TINY, _HUGE = 1e-290, 1e290
# The ends of the middle half are placed to this share of the change.
_PLACED = 1 / 16
# A pulse that is shorter than this, relative to t, spans too few floats to be integrated.
_UNRESOLVED = 1e-13
# Stops are rounded to a grid, with this threshold. Round inputs would put them right on a half.
_ROUND_UP_FROM = 0.618


class Pulse(nodes.Node):
    """Among the switches in time: a part of the field whose narrow rises and falls get stops."""

    word = "pulse"


class Bend(Pulse):
    """A function that peaks where a part of the field has a narrow step or corner."""


class Kind(NamedTuple):
    """What an expression depends on. `coupled` is true if t stands under a coupling.

    `degree` is that of a polynomial in t, sines and cosines, and infinite for anything else.
    """

    on_time: bool = False
    on_state: bool = False
    coupled: bool = False
    periodic: bool = False
    degree: float = 0

    @property
    def is_forcing(self) -> bool:
        return self.on_time and not self.on_state


def kind_of(
    times: traits.Symbols, states: traits.Symbols, expr: sp.Expr, parts: list[Kind]
) -> Kind:
    """The rule of a Trait. `times` are t and the states that count as linear functions of it."""
    if not parts:
        return Kind(on_time=True, degree=1) if expr in times else Kind(on_state=expr in states)
    on_time, on_state, coupled, periodic, degrees = zip(*parts, strict=True)
    if not any(on_time):
        return Kind(on_state=any(on_state))

    is_wave = isinstance(expr, sp.sin | sp.cos)
    degree: float
    if is_wave:
        degree = 1
    elif expr.is_Mul:
        degree = sum(degrees)
    elif expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        degree = degrees[0] * int(expr.exp)
    elif isinstance(expr, nodes.Comparison):
        degree = 0
    else:
        degree = math.inf if expr.is_Pow or traits.is_curved(expr) else max(degrees)
    is_coupled = any(coupled) or isinstance(expr, nodes.Coupling)
    return Kind(True, any(on_state), is_coupled, any(periodic) or is_wave, degree)


def watched(
    definitions: Mapping[str, sp.Expr], kind: traits.Trait[Kind], expr: sp.Expr
) -> Iterator[Pulse]:
    """What must be watched for one operation, leaving aside its arguments."""

    def is_narrow(e: sp.Expr) -> bool:
        return kind(e).degree > _BROAD_DEGREE

    def inside(e: sp.Expr, opens: str) -> Iterator[sp.Expr]:
        """The parts in t alone that are reached through the operations which `opens` names."""
        pending, seen = [e], set()
        while pending:
            part = traits.meaning(definitions, pending.pop())
            if part in seen or not kind(part).on_time:
                continue
            seen |= {part} if kind(part).on_state else set()
            if type(part).__name__ in opens.split():
                pending += part.args if kind(part).on_state or not part.is_Add else []
            if kind(part).is_forcing and not (kind(part).coupled or part.is_Mul):
                yield part

    if not is_narrow(expr) or expr.is_Add or isinstance(expr, nodes.Node):
        return
    if expr.is_Mul:
        # A wave only modulates the rest, and the terms of a sum are watched on their own.
        factors = [
            factor
            for factor in inside(expr, "Mul")
            if (is_narrow(factor) and not factor.is_Add)
            or (0 < kind(factor).degree <= _BROAD_DEGREE and not kind(factor).periodic)
        ]
        if len(factors) > 1 and is_narrow(product := sp.Mul(*factors)):
            yield Pulse(product)
    elif kind(expr).on_state:
        # Where a state sets the width, as in exp(-x*(t - 5)^2), the place is still known.
        for part in inside(expr.args[0], "Add Mul Pow"):
            if part.is_Add and not (is_narrow(part) or kind(part).periodic):
                yield Bend(1 / part)
    elif not kind(expr).coupled:
        yield from _watched_function(definitions, expr)


def _watched_function(definitions: Mapping[str, sp.Expr], expr: sp.Expr) -> Iterator[Pulse]:
    argument = traits.meaning(definitions, expr.args[0])
    if expr.is_Pow or isinstance(expr, sp.exp | sp.sinh | sp.cosh):
        yield Pulse(expr)
    # These level off, so a pulse in them may be tiny beside their value. One in the slope is not.
    if isinstance(expr, sp.tanh):
        yield Bend(sp.cosh(argument) ** -2)
    if isinstance(expr, sp.atan | sp.asinh):
        yield Bend(1 / (1 + argument**2))
    # log(1 + exp(w)) and sqrt(1 + w^2) are rounded corners, and three of those make a pulse.
    straightens = isinstance(expr, sp.log) or traits.is_root(expr)
    curved_sum = argument.is_Add and argument.has(sp.Function, sp.Pow)
    has_least = isinstance(argument, sp.cosh) or (curved_sum and not traits.is_difference(argument))
    if straightens and has_least:
        yield Bend(1 / argument)


def pulse_stops(curve: Curve, table: np.ndarray, cuts: Marks) -> tuple[Marks, int]:
    """The stops for each row of a table, and a count of the cuts made."""
    begin, end = cuts.t[0], cuts.t[-1]
    rows = np.arange(table.shape[1])
    whole = Interval(np.full(len(rows), begin), np.full(len(rows), end))
    steady = np.zeros(len(rows), bool)
    if not curve.formula.has_jumps:
        steady |= curve.fastest_growth(table, rows, whole) <= _GENTLE / (end - begin)
    if not steady.all():
        steady |= _within(curve.bounds(table, rows, whole)[0], _NEVER_QUIET)
    if steady.all():
        return joined([]), len(cuts.t)

    cuts = curve.cut(table, cuts.take(~steady[cuts.row]), _is_settled)
    values = _without_overflow(curve.at(table, *cuts), cuts)
    first, last = _rises_and_falls(cuts, values, curve.formula.has_jumps)
    where = partial(_time_of_share, curve, table, cuts, values, first, last)
    early, late = where(0.25), where(0.75)

    span = np.maximum(late - early, np.spacing(late))
    lasts = cuts.t[last] - cuts.t[first]
    narrow = span < np.minimum(_SHARE_OF_THE_CHANGE * lasts, _SHARE_OF_THE_HORIZON * (end - begin))
    row, early, late, span = (each[narrow] for each in (cuts.row[first], early, late, span))
    _check_resolved(curve, table, Marks(row, late), span)

    # On a common grid, the stops of many cells or of nested parts fall together.
    spacing = (end - begin) * 2 ** np.floor(np.log2(span / (4 * (end - begin))))
    places = (np.floor((t - begin) / spacing + 1 - _ROUND_UP_FROM) for t in (early, late))
    return joined([Marks(row, begin + spacing * place) for place in places]), len(cuts.t)


def _within(value: Interval, factor: float) -> Flags:
    """Whether the values have one sign, and differ by a factor at most."""
    low, high = value.low, value.high
    with np.errstate(all="ignore"):
        return ((low > 0) & (high <= factor * low)) | ((high < 0) & (low >= factor * high))


def _is_settled(pieces: Pieces) -> Flags:
    low, high = pieces.value.low, pieces.value.high
    has_pole = np.isneginf(low) & np.isposinf(high)
    lost = np.maximum(np.abs(low), np.abs(high)) <= np.maximum(_LOST * pieces.around, _TINY)
    beyond = (low > _HUGE) | (high < -_HUGE) | pieces.is_undefined
    return (pieces.is_monotone & ~has_pole) | _within(pieces.value, _FLAT) | lost | beyond


def _without_overflow(values: Times, cuts: Marks) -> Times:
    """A pole that a cut has hit becomes a huge number, and any other infinity NaN."""
    finite = np.isfinite(values)
    inner = cuts.row[:-2] == cuts.row[2:]
    is_pole = np.pad(finite[:-2] & finite[2:] & inner, 1)
    return np.where(finite | is_pole, np.clip(values, -_HUGE, _HUGE), np.nan)


def _rises_and_falls(cuts: Marks, values: Times, has_jumps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last cut of each stretch on which the values go one way."""
    direction = np.sign(np.diff(values))
    # One ends with its row, at a jump, and where the curve is undefined.
    direction[np.diff(cuts.row) != 0] = np.nan
    if has_jumps:
        direction[~has_inside(cuts.t[:-1], cuts.t[1:])] = np.nan

    # A level piece goes with the one before it, or if there is none, with the one after it.
    for order in (slice(None), slice(None, None, -1)):
        view = direction[order]
        source = view[np.maximum.accumulate(np.where(view != 0, np.arange(len(view)), 0))]
        np.copyto(view, source, where=(view == 0) & ~np.isnan(source))

    first = np.flatnonzero(np.diff(direction, prepend=np.nan) != 0)
    last = np.append(first[1:], len(direction))
    change = np.abs(values[last] - values[first])
    counts = change > np.maximum(_LOST * np.abs(values[first]), _TINY)
    counts &= ~np.isnan(direction[first])
    return first[counts], last[counts]


def _time_of_share(
    curve: Curve,
    table: np.ndarray,
    cuts: Marks,
    values: Times,
    first: np.ndarray,
    last: np.ndarray,
    share: float,
) -> Times:
    """When each rise or fall has made this share of its change, by bisection."""
    start, change = values[first], values[last] - values[first]

    # First among the cuts.
    before, after = first, last
    while np.any(after - before > 1):
        middle = (before + after) // 2
        passed = (values[middle] - start) / change >= share
        before, after = np.where(passed, before, middle), np.where(passed, middle, after)

    row, low, high = cuts.row[first], cuts.t[before], cuts.t[after]
    found = high.copy()
    waiting = np.arange(len(first))
    while len(waiting):
        middle = found[waiting] = low + (high - low) * np.where(low == 0, _PLACED, 0.5)
        with np.errstate(all="ignore"):
            made = curve.at(table, row[waiting], middle) - start[waiting]
            miss = made / change[waiting] - share
        goes_on = (np.abs(miss) > _PLACED) & has_inside(low, high)
        low, high = np.where(miss < 0, middle, low), np.where(miss < 0, high, middle)
        waiting, low, high = waiting[goes_on], low[goes_on], high[goes_on]
    return found


def _check_resolved(curve: Curve, table: np.ndarray, marks: Marks, span: Times) -> None:
    """Refuse a pulse that rises and falls within a few floats. A step or a pole may do that."""
    row, t = marks
    brief = span < _UNRESOLVED * t
    near = np.abs(np.diff(t)) < 10 * _UNRESOLVED * t[1:]
    pairs = np.flatnonzero(brief[:-1] & brief[1:] & near & (np.diff(row) == 0))
    if isinstance(curve.formula.name, Bend) or not len(pairs):
        return
    around = Interval(*(t[pairs] * (1 + side * 10 * _UNRESOLVED) for side in (-1, 1)))
    value = curve.bounds(table, row[pairs], around)[0]
    if (bounded := np.isfinite(value.low) & np.isfinite(value.high)).any():
        time = curve.formula.begin + t[pairs][bounded][0]
        raise InputError(
            f"The pulse {to_text(curve.formula.name.args[0]):.200} at t = "
            f"{time:.7g} is too narrow for double precision at that time. Make it "
            "wider and lower, with the same area."
        )
