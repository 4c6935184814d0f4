"""What a run must remember of its events, as further states with no rate.

A driver then needs nothing but its vector of states, and no branch. `step/agenda.py` reads and
writes them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.numeric.equations import Equations
from multiscale.solvers.numeric.rules import Rule

# A run whose events had too few slots is made again with so many times as many.
MORE_SLOTS = 4


class Slot(NamedTuple):
    """One firing that is to come: its time, and a state for each value that was `recorded`."""

    due: Node
    recorded: Mapping[Node, Node]


class Pace(NamedTuple):
    """When an event `last` fired, the `gap` before that, and how far its gaps have `shrunk`."""

    last: Node
    gap: Node
    shrunk: Node


@dataclass(frozen=True)
class Memory:
    """The states of one rule. Each is None or empty where it does not apply.

    Attributes
    ----------
    count : Node
        For a timed rule, how many of its times are done. For a condition with no `slots`, how many
        firings are waiting.
    was_true : Node
        The condition, when it was last looked at.
    slots : tuple of Slot
        For a rule with a delay or with recorded values.
    pace : Pace
        For a condition on the states, whose firings may pile up.
    fired : Node
        For a rule that lands: 1 where it has just fired, and else 0.
    """

    count: Node | None
    was_true: Node | None
    slots: tuple[Slot, ...]
    pace: Pace | None
    fired: Node | None


class Memories(NamedTuple):
    """`started` is 1 once the others are set. `seed` breaks ties, if two rules have a priority."""

    of_rules: tuple[Memory, ...]
    started: Node
    seed: Node | None


def fired_name(number: int) -> str:
    """The name of `Memory.fired`, for the rule with this index."""
    return f"event {number}: fired"


def with_memories(equations: Equations, slots: int) -> tuple[Equations, Memories]:
    """The equations with those states. So many firings of one rule can wait in `slots`."""
    graph, by_cell = equations.graph, equations.varying_by_cell()
    added: dict[Node, bool] = {}

    def state(name: str, per_cell: bool = False) -> Node:
        added[graph.input(name)] = per_cell
        return graph.input(name)

    def memory(number: int, rule: Rule) -> Memory:
        per_cell = not by_cell.isdisjoint(rule.timing())

        def own(name: str, varies: bool = False) -> Node:
            return state(f"event {number}: {name}", per_cell or varies)

        def slot(i: int) -> Slot:
            values = enumerate(rule.recorded.items())
            kept = {name: own(f"value {j} of {i}", value in by_cell) for j, (name, value) in values}
            return Slot(own(f"due {i}"), kept)

        has_slots = rule.delay is not None or bool(rule.recorded)
        read = [] if rule.when is None else upstream([rule.when])
        reads_states = not set(equations.states).isdisjoint(read)
        return Memory(
            count=None if has_slots else own("count"),
            was_true=None if rule.when is None else own("was true"),
            slots=tuple(map(slot, range(slots))) if has_slots else (),
            pace=Pace(own("last"), own("gap"), own("shrunk")) if reads_states else None,
            fired=state(fired_name(number), per_cell) if rule.lands else None,
        )

    of_rules = tuple(memory(number, rule) for number, rule in enumerate(equations.rules))
    may_tie = sum(rule.priority is not None for rule in equations.rules) > 1
    memories = Memories(
        of_rules, state("events started"), state("events seed") if may_tie else None
    )

    for node, per_cell in added.items():
        equations = equations.with_state(node, graph.constant(0.0), per_cell)
    return replace(equations, held=equations.held.union(added)), memories
