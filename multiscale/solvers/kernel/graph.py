"""Straight-line scalar operations, with constants folded and repeats shared."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiscale.solvers.kernel import elementary

LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not")
REDUCTIONS = ("total", "largest")

_FOLD: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in (*LIBRARY, *elementary.FUNCTIONS, "sqrt", "abs", "floor")
    },
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *TESTS[:6])},
    **{name: getattr(np, f"logical_{name}") for name in TESTS[6:]},
    **{"div": np.divide, "max": np.fmax, "min": np.fmin},
}


@dataclass(frozen=True, eq=False)
class Node:
    """An argument is a Node or a constant. A `wide` node has a value for each cell."""

    number: int
    op: str
    args: tuple[Any, ...]
    wide: bool

    @property
    def is_test(self) -> bool:
        return self.op in TESTS


def _is(value: Any, constant: float) -> bool:
    return not isinstance(value, Node) and value == constant


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def node(self, op: str, *args: Any, wide: bool | None = None) -> Node:
        if (op, *args) not in self._nodes:
            if wide is None:
                wide = any(isinstance(a, Node) and a.wide for a in args)
            self._nodes[op, *args] = Node(len(self._nodes), op, args, wide)
        return self._nodes[op, *args]

    def apply(self, op: str, *args: Any) -> Any:
        if op == "select":
            test, then, otherwise = args
            if not isinstance(test, Node):
                return then if test else otherwise
            return then if then == otherwise else self.node(op, *args)
        if not any(isinstance(a, Node) for a in args):
            with np.errstate(all="ignore"):
                return float(_FOLD[op](*map(np.float64, args)))
        if op in elementary.FUNCTIONS:
            return elementary.FUNCTIONS[op](self.apply, *args)
        if op == "div" and not _is(args[0], 1):
            # Each stage divides by the same few things, and a product is much quicker.
            return self.apply("mul", args[0], self.apply("div", 1.0, args[1]))
        if op == "sub" and (_is(args[0], 0) or _is(args[1], 0)):
            return args[0] if _is(args[1], 0) else self.node("neg", args[1])
        if op in ("add", "mul", "and", "or"):
            a, b = sorted(args, key=lambda value: getattr(value, "number", -1))
            if _is(a, op in ("mul", "and")):
                return b
            if op != "add" and _is(a, op == "or"):
                return a
            return self.node("neg", b) if op == "mul" and _is(a, -1) else self.node(op, a, b)
        return self.node(op, *args)

    def power(self, base: Any, exponent: int) -> Any:
        if exponent < 0:
            return self.apply("div", 1.0, self.power(base, -exponent))
        if exponent == 0:
            return 1.0
        half = self.power(base, exponent // 2)
        return self.apply("mul", self.apply("mul", half, half), base if exponent % 2 else 1.0)


def upstream(roots: Any, known: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """The nodes that `roots` need, in an order in which they can be computed."""
    found: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if isinstance(node, Node) and node not in found and not known(node):
            found.add(node)
            pending += node.args
    return sorted(found, key=lambda node: node.number)
