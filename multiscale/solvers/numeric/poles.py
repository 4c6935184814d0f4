"""The poles of constraints, across which a step could take an algebraic state to another root.

L + L/(K + L) = T has a root on each side of L = -K. With a small K the two nearly meet at T = 1,
where the upper one turns sharply and the lower one goes on in its line. A step over that corner
lands on the lower root, with no error to show for it. No solution passes a pole, so the divisor is
made a surface, and a step that crosses it is cut until it follows the turn.
"""

from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.numeric.equations import Equations, downstream
from multiscale.solvers.numeric.peaks import divisor_of, factors_of


def poles_of(equations: Equations) -> list[Node]:
    """The factors of divisors in the constraints that an algebraic state may take through 0."""
    order = upstream(rate for y, rate in equations.rates.items() if y in equations.algebraic)
    moving = downstream(order, equations.algebraic)
    divisors = (divisor for node in order if (divisor := divisor_of(node)) in moving)
    factors = dict.fromkeys(factor for divisor in divisors for factor in factors_of(divisor))
    signed = _with_one_sign(order)
    return [factor for factor in factors if factor in moving and factor not in signed]


def _with_one_sign(order: list[Node]) -> set[Node]:
    """The nodes that are never negative by their form, such as 1 + exp(u) and K^2 + L^2."""
    found: set[Node] = set()
    for node in order:
        if (
            node.kind in ("exp", "cosh", "sqrt", "abs")
            or (node.op == "constant" and node.label >= 0)
            or (node.kind == "multiply" and node.args[0] is node.args[1])
            or (node.kind in ("add", "multiply", "divide") and found.issuperset(node.args))
        ):
            found.add(node)
    return found
