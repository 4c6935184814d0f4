"""Formulas as a graph that is differentiated exactly, and evaluated on balls or Taylor series.

Every operation is analytic where it is defined, and an evaluation stops unless each operand lies
wholly inside its domain. So a formula that has a value on a box is smooth there.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy as sp
from flint import arb, arb_mat, arb_series

from multiscale.proof.core.balls import SERIES_TERMS, Ball, Matrix, NotClosed, exact

Node = int
Table = Sequence[Sequence[Node]]

# Each in terms of the functions that a graph has.
_REWRITTEN: dict[Any, Callable[[sp.Expr], sp.Expr]] = {
    sp.tan: lambda x: sp.sin(x) / sp.cos(x),
    sp.cot: lambda x: sp.cos(x) / sp.sin(x),
    sp.sinh: lambda x: (sp.exp(x) - sp.exp(-x)) / 2,
    sp.cosh: lambda x: (sp.exp(x) + sp.exp(-x)) / 2,
    sp.asin: lambda x: sp.atan(x / sp.sqrt(1 - x**2)),
    sp.acos: lambda x: sp.pi / 2 - sp.atan(x / sp.sqrt(1 - x**2)),
    sp.asinh: lambda x: sp.log(x + sp.sqrt(x**2 + 1)),
    sp.acosh: lambda x: sp.log(x + sp.sqrt(x - 1) * sp.sqrt(x + 1)),
    sp.atanh: lambda x: (sp.log(1 + x) - sp.log(1 - x)) / 2,
}
_FUNCTIONS = (sp.exp, sp.log, sp.sin, sp.cos, sp.atan, sp.tanh)


class OutOfScope(Exception):
    """The model is not one that the argument is about. The message names what is in the way."""


class Graph:
    """A list of operations, each on earlier ones. A node is a place in the list."""

    def __init__(self) -> None:
        self.operations: list[tuple[Any, ...]] = []
        self._places: dict[tuple[Any, ...], Node] = {}
        self.zero = self.number(0)
        self.one = self.number(1)

    def node(self, *operation: Any) -> Node:
        if operation not in self._places:
            self._places[operation] = len(self.operations)
            self.operations.append(operation)
        return self._places[operation]

    def number(self, value: int | Fraction) -> Node:
        return self.node("number", Fraction(value))

    def inputs(self, count: int) -> list[Node]:
        return [self.node("input", len(self.operations)) for _ in range(count)]

    def add(self, a: Node, b: Node) -> Node:
        if self.zero in (a, b):
            return a if b == self.zero else b
        return self.node("add", *sorted((a, b)))

    def times(self, a: Node, b: Node) -> Node:
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return a if b == self.one else b
        return self.node("square", a) if a == b else self.node("times", *sorted((a, b)))

    def minus(self, a: Node) -> Node:
        return self.times(self.number(-1), a)

    def dot(self, first: Iterable[Node], second: Iterable[Node]) -> Node:
        return reduce(self.add, (self.times(a, b) for a, b in zip(first, second, strict=True)))

    def power(self, base: Node, exponent: int) -> Node:
        if exponent < 0:
            return self.power(self.node("reciprocal", base), -exponent)
        if exponent == 0:
            return self.one
        half = self.power(base, exponent // 2)
        return self.times(self.times(half, half), base if exponent % 2 else self.one)

    def read(self, expr: sp.Expr, known: dict[sp.Expr, Node]) -> Node:
        """The node of an expression. `known` has those of its symbols, and gains its parts."""
        if expr not in known:
            known[expr] = self._read(expr, known)
        return known[expr]

    def _read(self, expr: sp.Expr, known: dict[sp.Expr, Node]) -> Node:
        if expr.is_Rational:
            return self.number(Fraction(int(expr.p), int(expr.q)))
        if expr == sp.pi:
            return self.times(self.number(4), self.node("atan", self.one))
        if expr == sp.E:
            return self.node("exp", self.one)

        parts = [self.read(part, known) for part in expr.args]
        if expr.is_Add or expr.is_Mul:
            return reduce(self.add if expr.is_Add else self.times, parts)
        if expr.is_Pow and expr.exp.is_Integer:
            return self.power(parts[0], int(expr.exp))
        if expr.is_Pow:
            return self.node("exp", self.times(parts[1], self.node("log", parts[0])))
        if expr.func in _FUNCTIONS:
            return self.node(expr.func.__name__, parts[0])
        if expr.func in _REWRITTEN:
            operand = sp.Dummy()
            return self.read(_REWRITTEN[expr.func](operand), {operand: parts[0]})
        if not expr.args:
            raise OutOfScope("a term has no finite real value at eps = 0")
        name = getattr(expr, "word", expr.func.__name__)
        raise OutOfScope(f"the model uses '{name}', and a proof needs smooth elementary functions")

    def along(self, table: Table, direction: Mapping[Node, Node]) -> list[list[Node]]:
        """The derivative of each entry, as the inputs move at the given rates."""
        rates = dict(direction)
        for node in self.needed(table):
            name, *operands = self.operations[node]
            if name in ("number", "input"):
                rates.setdefault(node, self.zero)
            elif name == "add":
                rates[node] = self.add(rates[operands[0]], rates[operands[1]])
            elif name == "times":
                rates[node] = self.dot(operands, [rates[operands[1]], rates[operands[0]]])
            else:
                rates[node] = self.times(self._slope(node), rates[operands[0]])
        return [[rates[node] for node in row] for row in table]

    def jacobian(self, nodes: Sequence[Node], inputs: Sequence[Node]) -> list[list[Node]]:
        columns = [self.along([nodes], {variable: self.one})[0] for variable in inputs]
        return [list(row) for row in zip(*columns, strict=True)]

    def _slope(self, node: Node) -> Node:
        """The derivative of a function of one operand."""
        name, x = self.operations[node]
        slopes: dict[str, Callable[[], Node]] = {
            "square": lambda: self.times(self.number(2), x),
            "reciprocal": lambda: self.minus(self.power(node, 2)),
            "exp": lambda: node,
            "log": lambda: self.power(x, -1),
            "sin": lambda: self.node("cos", x),
            "cos": lambda: self.minus(self.node("sin", x)),
            "atan": lambda: self.power(self.add(self.one, self.power(x, 2)), -1),
            "tanh": lambda: self.add(self.one, self.minus(self.power(node, 2))),
        }
        return slopes[name]()

    def needed(self, table: Table) -> list[Node]:
        """The entries and all that they are made of, in the order of evaluation."""
        found = {node for row in table for node in row}
        for node in range(max(found), -1, -1):
            if node in found and self.operations[node][0] not in ("number", "input"):
                found.update(self.operations[node][1:])
        return sorted(found)


def coefficients(series: Any) -> list[Ball]:
    """All the terms of a Taylor series, or of a constant."""
    if isinstance(series, arb):
        return [series, *[arb(0)] * (SERIES_TERMS - 1)]
    if series.prec < SERIES_TERMS:
        raise NotClosed("flint's settings were changed during the proof")
    return [series[k] for k in range(SERIES_TERMS)]


def _value(x: Any) -> Ball:
    return x if isinstance(x, arb) else x[0]


def _square(x: Any) -> Any:
    """The product of a wide ball with itself would have negative members."""
    if not isinstance(x, arb):
        return x * x
    low, high = x.abs_lower(), x.abs_upper()
    return (low * low).union(high * high)


def _reciprocal(x: Any) -> Any:
    if not (_value(x) > 0 or _value(x) < 0):
        raise NotClosed("a denominator may be zero")
    return 1 / x


def _log(x: Any) -> Any:
    if not _value(x) > 0:
        raise NotClosed("the argument of a logarithm, a root or a power may not be positive")
    return x.log()


def _tanh(x: Any) -> Any:
    """Each round of y' = (1 - y^2) x' makes one more term of a series right."""
    if isinstance(x, arb):
        return x.tanh()
    y = arb_series([x[0].tanh()])
    for _ in range(SERIES_TERMS):
        y = x[0].tanh() + ((1 - y * y) * x.derivative()).integral()
    return y


_EVALUATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "times": operator.mul,
    "square": _square,
    "reciprocal": _reciprocal,
    "log": _log,
    "tanh": _tanh,
    **{name: operator.methodcaller(name) for name in ("exp", "sin", "cos", "atan")},
}


class Formulas:
    """Tables of nodes as functions of some inputs. Those in `defined` only need to have a value."""

    def __init__(
        self, graph: Graph, inputs: Sequence[Node], *tables: Table, defined: Sequence[Node] = ()
    ) -> None:
        self._inputs, self._tables = inputs, tables
        self._numbers: dict[Node, Ball] = {}
        self._program: list[tuple[Node, Callable[..., Any], Node, Node | None]] = []
        for node in graph.needed([defined, *(row for table in tables for row in table)]):
            name, first, *second = graph.operations[node]
            if name == "number":
                self._numbers[node] = exact(first)
            elif name != "input":
                self._program.append((node, _EVALUATORS[name], first, next(iter(second), None)))

    @property
    def size(self) -> int:
        """The operations in one evaluation."""
        return len(self._program)

    def values(self, arguments: Sequence[Any]) -> list[list[Any]]:
        """The entries of each table, row after row, on balls or on series."""
        known = self._numbers | dict(zip(self._inputs, arguments, strict=True))
        for node, evaluate, first, second in self._program:
            if second is None:
                known[node] = evaluate(known[first])
            else:
                known[node] = evaluate(known[first], known[second])
        return [[known[node] for row in table for node in row] for table in self._tables]

    def __call__(self, *arguments: Any) -> list[Matrix]:
        """Each table as a matrix. The arguments are vectors and balls, in the inputs' order."""
        flat = [x for a in arguments for x in (a.entries() if isinstance(a, arb_mat) else [a])]
        return [
            arb_mat(len(table), len(table[0]), entries)
            for table, entries in zip(self._tables, self.values(flat), strict=True)
        ]
