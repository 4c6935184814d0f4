"""Sparse derivatives of a graph, as further nodes of it.

This is forward differentiation with a dictionary for each node (Griewank and Walther, Evaluating
Derivatives, chapter 7). A node carries its slopes by the variables that it depends on and by no
others, so the work follows the non-zeros, and a shared subexpression is differentiated once.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence

from multiscale.solvers.arithmetic.graph import TESTS, Node, upstream

# The slopes of one node, by the number of the variable. What is missing is zero.
Slopes = dict[int, Node]

# A node with this many slopes and several users is worth an unknown of its own. Fewer than this
# cost less to pass on than a further row and column of the matrix do.
MANY_SLOPES = 32

_FLAT = {*TESTS, "sign", "floor", "constant", "input"}


def _of(op: str, *args: Node | float) -> Node:
    return next(arg for arg in args if isinstance(arg, Node)).graph.apply(op, *args)


def _share(winner: Node, loser: Node) -> Node:
    """The slope of a maximum by one argument. A tie gives each of the two a half."""
    return _of("where", winner > loser, 1.0, _of("where", winner < loser, 0.0, 0.5))


# For f = op(a, b): the slope by each argument, as a function of f and of the arguments.
_RULES: dict[str, tuple[Callable[..., Node | float], ...]] = {
    "add": (lambda f, a, b: 1.0, lambda f, a, b: 1.0),
    "subtract": (lambda f, a, b: 1.0, lambda f, a, b: -1.0),
    "multiply": (lambda f, a, b: b, lambda f, a, b: a),
    "divide": (lambda f, a, b: 1 / b, lambda f, a, b: -(f * (1 / b))),
    "power": (
        lambda f, a, b: b * _of("power", a, b - 1),
        # 0^b does not change with b, though log(0) is not finite.
        lambda f, a, b: f * _of("log", _of("where", _of("equal", a, 0.0), 1.0, a)),
    ),
    "maximum": (lambda f, a, b: _share(a, b), lambda f, a, b: _share(b, a)),
    "minimum": (lambda f, a, b: _share(b, a), lambda f, a, b: _share(a, b)),
    "negative": (lambda f, a: -1.0,),
    "abs": (lambda f, a: _of("where", a >= 0, 1.0, -1.0),),
    "sqrt": (lambda f, a: 0.5 / f,),
    "exp": (lambda f, a: f,),
    "log": (lambda f, a: 1 / a,),
    "log10": (lambda f, a: 1 / (a * math.log(10)),),
    "log2": (lambda f, a: 1 / (a * math.log(2)),),
    "sin": (lambda f, a: _of("cos", a),),
    "cos": (lambda f, a: -_of("sin", a),),
    "tan": (lambda f, a: 1 + f * f,),
    "sinh": (lambda f, a: _of("cosh", a),),
    "cosh": (lambda f, a: _of("sinh", a),),
    "tanh": (lambda f, a: (1 - f) * (1 + f),),
    "arcsin": (lambda f, a: 1 / _of("sqrt", 1 - a * a),),
    "arccos": (lambda f, a: -1 / _of("sqrt", 1 - a * a),),
    "arctan": (lambda f, a: 1 / (1 + a * a),),
    "arcsinh": (lambda f, a: 1 / _of("sqrt", a * a + 1),),
    "arccosh": (lambda f, a: 1 / _of("sqrt", a * a - 1),),
    "arctanh": (lambda f, a: 1 / (1 - a * a),),
}


def differentiate(
    rows: Sequence[Node], variables: Sequence[Node], border: bool = False
) -> list[Slopes]:
    """The slopes of each row by the variables, each with the other variables held fixed.

    With `border`, a node that has many slopes and several users becomes a variable itself,
    numbered after the given ones, and its own slopes follow those of the rows. Without that, one
    total that every row uses would fill the whole Jacobian.
    """
    seeds = set(variables)
    slopes = {x: {j: x.graph.constant(1.0)} for j, x in enumerate(variables)}
    nodes = upstream(rows, seeds.__contains__)
    users = Counter([*rows, *variables, *(arg for node in nodes for arg in node.args)])
    bordering: list[Slopes] = []

    for node in nodes:
        found = _slopes_of(node, slopes, users)
        if border and len(found) >= MANY_SLOPES and users[node] > 1:
            bordering.append(found)
            found = {len(variables) + len(bordering) - 1: node.graph.constant(1.0)}
        slopes[node] = found
    return [*(slopes[row] for row in rows), *bordering]


def _slopes_of(node: Node, slopes: dict[Node, Slopes], users: Counter[Node]) -> Slopes:
    """The chain rule at one node, whose arguments have their slopes already."""
    graph = node.graph
    moving = [i for i, arg in enumerate(node.args) if slopes[arg]]
    if node.op in _FLAT or not moving:
        return {}
    if node.op == "where":
        test, then, otherwise = node.args
        return {
            j: graph.apply("where", test, slopes[then].get(j, 0.0), slopes[otherwise].get(j, 0.0))
            for j in slopes[then] | slopes[otherwise]
        }
    if node.op == "coupling":
        # A coupling is linear, so it maps the slopes as it maps the values.
        operand = slopes[node.args[0]]
        return {j: graph.node(node.op, slope, label=node.label) for j, slope in operand.items()}

    total: Slopes = {}
    for i in sorted(moving, key=lambda i: -len(slopes[node.args[i]])):
        arg = node.args[i]
        factor = graph.constant(_RULES[node.kind][i](node, *node.args))
        if not total and factor.is_constant(1) and users[arg] == 1:
            # A long sum adds to one dictionary. A copy for each term would cost their square.
            total = slopes.pop(arg)
            continue
        for j, slope in slopes[arg].items():
            total[j] = total[j] + factor * slope if j in total else factor * slope
    return total
