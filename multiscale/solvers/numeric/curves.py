"""Functions of t alone, and cutting the horizon into pieces on which they hold no surprise.

A piece is cut into sections until interval arithmetic shows that it is settled, as a rule because
the slope has one sign in it (Moore, Interval Analysis, 1966). Nothing can then hide between two
cuts, however narrow it is.

A curve may differ between cells and between runs. Each set of its constants is a row, and all rows
are searched together. The result for one row owes nothing to the others.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from multiscale import limits
from multiscale.errors import InputError
from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model
from multiscale.model.printer import to_text
from multiscale.solvers.arithmetic.derivatives import differentiate
from multiscale.solvers.arithmetic.graph import COMPARISONS, Graph, Node, upstream
from multiscale.solvers.arithmetic.intervals import Interval, Intervals, as_interval
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.arithmetic.recording import Recording

Times = NDArray[np.float64]
Flags = NDArray[np.bool_]

# Any time before this is the start.
AT_ZERO = 1e-90
# One call on many points costs little more than a call on two, so sections beat bisection.
_SECTIONS = 8
_EVEN = np.linspace(0, 1, _SECTIONS + 1)
# Floats crowd towards 0, so a piece that begins there is cut at falling powers of this.
_TOWARDS_ZERO = np.append(0, 16.0 ** np.arange(1 - _SECTIONS, 1))
# The most pieces of one row that may wait to be cut. A switch or a pulse leaves a few.
_MOST_PIECES = 4 * limits.SWITCHES
# So many pieces are cut in one call, which keeps the arrays in the processor's cache.
_PIECES_IN_A_CALL = 2048
# Rows are searched in blocks that leave about this many cuts.
_CUTS_IN_A_BLOCK = 500_000


class Marks(NamedTuple):
    """Times, each of which belongs to a row. Both arrays have the shape (marks,)."""

    row: NDArray[np.intp]
    t: Times

    def take(self, chosen: Any) -> "Marks":
        return Marks(self.row[chosen], self.t[chosen])


def joined(parts: Sequence[Marks]) -> Marks:
    """All the marks, each once, in the order of their rows and then of their times."""
    row, t = map(np.concatenate, zip(Marks(np.empty(0, np.intp), np.empty(0)), *parts, strict=True))
    marks = Marks(row, t).take(np.lexsort((t, row)))
    return marks.take((np.diff(marks.row, prepend=-1) != 0) | (np.diff(marks.t, prepend=0) != 0))


class Pieces(NamedTuple):
    """What is known of a curve on some pieces of the horizon. The arrays have one shape.

    `at_low` and `at_high` are its values at the ends. `around` is the largest size that it had at
    both ends of this piece or of one that held it.
    """

    at_low: Times
    at_high: Times
    around: Times
    value: Interval
    slope: Interval

    @property
    def is_monotone(self) -> Flags:
        """Whether the slope has one sign, with no end of the domain in between."""
        one_sign = (self.slope.low >= 0) | (self.slope.high <= 0)
        return one_sign & (np.isnan(self.at_low) == np.isnan(self.at_high))

    @property
    def is_undefined(self) -> Flags:
        return (np.isnan(self.value.low) | np.isnan(self.value.high)) & (
            np.isnan(self.at_low) & np.isnan(self.at_high)
        )


class _Reader(Evaluator):
    """Leaves a coupling, which must not depend on t, as an input.

    A state must have a constant rate. Its input stands for its value at t = 0.
    """

    def __init__(self, model: Model, graph: Graph) -> None:
        names = ["t", *model.parameters, *(model.strata.columns if model.strata else ())]
        inputs = {name: graph.input(nodes.symbol(name)) for name in names}
        super().__init__(model, inputs, Recording(graph))
        self._graph = graph

    def _definition(self, name: sp.Symbol) -> Any:
        if name.name not in self.model.derivatives:
            return super()._definition(name)
        rate = self._value(self.model.derivatives[name.name])
        return self._graph.input(name) + self._graph.input(nodes.TIME) * rate

    def _coupling(self, node: nodes.Coupling) -> Node:
        return self._graph.input(node)


def _replay(xp: Any, order: Sequence[Node], values: dict[Node, Any]) -> dict[Node, Any]:
    with np.errstate(all="ignore"):
        for node in order:
            if node.op == "constant":
                values[node] = np.float64(node.label)
            elif node not in values:
                values[node] = getattr(xp, node.op)(*[values[arg] for arg in node.args])
    return values


class Formula:
    """An expression in t, or the difference of two, as a graph.

    Attributes
    ----------
    curve : Curve
    constants : list of Node
        The largest parts that do not depend on t. A table has a row of values for each of these.
    """

    def __init__(self, model: Model, sides: Sequence[sp.Expr], name: sp.Expr) -> None:
        graph = Graph()
        read = _Reader(model, graph)
        first, *others = (graph.constant(read.exactly(side)) for side in sides)
        root = first - others[0] if others else first

        self.name = name
        self.begin = model.begin
        self.time = graph.input(nodes.TIME)
        self.moving = {self.time}
        order = upstream([root])
        for node in order:
            if not self.moving.isdisjoint(node.args):
                self.moving.add(node)
        used = [root, *(arg for node in order if node in self.moving for arg in node.args)]
        fixed = (node for node in dict.fromkeys(used) if node not in self.moving)
        self.constants = [node for node in fixed if node.op != "constant"]
        self.curve = Curve(self, root)
        self._jumps = [jump for node in order if (jump := self._jump_at(node))]

    def _jump_at(self, node: Node) -> tuple["Curve", np.ufunc] | None:
        if node not in self.moving:
            return None
        if node.op in ("floor", "sign"):
            return Curve(self, node.args[0]), getattr(np, node.op)
        if node.op in COMPARISONS and node.args[0] is not node.args[1]:
            # A choice between two numbers jumps only where its own test does.
            a, b = node.args
            if not (a.op == "where" and self.moving.isdisjoint([*a.args[1:], b])):
                return Curve(self, a - b), np.sign
        return None

    @property
    def has_jumps(self) -> bool:
        return bool(self._jumps)

    def rows(self, evaluate: Evaluator) -> tuple[np.ndarray, NDArray[np.intp]]:
        """The table of distinct constants, (constants, rows), and the row of each cell in each run.

        The values of `evaluate` broadcast to (cells, runs), and so does the second result.
        """
        order = upstream(self.constants)
        given = {node: evaluate.exactly(node.label) for node in order if node.op == "input"}
        values = _replay(NUMPY, order, given)
        columns = np.broadcast_arrays(np.zeros((1, 1)), *(values[n] for n in self.constants))
        table = np.reshape(columns, (len(columns), -1)).astype(float)
        # Sorting whole rows as bytes is far slower.
        ranks = np.lexsort(table)
        is_new = np.append(True, (table[:, ranks[1:]] != table[:, ranks[:-1]]).any(axis=0))
        index = np.empty(len(ranks), np.intp)
        index[ranks] = np.cumsum(is_new) - 1
        return table[1:, ranks[is_new]], index.reshape(columns[0].shape)

    def search(
        self,
        table: np.ndarray,
        begin: float,
        end: float,
        find: Callable[["Curve", np.ndarray, Marks], tuple[Marks, int]],
    ) -> Marks:
        """What `find(curve, table, cuts)` gives for all rows. It also tells how many cuts it made.

        Between two of the `cuts` the curve is continuous, or no float lies.
        """
        found = []
        first, size = 0, 1
        while first < table.shape[1]:
            block = table[:, first : first + size]
            marks, count = find(self.curve, block, self._cuts_at_jumps(block, begin, end))
            found.append(Marks(marks.row + first, marks.t))
            first += size
            size = max(1, min(64 * size, size * _CUTS_IN_A_BLOCK // count))
        return joined(found)

    def _cuts_at_jumps(self, table: np.ndarray, begin: float, end: float) -> Marks:
        rows = np.arange(table.shape[1])
        cuts = Marks(np.repeat(rows, 2), np.tile([begin, end], len(rows)))
        for curve, side in self._jumps:
            after = curve.flips(table, cuts, side)[0]
            before = np.where(after.t < AT_ZERO, begin, np.nextafter(after.t, -np.inf))
            cuts = joined([cuts, after, Marks(after.row, before)])
        return cuts


class Curve:
    """One node of a Formula, as a function of t and of the row in a table of its constants."""

    def __init__(self, formula: Formula, root: Node) -> None:
        self.formula = formula
        self._root = root
        self._order = self._needed([root])

    def _needed(self, roots: list[Node]) -> list[Node]:
        return upstream(roots, {self.formula.time, *self.formula.constants}.__contains__)

    def _given(self, table: np.ndarray, row: np.ndarray, t: Any) -> dict[Node, Any]:
        columns = table[:, 0] if table.shape[1] == 1 else table[:, row]
        return {self.formula.time: t, **dict(zip(self.formula.constants, columns, strict=True))}

    def at(self, table: np.ndarray, row: np.ndarray, t: Times) -> Times:
        values = _replay(NUMPY, self._order, self._given(table, row, t))
        return np.broadcast_to(values[self._root], t.shape)

    @cached_property
    def _bounded(self) -> tuple[Node, Node, list[Node]]:
        value = _with_tight_quotients(self._root, self._order, self.formula.moving)
        zero = value.graph.constant(0.0)
        slope = differentiate([value], [self.formula.time])[0].get(0, zero)
        return value, slope, self._needed([value, slope])

    def bounds(self, table: np.ndarray, row: np.ndarray, t: Interval) -> tuple[Interval, Interval]:
        """Bounds on the value and on the slope."""
        value, slope, order = self._bounded
        values = _replay(Intervals(), order, self._given(table, row, t))
        return as_interval(values[value]), as_interval(values[slope])

    @cached_property
    def _growth(self) -> tuple[Node, list[Node]]:
        growth = _growth_bound(self._root, self._order, self.formula.time)
        return growth, self._needed([growth])

    def fastest_growth(self, table: np.ndarray, row: np.ndarray, t: Interval) -> Times:
        """A bound on |slope/value|, which is infinite or NaN where none is found."""
        growth, order = self._growth
        return as_interval(_replay(Intervals(), order, self._given(table, row, t))[growth]).high

    def shifts(self, table: np.ndarray, marks: Marks, changes: np.ndarray) -> Times:
        """How far each mark must move to keep its value of the curve, to first order.

        `changes` of the constants have the shape (constants, marks, runs), and the result has the
        shape (marks, runs).
        """
        slopes = differentiate([self._root], [self.formula.time, *self.formula.constants])[0]
        values = _replay(NUMPY, self._needed([*slopes.values()]), self._given(table, *marks))
        found = np.zeros(changes.shape[1:])
        with np.errstate(all="ignore"):
            for j in slopes.keys() - {0} if 0 in slopes else ():
                ratio = np.reshape(values[slopes[j]] / values[slopes[0]], (-1, 1))
                found -= np.where(np.isfinite(ratio), ratio * changes[j - 1], 0.0)
        return found

    def cut(self, table: np.ndarray, cuts: Marks, is_settled: Callable[[Pieces], Flags]) -> Marks:
        """The `cuts`, and further ones until each piece is settled or has no float inside."""
        inner = np.flatnonzero(cuts.row[1:] == cuts.row[:-1])
        # Each waiting piece is a row, its two ends, and `Pieces.around`.
        waiting = [cuts.row[inner], cuts.t[inner], cuts.t[inner + 1], np.zeros(len(inner))]
        found, whole = [cuts], True
        while len(waiting[0]):
            self._check_work(waiting[0], _MOST_PIECES)
            unsettled = []
            for row, low, high, around in _in_calls(waiting):
                points = np.column_stack([low, high]) if whole else sections(low, high)
                row = np.broadcast_to(row[:, None], (len(row), points.shape[1] - 1))
                low, high = points[:, :-1], points[:, 1:]
                found.append(Marks(row[:, 1:].ravel(), low[:, 1:].ravel()))

                ends = self.at(table, row[:, :1], points)
                least = np.minimum(np.abs(ends[:, :-1]), np.abs(ends[:, 1:]))
                around = np.maximum(around[:, None], np.where(np.isfinite(least), least, 0.0))
                bounds = self.bounds(table, row[:, :1], Interval(low, high))
                with np.errstate(all="ignore"):
                    settled = is_settled(Pieces(ends[:, :-1], ends[:, 1:], around, *bounds))
                goes_on = ~settled & has_inside(low, high)
                unsettled.append([values[goes_on] for values in (row, low, high, around)])
            waiting = list(map(np.concatenate, zip(*unsettled, strict=True)))
            whole = False
        return joined(found)

    def flips(self, table: np.ndarray, cuts: Marks, side: np.ufunc) -> tuple[Marks, int]:
        """Each first float at which side(curve) has a new value, and a count of the cuts made."""

        def is_settled(pieces: Pieces) -> Flags:
            # An infinite slope may belong to a pole, across which the curve jumps.
            smooth = np.isfinite(pieces.slope.low) & np.isfinite(pieces.slope.high)
            one_side = side(pieces.value.low) == side(pieces.value.high)
            return one_side | (pieces.is_monotone & smooth) | pieces.is_undefined

        def sides(row: np.ndarray, t: Times) -> Times:
            return np.nan_to_num(side(self.at(table, row, t)))

        cuts = self.cut(table, cuts, is_settled)
        changes = np.flatnonzero((np.diff(sides(*cuts)) != 0) & (np.diff(cuts.row) == 0))
        row, low, high = cuts.row[changes], cuts.t[changes], cuts.t[changes + 1]
        found = []
        while len(row):
            self._check_work(row, limits.SWITCHES)
            wide = has_inside(low, high)
            found.append(Marks(row[~wide], high[~wide]))
            row, points = row[wide], sections(low[wide], high[wide])
            piece, place = np.nonzero(np.diff(sides(row[:, None], points), axis=1))
            row, low, high = row[piece], points[piece, place], points[piece, place + 1]
        flips = joined(found)
        return flips, len(cuts.t) + _SECTIONS * len(flips.t)

    def _check_work(self, rows: np.ndarray, most: int) -> None:
        if len(rows) > most and np.bincount(rows).max() > most:
            raise InputError(
                f"The model switches too often on this horizon (the limit is {limits.SWITCHES:,}), "
                f"or it cannot be told where {to_text(self.formula.name):.200} jumps or peaks. "
                "Shorten the horizon, replace the switching by its average, or take out terms in "
                "t that cancel."
            )


def has_inside(low: Times, high: Times) -> Flags:
    return (np.nextafter(low, np.inf) < high) & (high > AT_ZERO)


def sections(low: Times, high: Times) -> Times:
    """The ends of the sections of some pieces, with the shape (pieces, sections + 1)."""
    shares = np.where((low == 0)[:, None], _TOWARDS_ZERO, _EVEN)
    points = low[:, None] + (high - low)[:, None] * shares
    points[:, -1] = high
    return points


def _in_calls(arrays: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
    for first in range(0, len(arrays[0]), _PIECES_IN_A_CALL):
        yield [values[first : first + _PIECES_IN_A_CALL] for values in arrays]


def _growth_bound(root: Node, order: list[Node], time: Node) -> Node:
    """At least |slope/value|, by rules that spare intervals a quotient of two exponentials."""
    graph, zero = root.graph, root.graph.constant(0.0)
    growth = {time: 1 / abs(time)}
    inner = [node for node in order if node.args]
    found = differentiate(inner, [time])
    slopes = {node: slope.get(0, zero) for node, slope in zip(inner, found, strict=True)}
    slopes[time] = graph.constant(1.0)

    for node in inner:
        first, *others = (growth.get(arg, zero) for arg in node.args)
        growth[node] = abs(slopes[node] / node)
        if node.kind == "exp":
            growth[node] = abs(slopes[node.args[0]])
        elif node.kind in ("multiply", "divide", "negative"):
            growth[node] = sum(others, first)
        elif node.kind == "add" and any(arg.kind == "exp" for arg in node.args):
            # Positive terms do not cancel, so their sum grows no faster than both together.
            a, b = node.args
            growth[node] = graph.apply("where", (a >= 0) & (b >= 0), first + others[0], np.inf)
    return growth.get(root, zero)


def _with_tight_quotients(root: Node, order: list[Node], moving: set[Node]) -> Node:
    """The same function with each x/(c + x) as 1/(1 + c/x), whose bounds are exact.

    Those of the first form never show that a Hill function still rises where it is nearly 1.
    """
    new: dict[Node, Node] = {}
    for node in (node for node in order if node.args):
        new[node] = node.graph.apply(node.op, *(new.get(arg, arg) for arg in node.args))
        if node.kind == "divide" and node.args[1].kind == "add":
            above, (a, b) = node.args[0], node.args[1].args
            x, c = (a, b) if a in moving else (b, a)
            if x in moving and (rest := _without(above, x, new)) is not None:
                new[node] = rest / (1 + new.get(c, c) / new.get(x, x))
    return new.get(root, root)


def _without(product: Node, factor: Node, new: Mapping[Node, Node]) -> Node | None:
    if product is factor:
        return product.graph.constant(1.0)
    if product.kind == "multiply" and product.args[0] is not product.args[1]:
        for one, other in (product.args, product.args[::-1]):
            if (rest := _without(one, factor, new)) is not None:
                return rest * new.get(other, other)
    return None
