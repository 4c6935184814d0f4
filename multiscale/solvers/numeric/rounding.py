"""How large the terms of each rate are, which bounds what rounding can do to it.

A rate such as a - b may be far smaller than its terms. It then holds their rounding errors, and no
step is short enough to integrate those to a relative tolerance.
"""

from multiscale.solvers.arithmetic.graph import TESTS, Node
from multiscale.solvers.numeric.equations import Equations, with_arguments


def gross_rates(equations: Equations) -> list[Node]:
    """For each state, its rate with every term of every sum counted as positive."""
    gross: dict[Node, Node] = {}
    for node in equations.nodes:
        parts = [gross[arg] for arg in node.args]
        match node.kind:
            case "add" | "subtract":
                gross[node] = parts[0] + parts[1]
            case "multiply" | "coupling":
                gross[node] = with_arguments(node, parts)
            case "divide":
                gross[node] = parts[0] / abs(node.args[1])
            case "negative" | "abs":
                gross[node] = parts[0]
            case "where":
                gross[node] = with_arguments(node, [node.args[0], *parts[1:]])
            case op:
                gross[node] = node if op in TESTS else abs(node)
    return [gross[equations.rates[state]] for state in equations.states]
