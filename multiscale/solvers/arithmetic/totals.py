"""Recording totals over the cells so that few loops have to wait for them.

A total ends a loop, and whatever uses it starts the next. A stage of a step has two: that of the
states at which the field is taken, and that of the linear solve. But those states are a linear
combination of earlier rows, whose totals are known. Taking the same combination of the totals
leaves one loop for a stage.
"""

from multiscale.solvers.arithmetic.graph import Node, upstream

BARRIERS = ("total", "largest", "call")


def _is_coefficient(node: Node) -> bool:
    """One number for all cells, or a column."""
    return not node.wide or node.op == "input"


class Totals:
    """Remembers the totals that it has made, so that later ones can be combined from them."""

    def __init__(self) -> None:
        self._rounds: dict[Node, int] = {}
        self._earliest: dict[Node, int] = {}
        self._found: dict[tuple[Node, Node, Node], Node] = {}

    def of(self, value: Node, is_member: Node, count: int) -> Node:
        """The sum of `value` over the `count` cells in which `is_member` holds."""
        return self._total(value, value.graph.constant(1.0), is_member, count)

    def _total(self, value: Node, weight: Node, is_member: Node, count: int) -> Node:
        key = value, weight, is_member
        if key not in self._found:
            self._found[key] = self._new_total(value, weight, is_member, count)
        return self._found[key]

    def _new_total(self, value: Node, weight: Node, is_member: Node, count: int) -> Node:
        graph = value.graph

        def total(part: Node, by: Node = weight) -> Node:
            return self._total(part, by, is_member, count)

        if not value.wide:
            return value * (total(weight, graph.constant(1.0)) if weight.wide else float(count))
        if value.op == "negative":
            return -total(value.args[0])

        is_sooner = self._earliest_round(value) < self._round(value)
        if value.op == "multiply":
            factor, rest = self._factors(value)
            if not factor.wide:
                return factor * total(rest)
            # Any further weight would need totals of its own for all the earlier rows.
            if is_sooner and not weight.wide:
                return total(rest, factor)
        if value.op in ("add", "subtract") and is_sooner:
            return graph.apply(value.op, *map(total, value.args))

        counted = graph.apply("where", is_member, weight * value, 0.0)
        return graph.node("total", counted, wide=False)

    def _factors(self, product: Node) -> list[Node]:
        """One that can be taken out of a total or can weigh it, if there is one, and the other."""
        return sorted(product.args, key=lambda node: (node.wide, node.op != "input"))

    def _round(self, node: Node) -> int:
        """How many loops must have ended before a node has its value."""
        rounds = self._rounds
        for part in upstream([node], rounds.__contains__):
            latest = max((rounds[arg] for arg in part.args), default=0)
            rounds[part] = latest + (part.op in BARRIERS)
        return rounds[node]

    def _earliest_round(self, node: Node) -> int:
        """The same for the rows of which a node is a linear combination."""
        earliest = self._earliest
        for part in upstream([node], lambda part: part in earliest or not part.wide):
            if part.op in ("add", "subtract", "negative"):
                earliest[part] = max(earliest.get(arg, 0) for arg in part.args)
            elif part.op == "multiply" and any(map(_is_coefficient, part.args)):
                earliest[part] = earliest[self._factors(part)[1]]
            else:
                earliest[part] = self._round(part)
        return earliest[node]
