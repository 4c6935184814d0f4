"""Which events a reduction can follow, and what they become in the reduced model.

Tikhonov's theorem holds on each stretch between two events, from the state that the first has left.
That needs the events to fire at times which have a limit as eps shrinks, and never inside a layer.
"""

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import nodes
from multiscale.model.calculus import NoExpansion, along, leading_power
from multiscale.model.events import Event
from multiscale.model.model import Model
from multiscale.model.printer import to_text
from multiscale.model.scales import Field, inlined_definitions, layer_field


def _timing(model: Model, event: Event) -> Iterator[tuple[str, sp.Expr]]:
    written = inlined_definitions(model)
    return ((key, expr.xreplace(written)) for key, expr in event.timing())


def times_move(model: Model) -> bool:
    """Whether the time of some event depends on the states, and so on eps."""
    written = inlined_definitions(model)
    # A state that only events change is as certain as what they set it to.
    moving = {nodes.symbol(name) for name in model.states if model.derivatives.get(name) != 0}
    moving |= set(map(nodes.symbol, model.small))
    assignments = [
        (nodes.symbol(name), value.xreplace(written))
        for event in model.events
        for name, value in event.assignments
    ]
    while more := {state for state, value in assignments if value.has(*moving)} - moving:
        moving |= more

    timings = (expr for event in model.events for _, expr in _timing(model, event))
    return any(expr.has(*moving) for expr in timings)


def check_events(model: Model, order: int) -> None:
    """Refuse what the theory does not cover, for the layer of the smallest parameter."""
    if order and times_move(model):
        raise ReductionError(
            "The time of an event depends on the states, and correction terms would have to "
            "correct that time as well. Use order 0."
        )
    for number, event in enumerate(model.events, 1):
        _check_timing(model, event, event.place(number))
        _check_values(model, event, event.place(number))


def _check_timing(model: Model, event: Event, place: str) -> None:
    """No event may fire inside a layer, so what it tests must be constant along the layer."""
    eps = nodes.symbol(model.small[-1])
    field = layer_field(model)
    for key, expr in _timing(model, event):
        if expr.has(eps):
            raise ReductionError(
                f"{place}, {key}: it depends on {eps}, so events may crowd into a layer as {eps} "
                "shrinks. Give it a parameter of its own."
            )
        jumps = expr.atoms(nodes.Comparison, nodes.Sign, nodes.Floor)
        # The level of a < b is a - b, and that of sign(a) or floor(a) is a.
        levels = {jump.args[0] - sum(jump.args[1:]) for jump in jumps}
        for level in sp.ordered({expr, *levels}):
            if sp.expand(along(level, field)) != 0:
                fast = sorted(s.name for s in level.free_symbols if field.get(s, 0) != 0)
                raise ReductionError(
                    f"{place}, {key}: {to_text(expr):.80} reads {', '.join(fast)}, which the layer "
                    "moves. The event could fire inside a layer, where the reduced model does not "
                    "look. Test a slow state, or a total that the fast terms conserve."
                )


def _check_values(model: Model, event: Event, place: str) -> None:
    """What an event sets is the start of a layer, so it must stay bounded as eps shrinks."""
    eps = nodes.symbol(model.small[-1])
    written = inlined_definitions(model)
    for name, value in event.assignments:
        if value.has(nodes.AtTrigger):
            raise ReductionError(
                f"{place}, set {name}: a reduced model does not record values for at_trigger(). "
                "Take the values as the event fires."
            )
        try:
            is_bounded = leading_power(value.xreplace(written), eps)[0] >= 0
        except NoExpansion:
            is_bounded = False
        if not is_bounded:
            raise ReductionError(
                f"{place}, set {name}: the value has no finite expansion as {eps} shrinks. "
                "Rescale that state.",
                "smooth",
            )


def landing_events(model: Model, start: Field) -> list[Event]:
    """Each event sets the reduced model's states as its `start` does: where the layer ends."""
    if model.events and not start:
        raise ReductionError(
            "Every state is fast, so the events have nothing to change in the reduced model. "
            "Each only starts a layer again. Reduce the model without them."
        )
    assignments = tuple((state.name, value) for state, value in start.items())
    return [replace(event, assignments=assignments) for event in model.events]
