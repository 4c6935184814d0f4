"""The equations of a model as a graph: reading them from sympy, rewriting and replaying them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator, cell_map
from multiscale.model.model import Model
from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.derivatives import differentiate
from multiscale.solvers.arithmetic.graph import Graph, Node, upstream
from multiscale.solvers.arithmetic.recording import Recording
from multiscale.solvers.numeric.rules import Rule, read_rules


@dataclass(frozen=True)
class Equations:
    """One node stands for all the cells. An input of the graph is labelled with its name.

    Attributes
    ----------
    time : Node
    shared, per_cell, parameters, columns : tuple of Node
        The other inputs. The solver may add states and parameters after the model's own.
    rates : dict
        For each state, its derivative or its constraint.
    algebraic : frozenset of Node
        The states that have a constraint.
    links : list of CellMap
        A node with the operation "coupling" is labelled with its place here.
    rules : tuple of Rule
        The events.
    held : frozenset of Node
        The states that only events change.
    begin : float
        The model's time where `time` is 0.
    """

    time: Node
    shared: tuple[Node, ...]
    per_cell: tuple[Node, ...]
    parameters: tuple[Node, ...]
    columns: tuple[Node, ...]
    rates: dict[Node, Node]
    algebraic: frozenset[Node]
    links: list[CellMap]
    rules: tuple[Rule, ...] = ()
    held: frozenset[Node] = frozenset()
    begin: float = 0.0

    @property
    def graph(self) -> Graph:
        return self.time.graph

    @property
    def states(self) -> tuple[Node, ...]:
        return self.shared + self.per_cell

    @cached_property
    def nodes(self) -> list[Node]:
        """All that the rates need, in an order in which they can be computed."""
        return upstream(self.rates.values())

    @cached_property
    def rule_nodes(self) -> list[Node]:
        """The same for the events."""
        return upstream(node for rule in self.rules for node in rule.roots())

    def with_state(self, state: Node, rate: Node, per_cell: bool) -> "Equations":
        rates = self.rates | {state: rate}
        if per_cell:
            return replace(self, per_cell=(*self.per_cell, state), rates=rates)
        return replace(self, shared=(*self.shared, state), rates=rates)

    def varying_by_cell(self) -> set[Node]:
        """The nodes that have a value for each cell."""
        found = {*self.per_cell, *self.columns}
        for node in (*self.nodes, *self.rule_nodes):
            if node.op == "coupling":
                link = self.links[node.label]
                if link.classes > 1 or link.target.any():
                    found.add(node)
            elif not found.isdisjoint(node.args):
                found.add(node)
        return found

    def replay(self, xp: Any, order: Iterable[Node], given: Mapping[Node, Any]) -> dict[Node, Any]:
        """The values on `xp` of the nodes in `order`, from those of their inputs."""
        values = dict(given)
        with np.errstate(all="ignore"):
            for node in order:
                if node.op == "constant":
                    values[node] = np.float64(node.label)
                elif node.op == "coupling":
                    link = self.links[node.label]
                    values[node] = xp.spread(link, xp.class_totals(link, values[node.args[0]]))
                elif node.op != "input":
                    values[node] = getattr(xp, node.op)(*[values[arg] for arg in node.args])
        return values

    def evaluate(self, xp: Any, node: Node, given: Mapping[Node, Any]) -> Any:
        return self.replay(xp, upstream([node]), given)[node]


class _Reader(Evaluator):
    """Leaves each coupling between cells as a node, labelled with its place in `links`."""

    def __init__(self, model: Model, graph: Graph, names: Sequence[str]) -> None:
        super().__init__(model, {name: graph.input(name) for name in names}, Recording(graph))
        self.links: list[CellMap] = []
        self._graph = graph
        self._labels: dict[int, int] = {}
        # In this order none has to look for what it uses.
        for name, expr in model.definitions.items():
            self.known[nodes.symbol(name)] = self(expr)

    def _coupling(self, node: nodes.Coupling) -> Node:
        operand = self._graph.constant(self._value(node.operand))
        link = cell_map(self.model, node)
        if id(link) not in self._labels:
            self._labels[id(link)] = len(self.links)
            self.links.append(link)
        return self._graph.node("coupling", operand, label=self._labels[id(link)])


def read_equations(model: Model) -> Equations:
    """In a new graph. Reading a model twice gives nodes in the same order."""
    graph = Graph()
    in_cells = model.strata.states if model.strata else ()
    shared = [name for name in model.states if name not in in_cells]
    per_cell = [name for name in model.states if name in in_cells]
    columns = model.strata.columns if model.strata else ()
    read = _Reader(model, graph, ["t", *shared, *per_cell, *model.parameters, *columns])

    def inputs(names: Iterable[str]) -> tuple[Node, ...]:
        return tuple(map(graph.input, names))

    written = {**model.derivatives, **model.constraints}
    rates = {graph.input(n): graph.constant(read(written[n])) for n in (*shared, *per_cell)}
    targets = {name for event in model.events for name in event.targets}
    return Equations(
        time=graph.input("t"),
        shared=inputs(shared),
        per_cell=inputs(per_cell),
        parameters=inputs(model.parameters),
        columns=inputs(columns),
        rates=rates,
        algebraic=frozenset(inputs(model.constraints)),
        links=read.links,
        rules=read_rules(model, read, graph),
        held=frozenset(inputs(name for name in targets if model.derivatives.get(name) == 0)),
        begin=model.begin,
    )


def downstream(order: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """The `sources`, and the nodes in `order` that depend on one of them."""
    found = set(sources)
    for node in order:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def with_arguments(node: Node, args: Sequence[Node]) -> Node:
    """The operation of a node, on other arguments."""
    if tuple(args) == node.args:
        return node
    if node.label is None:
        return node.graph.apply(node.op, *args)
    if node.op == "coupling" and args[0].is_constant(0):
        return args[0]
    return node.graph.node(node.op, *args, label=node.label)


def at_least(value: Node, bound: Node) -> Node:
    """The larger of the two. Its test has a label, which says that it is no switch of the model."""
    below = value.graph.node("less", value, bound, label="the solver's own")
    return value.graph.apply("where", below, bound, value)


def substituted(roots: Sequence[Node], changes: Mapping[Node, Node]) -> list[Node]:
    """The roots, with each key of `changes` replaced by its value, which is left as it is."""
    new = dict(changes)
    for node in upstream(roots, changes.__contains__):
        new[node] = with_arguments(node, [new[arg] for arg in node.args])
    return [new[root] for root in roots]


def slope_along(node: Node, direction: Mapping[Node, Node]) -> Node:
    """The derivative of a node as each input in `direction` moves at the rate that it is given."""
    zero = node.graph.constant(0.0)
    distance = node.graph.input("distance along a direction")
    used = set(upstream([node]))
    line = {x: x + distance * rate for x, rate in direction.items() if x in used}

    # The rates are constants to this derivative, since they do not hold the distance.
    (slopes,) = differentiate(substituted([node], line), [distance])
    return substituted([slopes.get(0, zero)], {distance: zero})[0]
