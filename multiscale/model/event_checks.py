"""What makes the events of a Model well formed."""

from collections.abc import Set

import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.model import nodes, traits
from multiscale.model.events import Event
from multiscale.model.printer import to_text
from multiscale.model.sections import Sections


def check_targets(model: Sections) -> None:
    """An event sets states alone."""
    for number, event in enumerate(model.events, 1):
        for name, value in event.assignments:
            place = f"{event.place(number)}, set {name}"
            if name in model.parameters:
                raise InputError(
                    f"{place}: a parameter never changes. Move '{name}' from [parameters] to "
                    "[initial]. It needs no equation."
                )
            if name in model.definitions:
                raise InputError(f"{place}: '{name}' is a definition. Set the states that it uses.")
            if name in model.constraints and not value.has(nodes.AfterLayer):
                raise InputError(
                    f"{place}: its constraint fixes '{name}'. Set the states in that constraint."
                )
            if name not in model.initial:
                advice = suggest(name, model.initial, "Give it a start in [initial].")
                raise InputError(f"{place}: '{name}' is not a state. {advice}")


def check_events(model: Sections, per_cell: Set[sp.Symbol]) -> None:
    """For a model whose names are all known."""
    used = traits.Trait(model.definitions, traits.symbols)
    moving = {nodes.TIME, *map(nodes.symbol, model.states)}
    for number, event in enumerate(model.events, 1):
        place = event.place(number)
        for key, expr in event.timing():
            if key in ("at", "every", "until") and (found := used(expr) & moving):
                raise InputError(
                    f"{place}, {key}: this must be known before the run, and it depends on "
                    f"{min(map(str, found))}. Use numbers and parameters, or a condition: `when`."
                )
        _check_numbers(model, event, place)
        _check_condition(model, event, place)
        _check_cells(per_cell, event, place)


def _check_numbers(model: Sections, event: Event, place: str) -> None:
    """Times that hold a parameter are checked in each run."""
    if event.every is not None and event.every.is_Rational and event.every <= 0:
        raise InputError(f"{place}, every: the period must be positive.")
    if event.delay is not None and event.delay.is_Rational and event.delay < 0:
        raise InputError(f"{place}, delay: it must not be negative.")

    # A series of repeats may begin before the run, but must not end before it.
    last = event.at
    if event.every is not None:
        last = () if event.until is None else (event.until,)
    for time in last:
        if time.is_Rational and float(time) < model.begin:
            raise InputError(
                f"{place}: {float(time):g} is before the start, at t = {model.begin:g}. Give times "
                "on the model's own axis, or let it `begin` earlier."
            )


def _check_condition(model: Sections, event: Event, place: str) -> None:
    if event.when is None:
        if any(value.has(nodes.AtTrigger) for _, value in event.assignments):
            raise InputError(f"{place}: at_trigger() goes with `when`. Write its argument alone.")
        return

    def is_steplike(expr: sp.Expr, parts: list[bool]) -> bool:
        if isinstance(expr, nodes.Comparison | nodes.Floor | nodes.Sign):
            return True
        return expr not in moving and all(parts)

    # Nothing could locate the zeros of a smooth function that is taken for a truth value.
    flowing = (name for name in model.states if model.derivatives.get(name) != 0)
    moving = {nodes.TIME, *map(nodes.symbol, flowing)}
    if not traits.Trait(model.definitions, is_steplike)(event.when):
        text = f"{to_text(event.when):.60}"
        raise InputError(f'{place}, when: {text} is no test. Write one, as in "{text} > 0".')


def _check_cells(per_cell: Set[sp.Symbol], event: Event, place: str) -> None:
    def varies(expr: sp.Expr) -> bool:
        return nodes.varies_by_cell(expr, per_cell)

    if event.priority is not None and varies(event.priority):
        raise InputError(f"{place}, priority: it must be the same in all cells.")
    fires_by_cell = any(varies(expr) for _, expr in event.timing())
    for name, value in event.assignments:
        if nodes.symbol(name) in per_cell or value.has(nodes.AfterLayer):
            continue
        if fires_by_cell:
            raise InputError(
                f"{place}: each cell fires on its own, and '{name}' is one number for the whole "
                f"model. Add '{name}' to the states in [strata], and use sum({name})."
            )
        if varies(value):
            raise InputError(
                f"{place}, set {name}: '{name}' is one number for the whole model, but "
                f"{to_text(value):.80} differs from cell to cell. Put sum(...) round that part."
            )


def refuse_events(model: Sections) -> None:
    """For an analysis of the equations at rest, which would leave the events out in silence."""
    if model.events:
        raise InputError(
            f"'{model.name}' has events, which its equilibria and R0 would leave out. For those "
            "of its equations alone, remove the events (in Python, model.replace(events=[]))."
        )
