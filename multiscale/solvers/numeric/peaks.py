"""The middles of smooth peaks and windows in the states, which a step could pass over unseen.

A term such as exp(-((x - c)/w)^2) is 0 to rounding on both sides of a narrow peak, so nothing warns
the control of the error. Its middle x - c = 0 is therefore made a surface, as a kink is. A step
then ends on the peak, sees it, and is cut until it resolves it.

Only the shapes that peak are read, since every surface costs time:

- the exponential of a square: Gauss's bell, and the log-normal one;
- a divisor that holds the square of a difference in a sum, as Lorentz's does, or that holds a cosh;
- the square of a tanh;
- two sigmoids that are equally steep in the same states, which make a window.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator

from multiscale.solvers.arithmetic.derivatives import differentiate
from multiscale.solvers.arithmetic.graph import Node
from multiscale.solvers.numeric.equations import Equations, downstream

_SUMS = ("add", "subtract")


def peaks_of(equations: Equations) -> list[Node]:
    """For each peak or side of a window that depends on a state, what is 0 at its middle."""
    moving = downstream(equations.nodes, set(equations.states) - equations.held)
    middles: list[Node] = []
    sigmoids: list[Node] = []
    for node in equations.nodes:
        if node not in moving:
            continue
        if node.kind == "exp":
            middles += [part.args[0] for part in _parts(node.args[0]) if _is_square(part)]
        elif node.kind in ("tanh", "arctan"):
            sigmoids.append(node.args[0])
        elif _is_square(node) and node.args[0].kind == "tanh":
            middles.append(node.args[0].args[0])
        elif (divisor := divisor_of(node)) in moving:
            middles += _middles_in(divisor, moving)
            sigmoids += _logistic_arguments(divisor)

    middles += _in_windows(equations, [node for node in dict.fromkeys(sigmoids) if node in moving])
    return [node for node in dict.fromkeys(map(_base, middles)) if node in moving]


def _is_square(node: Node) -> bool:
    return node.kind == "multiply" and node.args[0] is node.args[1]


def _base(node: Node) -> Node:
    """The base of a whole power, which a graph holds as products."""
    if node.kind != "multiply":
        return node
    first = _base(node.args[0])
    return first if _is_square(node) or first is _base(node.args[1]) else node


def divisor_of(node: Node) -> Node | None:
    """What a quotient or a negative power divides by."""
    if node.kind == "divide":
        return node.args[1]
    is_inverse = node.kind == "power" and node.args[1].op == "constant" and node.args[1].label < 0
    if not is_inverse:
        return None
    # `with_safe_roots` may have put the base behind a bound.
    base = node.args[0]
    return base.args[2] if base.op == "where" else base


def _parts(node: Node) -> Iterator[Node]:
    """A node, and the terms and factors of which it is made, down to any square."""
    pending, seen = [node], set()
    while pending:
        part = pending.pop()
        if part in seen:
            continue
        seen.add(part)
        yield part
        if part.kind == "divide":
            pending.append(part.args[0])
        elif part.kind in (*_SUMS, "negative", "multiply") and not _is_square(part):
            pending += part.args


def factors_of(node: Node) -> Iterator[Node]:
    if node.kind in ("multiply", "negative"):
        for arg in dict.fromkeys(node.args):
            yield from factors_of(arg)
    else:
        yield node


def _middles_in(divisor: Node, moving: set[Node]) -> Iterator[Node]:
    """Not x^2 or (K + x)^2, which are in every Hill function and have no middle to pass."""
    for factor in factors_of(divisor):
        if factor.kind == "cosh":
            yield factor.args[0]
        elif factor.kind == "add":
            squared = (_base(part) for part in _parts(factor) if _is_square(part))
            yield from (base for base in squared if base in moving and _is_difference(base))


def _is_difference(node: Node) -> bool:
    def is_negative(part: Node) -> bool:
        return part.kind in ("subtract", "negative") or (part.op == "constant" and part.label < 0)

    return node.kind in _SUMS and any(map(is_negative, _parts(node)))


def _logistic_arguments(divisor: Node) -> Iterator[Node]:
    """The u of each factor 1 + exp(u)."""
    for factor in factors_of(divisor):
        if factor.kind == "add" and factor.args[0].is_constant(1) and factor.args[1].kind == "exp":
            yield factor.args[1].args[0]


def _in_windows(equations: Equations, arguments: list[Node]) -> list[Node]:
    """Those arguments of sigmoids whose slopes another shares, but for the sign."""
    if len(arguments) < 2:
        return []
    alike: dict[Hashable, list[Node]] = defaultdict(list)
    for argument, row in zip(arguments, differentiate(arguments, equations.states), strict=True):
        alike[frozenset((j, _unsigned(slope)) for j, slope in row.items())].append(argument)
    return [argument for group in alike.values() if len(group) > 1 for argument in group]


def _unsigned(node: Node) -> Hashable:
    """A key that a product or a quotient shares with its negative."""
    if node.op == "constant":
        return abs(node.label)
    if node.kind == "negative":
        return _unsigned(node.args[0])
    if node.kind in ("multiply", "divide"):
        return node.kind, frozenset(map(_unsigned, node.args))
    return node
