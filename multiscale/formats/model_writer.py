"""A Model as the text of a model file."""

from typing import Any

import sympy as sp
import tomli_w

from multiscale.formats import versions
from multiscale.model.events import Event
from multiscale.model.flows import Flow
from multiscale.model.memo import remembered
from multiscale.model.model import EXPRESSION_SECTIONS, Model
from multiscale.model.printer import to_text

# Every whole number below the first is a float, and no float is far above the second.
_EXACT_WHOLE = 2**53
_LARGEST_FLOAT = 1e308


def to_toml(model: Model) -> str:
    return equations_text(model) + cells_text(model)


def cells_text(model: Model) -> str:
    """The section [strata.table]. Every result records it, so a column is written only once."""
    if not model.strata:
        return ""
    written: dict[str, tuple[Any, str]] = remembered(model, "columns", dict)
    lines = ["\n[strata.table]\n"]
    for name, column in model.strata.table.items():
        entry = written.get(name)
        if entry is None or entry[0] is not column:
            entry = written[name] = column, tomli_w.dumps({name: column.tolist()})
        lines.append(entry[1])
    return "".join(lines)


def equations_text(model: Model) -> str:
    """The whole file but its table of cells."""
    document: dict[str, Any] = {
        "format": _version(model),
        "name": model.name,
        "description": model.description,
        "begin": model.begin,
        "time": model.time,
        "parameters": dict(model.parameters),
    }
    document |= remembered(model, "document", lambda: _equations(model))
    if strata := model.strata:
        document["strata"] = {
            "axes": strata.axes,
            "states": strata.states,
            "matrices": {name: vars(matrix) for name, matrix in strata.matrices.items()},
        }
    # A run that begins before 0 may end at 0.
    return tomli_w.dumps({k: v for k, v in document.items() if v or (k, v) == ("time", 0)})


def _version(model: Model) -> int:
    """The oldest format that can hold the model, so that older releases open it."""
    if model.begin or model.events:
        return versions.MODEL
    return _version(model.origin.model) if model.origin else versions.PLAIN_MODEL


def _equations(model: Model) -> dict[str, Any]:
    """The keys that do not depend on the model's numbers, without those that are empty."""
    document: dict[str, Any] = {
        "small": model.small[0] if len(model.small) == 1 else model.small,
        "outputs": () if model.outputs == model.states else model.outputs,
    }
    for section in EXPRESSION_SECTIONS:
        document[section] = {n: _value(expr) for n, expr in getattr(model, section).items()}
    document["flows"] = [_flow(flow) for flow in model.flows]
    document["events"] = [_event(event) for event in model.events]
    if model.origin:
        source = model.origin.model
        document["origin"] = {"order": model.origin.order, "name": source.name}
        if fixed := {n: v for n, v in source.parameters.items() if n not in model.parameters}:
            document["origin"]["parameters"] = fixed
        if source.strata:
            document["origin"]["cell_states"] = source.strata.states
        document["origin"] |= _equations(source)
    return {key: value for key, value in document.items() if value}


def _value(expr: sp.Expr) -> int | float | str:
    """A number of TOML's if that reads back as the same, and else text."""
    if expr.is_Integer and abs(expr) < _EXACT_WHOLE:
        return int(expr)
    if expr.is_Rational and abs(expr) < _LARGEST_FLOAT and sp.Rational(repr(float(expr))) == expr:
        return float(expr)
    return to_text(expr)


def _flow(flow: Flow) -> dict[str, Any]:
    ends = {"from": flow.sources, "to": flow.targets}
    given = {key: names[0] if len(names) == 1 else names for key, names in ends.items()}
    given = {"name": flow.name or "", **given, "along": flow.along or ""}
    return {key: value for key, value in given.items() if value} | {"rate": _value(flow.rate)}


def _event(event: Event) -> dict[str, Any]:
    written: dict[str, Any] = {"name": event.name} if event.name else {}
    if event.at:
        written["at"] = list(map(_value, event.at))
    written |= {key: _value(expr) for key, expr in event.timing() if key != "at"}
    if not event.persistent:
        written["persistent"] = False
    if event.at_start:
        written["at_start"] = True
    return written | {"set": {state: _value(value) for state, value in event.assignments}}
