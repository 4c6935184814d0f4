"""Events: changes of the states that take no time, at given times or on a condition."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.model.printer import to_text
from multiscale.model.reading import check_entries, numbered_tables, read_expression, read_name

_KEYS = (
    *("at", "every", "until", "when", "set", "name"),
    *("delay", "priority", "persistent", "at_start"),
)
_FORMULAS = ("every", "until", "when", "delay", "priority")
_WITH_A_CONDITION = ("delay", "persistent", "at_start")


@dataclass(frozen=True)
class Event:
    """One of `[[events]]`. It fires at given times, or as a test turns true.

    Attributes
    ----------
    assignments
        The pairs of `set`: a state, and its new value.
    at, every, until
        The times of firing, or the first of them, their period and their end.
    when, delay
        The test, and how long after it has turned true the event fires.
    priority
        Of events that are ready together, the highest fires first.
    persistent
        Whether a delayed event still fires if its test has turned false again.
    at_start
        Whether it fires if its test is true at the start.
    """

    assignments: tuple[tuple[str, sp.Expr], ...]
    at: tuple[sp.Expr, ...] = ()
    every: sp.Expr | None = None
    until: sp.Expr | None = None
    when: sp.Expr | None = None
    delay: sp.Expr | None = None
    priority: sp.Expr | None = None
    persistent: bool = True
    at_start: bool = False
    name: str | None = None

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(state for state, _ in self.assignments)

    def timing(self) -> Iterator[tuple[str, sp.Expr]]:
        """The formulas that say when it fires, each with its key."""
        yield from (("at", time) for time in self.at)
        for key in _FORMULAS:
            if (expr := getattr(self, key)) is not None:
                yield key, expr

    def formulas(self) -> Iterator[tuple[str, sp.Expr]]:
        """Those of its timing, and the new values."""
        yield from self.timing()
        yield from ((f"set {state}", value) for state, value in self.assignments)

    def mapped(self, function: Callable[[sp.Expr], sp.Expr]) -> "Event":
        """The event with `function` applied to each of its formulas."""
        changes: dict[str, Any] = {k: function(e) for k, e in self.timing() if k != "at"}
        changes["at"] = tuple(map(function, self.at))
        changes["assignments"] = tuple((n, function(value)) for n, value in self.assignments)
        return replace(self, **changes)

    def describe(self) -> str:
        """One line, such as "every 12: A = A + dose"."""
        parts = [f"at {', '.join(map(to_text, self.at))}"] if self.at else []
        parts += [f"{key} {to_text(expr)}" for key, expr in self.timing() if key != "at"]
        changes = (f"{state} = {to_text(value)}" for state, value in self.assignments)
        return f"{', '.join(parts)}: {'; '.join(changes)}"

    def place(self, number: int) -> str:
        """How a message names it, given its number from 1."""
        return f"[[events]] number {number}" + (f" ({self.name})" if self.name else "")


def read_events(events: Any) -> tuple[Event, ...]:
    return tuple(_read_event(event, place) for event, place in numbered_tables(events, "event"))


def _read_event(event: Any, place: str) -> Event:
    if isinstance(event, Event):
        return event
    if not isinstance(event, Mapping):
        raise InputError(f"{place}: expected a table with the keys at, every or when, and set.")
    _check_keys(event, place)

    formulas: dict[str, Any] = {
        key: read_expression(event[key], f"{place}, {key}") for key in _FORMULAS if key in event
    }
    for key in ("persistent", "at_start"):
        if key in event:
            if not isinstance(event[key], bool):
                raise InputError(f"{place}, {key}: write true or false, with no quotes.")
            formulas[key] = event[key]
    return Event(
        _read_assignments(event["set"], place),
        _read_times(event["at"], f"{place}, at") if "at" in event else (),
        name=str(event["name"]) if "name" in event else None,
        **formulas,
    )


def _check_keys(event: Mapping[Any, Any], place: str) -> None:
    for key in event:
        if key not in _KEYS:
            raise InputError(f"{place}: unknown key '{key}'. {suggest(str(key), _KEYS)}")
    is_timed = "at" in event or "every" in event
    if not is_timed and "when" not in event:
        raise InputError(
            f'{place}: nothing says when it fires. Add at = [1, 2], every = 7 or when = "V > 30".'
        )
    if is_timed and "when" in event:
        raise InputError(
            f"{place}: it has both times and a condition. To act at those times only if a test "
            'holds, drop `when` and write set = { A = "where(A < 1, A + dose, A)" }.'
        )
    if "until" in event and "every" not in event:
        raise InputError(f"{place}: `until` ends the repeats of `every`, and there is none.")
    for key in _WITH_A_CONDITION:
        if is_timed and key in event:
            raise InputError(f"{place}: `{key}` goes with `when`. Take it out.")
    if "set" not in event:
        raise InputError(
            f'{place}: it changes nothing. Add a line such as set = {{ A = "A + 1" }}.'
        )


def _read_times(given: Any, place: str) -> tuple[sp.Expr, ...]:
    times = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not times:
        raise InputError(f"{place}: the list is empty. Give a time, or remove the event.")
    check_entries(len(times), place)
    return tuple(read_expression(time, place) for time in times)


def _read_assignments(given: Any, place: str) -> tuple[tuple[str, sp.Expr], ...]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'{place}, set: expected states and values, as in {{ A = "A + dose" }}.')
    values: dict[str, sp.Expr] = {}
    for key, value in given.items():
        name = read_name(key, f"{place}, set")
        if name in values:
            raise InputError(f"{place}, set {name}: given twice. Remove one.")
        values[name] = read_expression(value, f"{place}, set {name}")
    return tuple(values.items())
