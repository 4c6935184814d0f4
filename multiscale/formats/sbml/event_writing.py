"""The events of a Model in the form that SBML has, which is a condition for each."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import sympy as sp

from multiscale.errors import InputError
from multiscale.model import nodes, traits
from multiscale.model.events import Event
from multiscale.model.model import Model

# Events with no priority get this one, less their place in the model, which keeps their order.
_LOWEST_PRIORITY = -(10**9)
# The last repeat still fires if rounding has put it this share of a period after `until`.
_ROUNDING = sp.Rational(1, 10**9)


def as_conditions(
    model: Model, new_name: Callable[[str], str]
) -> tuple[list[Event], dict[str, sp.Expr]]:
    """The events, and the start of a counter for each series of repeats."""
    counters: dict[str, sp.Expr] = {}
    begin = sp.Rational(repr(model.begin))

    def conditions(event: Event) -> Iterator[Event]:
        if event.when is not None:
            yield event
            return
        for first in event.at or (begin,):
            if event.every is None:
                when = nodes.LessEqual(first, nodes.TIME) * nodes.LessEqual(begin, first)
                yield replace(event, at=(), when=when, at_start=True)
                continue

            # The counter has the repeats so far, and starts past those before the model begins.
            count = nodes.symbol(new_name("repeats"))
            counters[count.name] = nodes.Maximum(0, -nodes.Floor((first - begin) / event.every))
            due = first + count * event.every
            when = nodes.LessEqual(due, nodes.TIME)
            if event.until is not None:
                when *= nodes.LessEqual(due, event.until + _ROUNDING * event.every)
            counted = (*event.assignments, (count.name, count + 1))
            yield Event(counted, when=when, priority=event.priority, at_start=True, name=event.name)

    events = [single for event in model.events for single in conditions(event)]
    for place, event in enumerate(events if len(events) > 1 else ()):
        if event.priority is None:
            events[place] = replace(event, priority=sp.Integer(_LOWEST_PRIORITY - place))
    return events, counters


def uses_trigger_time(model: Model, event: Event) -> bool:
    """SBML takes all the values of an event at one time: as it is triggered, or as it fires."""
    values = sp.Tuple(*(value for _, value in event.assignments))
    if not (recorded := values.atoms(nodes.AtTrigger)):
        return False
    rest = values.xreplace(dict.fromkeys(recorded, sp.EulerGamma))
    used = traits.Trait(model.definitions, traits.symbols)(rest)
    if not used.isdisjoint({nodes.TIME, *map(nodes.symbol, model.states)}):
        raise InputError(
            "An event takes some values as it is triggered and others as it fires, such as a "
            "concentration and a changing volume. That is not written as SBML: save it as TOML."
        )
    return True
