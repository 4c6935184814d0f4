"""Checked conversion of what a user gives: names, numbers and expressions."""

import math
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from multiscale import limits
from multiscale.errors import InputError
from multiscale.model.parser import NAME, RESERVED, canonical, parse
from multiscale.model.printer import to_text

V = TypeVar("V")

_USE_STRATA = "Write what repeats once, with [strata]."


class Frozen(dict[str, V]):
    """A dictionary that refuses changes. Unlike a mapping proxy, it pickles."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A Model is immutable. Use model.with_values() or model.replace().")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, V]]]:
        return type(self), (dict(self),)


class Derived(sp.UnevaluatedExpr):
    """Wraps an expression that this package made, which needs no reading."""


class Checked(dict[str, Any]):
    """Fields of a Model or of Strata that have been read and checked before.

    Given as the first argument of the constructor, they are taken as they are. Searches and
    sweeps make thousands of copies, which would else each be checked again.
    """


def read_name(value: Any, place: str) -> str:
    name = canonical(value.name if isinstance(value, sp.Symbol) else str(value)).strip()
    limits.check(len(name), limits.NAME_LENGTH, "letters in a name", "Shorten it.", place)
    if not isinstance(value, str | sp.Symbol) or not NAME.fullmatch(name):
        raise InputError(
            f"{place}: {value!r} is not a name. Use letters, digits and '_', with a letter first."
        )
    if name in RESERVED:
        meaning = "time." if name == "t" else "3.14159..."
        raise InputError(f"{place}: '{name}' always means {meaning} Rename it, say to {name}_1.")
    return name


def numbered_tables(tables: Any, noun: str) -> list[tuple[Any, str]]:
    """Each entry of a list such as [[flows]], with how a message names it. `noun` is "flow"."""
    if tables is None:
        return []
    section = f"[[{noun}s]]"
    if isinstance(tables, str) or not isinstance(tables, Sequence):
        raise InputError(f"{noun}s must be a list. In a file, start each {noun} with {section}.")
    check_entries(len(tables), section)
    return [(table, f"{section} number {i}") for i, table in enumerate(tables, 1)]


def read_names(value: Any, place: str) -> tuple[str, ...]:
    """One name, a list, names with commas between them, or None."""
    if value is None:
        return ()
    value = value.split(",") if isinstance(value, str) else value
    many = isinstance(value, Sequence)
    names = tuple(read_name(item, place) for item in (value if many else [value]))
    if len(set(names)) < len(names):
        raise InputError(f"{place}: a name is listed twice in {list(names)}. List each once.")
    return names


def read_number(value: Any, place: str) -> float:
    """A finite number, or an expression that has no names, such as "1/8"."""
    if type(value) is float and math.isfinite(value):
        return value
    expr = read_expression(value, place)
    if expr.free_symbols:
        raise InputError(
            f"{place}: expected a number, and found {value!r:.60}. "
            "A value that depends on other names belongs in [definitions]."
        )
    if isinstance(value, numbers.Real):
        return float(value)
    try:
        number = float(expr)
    except (TypeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{place}: {value!r:.60} is not a finite number. Give a plain one.")
    return number


def read_expression(value: Any, place: str) -> sp.Expr:
    if isinstance(value, Derived):
        return value.args[0]
    if isinstance(value, sp.Basic):
        # Through text, so that sympy input obeys the grammar too. S(t) is taken for S.
        calls = [f for f in value.atoms(AppliedUndef) if [str(a) for a in f.args] == ["t"]]
        return parse(to_text(value.xreplace({f: sp.Symbol(f.name) for f in calls})), place)
    if isinstance(value, str):
        return parse(value, place)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if not abs(cast(float, value)) <= sys.float_info.max:
            raise InputError(f"{place}: the value is not finite. Give a finite number.")
        return sp.Rational(repr(float(value)))
    raise InputError(
        f"{place}: expected a number or an expression in quotes, and found {value!r:.60}."
    )


def check_states(initial: Any) -> None:
    """A derived model may have more: a layer has a copy of the states for each order."""
    if isinstance(initial, Mapping):
        count = sum(not isinstance(start, Derived) for start in initial.values())
        limits.check(count, limits.STATES, "states", _USE_STRATA, "[initial]")


def check_entries(count: int, place: str) -> None:
    limits.check(count, limits.SECTION_ENTRIES, "entries", _USE_STRATA, place)


def read_section(section: Any, title: str, read: Callable[[Any, str], V]) -> Frozen[V]:
    """A table of names and values, such as [parameters]."""
    if section is None:
        return Frozen()
    if not isinstance(section, Mapping):
        raise InputError(f"[{title}] must be a table with one 'name = value' on each line.")
    check_entries(len(section), f"[{title}]")
    result: dict[str, V] = {}
    for key, value in section.items():
        name = read_name(key, f"[{title}]")
        if name in result:
            raise InputError(f"[{title}] {name}: given twice. Remove one.")
        result[name] = read(value, f"[{title}] {name}")
    return Frozen(result)


def text_array(texts: Sequence[str], place: object) -> np.ndarray:
    """NumPy pads every text to the length of the longest."""
    size = len(texts) * max(map(len, texts), default=0)
    limits.check(size, limits.FILE_BYTES, "characters", "Shorten the longest text in it.", place)
    return np.array(texts, str)


def derived(expressions: Mapping[Any, sp.Expr]) -> dict[str, Derived]:
    return {str(name): Derived(expr) for name, expr in expressions.items()}
