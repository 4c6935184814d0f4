"""The events of a model as nodes of its graph, on the solver's clock."""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import sympy as sp

from multiscale.model import nodes, traits
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator
from multiscale.model.events import Event
from multiscale.model.model import Model
from multiscale.model.scales import needed
from multiscale.model.sizes import written_out
from multiscale.solvers.arithmetic.graph import Graph, Node

# Times that differ by less than this share are one instant, as 3*0.1 and 0.3 are.
ONE_INSTANT = 1e-14
# A point is saved so many instants late, and so after the events of its time.
SAVED_LATE = 4
# `t > 5` turns true so many instants after 5, and so after the point that is saved there.
STRICTLY_LATER = 4 * SAVED_LATE
# The least such lag, which is more than the solver keeps away from a switch at the start.
_AFTER_THE_START = 1e-90


def blur_of(begin: float) -> float:
    """What rounding does to a time since `begin`, beyond ONE_INSTANT of that time."""
    return 4 * sys.float_info.epsilon * abs(begin)


@dataclass(frozen=True, eq=False)
class Rule:
    """An Event. Its times count from the model's `begin`.

    Attributes
    ----------
    values : dict
        The new value of each state that it sets.
    recorded : dict
        For each at_trigger() in those, the input that stands for it and what it records.
    landed : tuple of Node
        In a reduced model, the states that jump to the end of a layer. It then has no `values`.
    """

    values: Mapping[Node, Node]
    recorded: Mapping[Node, Node]
    landed: tuple[Node, ...]
    at: tuple[Node, ...]
    every: Node | None
    until: Node | None
    when: Node | None
    delay: Node | None
    priority: Node | None
    persistent: bool
    at_start: bool
    lands: bool

    def timing(self) -> list[Node]:
        given = (*self.at, self.every, self.until, self.when, self.delay, self.priority)
        return [node for node in given if node is not None]

    def roots(self) -> Iterator[Node]:
        yield from (*self.timing(), *self.recorded.values(), *self.values.values())

    def mapped(self, new: Callable[[Node], Node]) -> "Rule":
        """The rule with other formulas. Its times hold no state, and stay as they are."""
        when, delay, priority = (
            None if node is None else new(node) for node in (self.when, self.delay, self.priority)
        )
        values = {state: new(value) for state, value in self.values.items()}
        recorded = {name: new(value) for name, value in self.recorded.items()}
        return replace(
            self, values=values, recorded=recorded, when=when, delay=delay, priority=priority
        )


def lands(model: Model) -> bool:
    """Whether it is a reduced model, each of whose events starts a layer of its origin."""
    return any(value.has(nodes.AfterLayer) for e in model.events for _, value in e.assignments)


def read_rules(model: Model, read: Evaluator, graph: Graph) -> tuple[Rule, ...]:
    """`read` records on the graph."""
    return tuple(_read_rule(model, event, read, graph) for event in model.events)


def _read_rule(model: Model, event: Event, read: Evaluator, graph: Graph) -> Rule:
    def node(expr: sp.Expr | None) -> Node | None:
        return None if expr is None else graph.constant(read.exactly(expr))

    def elapsed(time: sp.Expr) -> Node:
        return graph.constant(read.exactly(time)) - model.begin

    assignments = () if lands(model) else event.assignments
    recorded = {}
    for kept in sp.ordered(
        {kept for _, value in assignments for kept in value.atoms(nodes.AtTrigger)}
    ):
        name = read.known[kept] = graph.input(kept)
        recorded[name] = graph.constant(read.exactly(kept.args[0]))

    first = (graph.constant(0.0),) if event.when is None else ()
    return Rule(
        values={graph.input(name): graph.constant(read.exactly(e)) for name, e in assignments},
        recorded=recorded,
        landed=tuple(map(graph.input, event.targets)) if lands(model) else (),
        at=tuple(map(elapsed, event.at)) or first,
        every=node(event.every),
        until=None if event.until is None else elapsed(event.until),
        when=node(None if event.when is None else _on_the_clock(model, event.when)),
        delay=node(event.delay),
        priority=node(event.priority),
        persistent=event.persistent,
        at_start=event.at_start,
        lands=lands(model),
    )


def _on_the_clock(model: Model, condition: sp.Expr) -> sp.Expr:
    """A condition whose tests of t alone flip on the right side of the point that is saved there.

    `t > 5` and `t <= 5` change just after 5, where `t >= 5` and `t < 5` change at 5. A plain t is
    also replaced by the elapsed time, which has more digits.
    """
    written: dict[sp.Symbol, sp.Expr] = {}
    used = traits.Trait(model.definitions, traits.symbols)
    states = set(map(nodes.symbol, model.states))
    for name, expr in needed(model.definitions, [condition]).items():
        if nodes.TIME in used(expr):
            written[nodes.symbol(name)] = written_out(expr, written)
    share, least = ONE_INSTANT, blur_of(model.begin) + _AFTER_THE_START
    lag = STRICTLY_LATER * (sp.Float(share) * nodes.ELAPSED + sp.Float(least))

    def rewritten(test: nodes.Comparison) -> sp.Expr:
        low, high = test.args
        slope = along(high - low, {nodes.TIME: 1}) if states.isdisjoint(used(test)) else sp.S.Zero
        if nodes.TIME in test.args:
            begin = sp.Rational(model.begin)
            low, high = (
                nodes.ELAPSED if side == nodes.TIME else side - begin for side in test.args
            )
        if isinstance(test, nodes.Less):
            low += lag * nodes.Maximum(slope, 0)
        elif isinstance(test, nodes.LessEqual):
            high += lag * nodes.Maximum(-slope, 0)
        return test.func(low, high)

    condition = written_out(condition, written)
    timed = (test for test in condition.atoms(nodes.Comparison) if test.has(nodes.TIME))
    return condition.xreplace({test: rewritten(test) for test in timed})
