"""The events of an SBML model, as those of a Model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from multiscale.formats.sbml import mathml
from multiscale.model import nodes, traits
from multiscale.model.events import Event


def formula_of(part: Any) -> Any:
    """Level 3 version 2 lets any formula be left out. The part then has no effect."""
    return None if part is None else part.getMath()


def assignments_of(event: Any) -> list[Any]:
    """Those that can take effect."""
    if formula_of(event.getTrigger()) is None:
        return []
    return [a for a in event.getListOfEventAssignments() if formula_of(a) is not None]


def read_event(
    event: Any, read: Callable[[Any], sp.Expr], held: Callable[[str], tuple[sp.Symbol, sp.Expr]]
) -> Event:
    """`held` gives the state that holds an id, and that state over the id's value in a formula."""
    assignments = []
    for assignment in assignments_of(event):
        value = read(assignment.getMath())
        if event.getUseValuesFromTriggerTime():
            value = nodes.AtTrigger(value)
        # A concentration becomes an amount in the compartment as it is when the event fires.
        state, factor = held(assignment.getVariable())
        assignments.append((state.name, value * factor))

    trigger = event.getTrigger()
    delay = formula_of(event.getDelay())
    priority = formula_of(event.getPriority())
    return Event(
        tuple(assignments),
        when=mathml.truth(read(trigger.getMath())),
        delay=None if delay is None else read(delay),
        priority=None if priority is None else read(priority),
        persistent=trigger.getPersistent(),
        at_start=not trigger.getInitialValue(),
        name=event.getId() or None,
    )


def keeping_amounts(event: Event, sizes: Mapping[str, sp.Expr]) -> Event:
    """Dilute each state that is a concentration, if the event changes its compartment.

    `sizes` has the size of the compartment of each, written out in the states.
    """
    values = dict(event.assignments)
    after = {nodes.symbol(name): value for name, value in values.items()}
    for name, size in sizes.items():
        if size.has(*after):
            values[name] = values.get(name, nodes.symbol(name)) * size / size.xreplace(after)
    return replace(event, assignments=tuple(values.items()))


def recording_less(
    events: Sequence[Event], definitions: Mapping[str, sp.Expr], states: set[sp.Symbol]
) -> list[Event]:
    """Drop each at_trigger() whose value cannot change before its event fires."""
    used = traits.Trait(definitions, traits.symbols)
    has_priorities = any(event.priority is not None for event in events)

    def simplified(event: Event) -> Event:
        # Without a delay only events come between, and the event itself only if it has to wait.
        others = (other for other in events if other is not event or has_priorities)
        changing = {nodes.symbol(name) for other in others for name in other.targets}
        if event.delay not in (None, 0):
            changing = {nodes.TIME, *states}

        def plain(expr: sp.Expr) -> sp.Expr:
            steady = (kept for kept in expr.atoms(nodes.AtTrigger) if not used(kept) & changing)
            return expr.xreplace({kept: kept.args[0] for kept in steady})

        return replace(event.mapped(plain), delay=None if event.delay == 0 else event.delay)

    return list(map(simplified, events))
