"""Straight-line scalar operations, with constants folded and repeats shared.

An operation has the name of the NumPy function that computes it, such as "multiply" or "arctan".
So a graph can be replayed on any array library, and NumPy itself folds the constants. The few
operations that NumPy lacks are in `model/operations.py`.
"""

import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from multiscale.model.operations import ORDINARY, operation

# Functions of one argument that machine code takes from the C library.
TRIGONOMETRIC = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
)
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
# The operations whose result is true or false. Only these may be the first argument of "where".
TESTS = (*COMPARISONS, "at_most", "isfinite", "logical_and", "logical_or", "logical_not")
OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "negative", "power", "exp", "log", "sqrt"),
    *("abs", "sign", "floor", "minimum", "maximum", "where"),
    *("log10", "log2"),
    *TRIGONOMETRIC,
    *TESTS,
    *(op for op in ORDINARY if op not in TESTS),
)

# For each operation that commutes: the operand that changes nothing, and the one that decides all.
_NEUTRAL_AND_ABSORBING = {
    "add": (0.0, None),
    "multiply": (1.0, 0.0),
    "exact_multiply": (1.0, None),
    "logical_and": (1.0, 0.0),
    "logical_or": (0.0, 1.0),
}


def _operator(op: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        if isinstance(other, np.ndarray):
            # NumPy then applies this operator to each element.
            return NotImplemented
        return self.graph.apply(op, other, self) if swapped else self.graph.apply(op, self, other)

    return method


class Node:
    """One value of a graph. Arithmetic on nodes adds to their graph, and `==` is identity.

    Attributes
    ----------
    number : int
        Its place in the graph, which is after those of its arguments.
    op : str
        One of OPERATIONS, "constant", "input", or an operation that only its maker knows.
    label : hashable
        The value of a constant, or what tells an input or a special operation from its like.
    wide : bool
        Whether it stands for a whole row of values, one for each cell.
    """

    __slots__ = ("args", "graph", "label", "number", "op", "wide")

    def __init__(
        self, graph: "Graph", number: int, op: str, args: tuple["Node", ...], label: Any, wide: bool
    ) -> None:
        self.graph = graph
        self.number = number
        self.op = op
        self.args = args
        self.label = label
        self.wide = wide

    @property
    def kind(self) -> str:
        """The operation as mathematics sees it, such as "divide" for "exact_divide"."""
        return ORDINARY.get(self.op, self.op)

    def is_constant(self, value: float | None) -> bool:
        return self.op == "constant" and self.label == value

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", swapped=True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", swapped=True)
    __lt__ = _operator("less")
    __le__ = _operator("less_equal")
    __gt__ = _operator("less", swapped=True)
    __ge__ = _operator("less_equal", swapped=True)
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")

    def __neg__(self) -> "Node":
        return self.graph.apply("negative", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __invert__(self) -> "Node":
        return self.graph.apply("logical_not", self)

    def __pow__(self, exponent: int) -> "Node":
        """A whole power, by repeated squaring."""
        if exponent < 0:
            return 1 / self**-exponent
        if exponent == 0:
            return self.graph.constant(1.0)
        half = self ** (exponent // 2)
        return half * half * (self if exponent % 2 else 1.0)

    def __bool__(self) -> bool:
        raise TypeError("A node has no value yet. Choose between values with `where`.")


class Graph:
    """Makes nodes. Asking twice for one operation on the same arguments gives the same node."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def node(self, op: str, *args: Node, label: Hashable = None, wide: bool | None = None) -> Node:
        """A node as it is asked for, with no simplification. It is wide if an argument is."""
        key = (op, label, *args)
        found = self._nodes.get(key)
        if found is None:
            if wide is None:
                wide = True in [arg.wide for arg in args]
            found = self._nodes[key] = Node(self, len(self._nodes), op, args, label, wide)
        return found

    def input(self, label: Hashable, wide: bool = False) -> Node:
        return self.node("input", label=label, wide=wide)

    def constant(self, value: Any) -> Node:
        """A number as a node. A node is returned as it is."""
        if isinstance(value, Node):
            return value
        return self.node("constant", label=float(value), wide=False)

    def apply(self, op: str, *operands: Any) -> Node:
        """One of OPERATIONS on nodes or numbers, simplified.

        A product with the constant 0 is 0 whatever the other factor. That is what drops the
        structural zeros of a Jacobian and of the method's tables.
        """
        args = [x if type(x) is Node else self.constant(x) for x in operands]
        values = [arg.label for arg in args if arg.op == "constant"]
        if len(values) == len(args):
            with np.errstate(all="ignore"):
                return self.constant(operation(np, op)(*values))
        if op in _NEUTRAL_AND_ABSORBING:
            return self._commuting(op, *args)
        simpler = self._simplified(op, *args)
        return self.node(op, *args) if simpler is None else simpler

    def _commuting(self, op: str, a: Node, b: Node) -> Node:
        if b.op == "constant" or (a.op != "constant" and b.number < a.number):
            a, b = b, a
        if a.op == "constant":
            neutral, absorbing = _NEUTRAL_AND_ABSORBING[op]
            if a.label == neutral:
                return b
            if a.label == absorbing:
                return a
            if op in ("multiply", "exact_multiply") and a.label == -1:
                return -b
        if op == "add" and b.op == "negative":
            return self.node("subtract", a, b.args[0])
        if op == "add" and a.op == "negative":
            return self.node("subtract", b, a.args[0])
        return self.node(op, a, b)

    def _simplified(self, op: str, first: Node, *rest: Node) -> Node | None:
        if op == "where":
            then, otherwise = rest
            if first.op == "constant":
                return then if first.label else otherwise
            return then if then is otherwise else None
        if op == "subtract" and rest[0].is_constant(0):
            return first
        if op == "subtract" and first.is_constant(0):
            return -rest[0]
        if op == "divide" and rest[0].is_constant(1):
            return first
        if op == "negative" and first.op == "negative":
            return first.args[0]
        return None


def upstream(roots: Iterable[Node], known: Callable[[Node], bool] | None = None) -> list[Node]:
    """The nodes that `roots` need, in an order in which they can be computed.

    A node that is `known` is left out, and so is what only it needs.
    """
    found: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in found and not (known and known(node)):
            found.add(node)
            pending += node.args
    return sorted(found, key=operator.attrgetter("number"))
