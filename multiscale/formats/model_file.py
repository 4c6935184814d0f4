"""Reading model files in TOML."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from multiscale import limits
from multiscale.errors import InputError, suggest
from multiscale.formats import versions
from multiscale.formats.tables import read_table
from multiscale.model.model import EXPRESSION_SECTIONS, Model, Origin
from multiscale.model.parser import NAME, canonical
from multiscale.model.reading import read_names, read_number, read_section
from multiscale.model.strata import Strata, with_states

_TOP = ("format", "name", "description", "begin", "time", "small", "outputs")
_SECTIONS = ("strata", "parameters", *EXPRESSION_SECTIONS, "flows", "events", "origin")
_STRATA = ("table", "axes", "states", "matrices")
# An origin shares the parameters, the span of time and the table of cells with its reduced model.
# Its own parameters are those that the reduction fixed.
_ORIGIN = ("order", "name", "small", "outputs", "cell_states", *_SECTIONS[1:])
# A key of TOML's, and a chain of them with dots between that is over the limit on nesting.
_KEY = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DOTTED = re.compile(rf"(?:\.[ \t]*+{_KEY}[ \t]*+){{{limits.NESTING}}}")


def from_toml(text: str, path: Path) -> Model:
    """A table of cells is looked for beside `path`."""
    return _model(_document(text), path)


def _check_size(text: str) -> None:
    """By counting characters, since parsing a file that is too large would take minutes."""
    advice = "Use fewer states or cells."
    limits.check(len(text), limits.FILE_BYTES, "bytes", advice)
    limits.check(text.count("="), limits.FILE_ENTRIES, "entries", advice)
    limits.check(text.count(","), limits.TABLE_VALUES, "values", advice)
    if _DOTTED.search(text):
        raise InputError(f"a key is nested over {limits.NESTING} deep. Is it the right file?")


def _document(text: str) -> dict[str, Any]:
    _check_size(text)
    # Spaces copied from a page or a PDF are often of the non-breaking kind.
    if "\xa0" in text:
        text = re.sub(r"(?m)^[^\"'\n]*", lambda m: m[0].replace("\xa0", " "), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: brackets are nested too deep.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        # An error at the end of the text names no line.
        lines = (text if place else text.rstrip()).split("\n")
        line = lines[int(place[1]) - 1] if place else lines[-1]
        raise InputError(
            f"not valid TOML: {error}.\n    {line.strip():.100}\n{_toml_advice(line, str(error))}"
        ) from None


def _toml_advice(line: str, error: str) -> str:
    """The likeliest fix for a line that tomllib refuses."""
    key, _, value = line.partition("=")
    if "overwrite" in error or "twice" in error:
        return "The name or section is given twice. Remove one."
    if re.search("[“”‘’«»]", line):
        return 'Use straight quotes, as in x = "-k*x".'
    if re.fullmatch(r"\s*-?\d+,\d+\s*(#.*)?", value):
        return "Write decimals with a point."
    if re.fullmatch(r"\s*-?(\.\d+|\d+\.)\s*(#.*)?", value):
        return "Write a digit on each side of the decimal point."
    if not key.isascii():
        return f'Put a name that has accents or Greek letters in quotes: "{key.strip()}" = ...'
    if key.strip().endswith("'") or "/" in key:
        return 'Name the state alone on the left, as in x = "-k*x".'
    return 'Each line is a [section] or name = value, with expressions in quotes: x = "-k*x".'


def _check_keys(section: Any, known: Collection[str], place: str) -> None:
    if not isinstance(section, Mapping):
        raise InputError(f"{place} must be a section, with one 'name = value' on each line.")
    for key in section:
        if key not in known:
            raise InputError(f"{place}: unknown key '{key}'. {suggest(key, known)}")


def _model(document: dict[str, Any], path: Path) -> Model:
    versions.check_format(document.pop("format", None), versions.MODEL)
    _check_keys(document, _TOP + _SECTIONS, "top of the file")
    for section in ("parameters", *EXPRESSION_SECTIONS):
        content = document.get(section)
        if isinstance(content, dict) and content.get("small") == "eps":
            raise InputError(f"[{section}] small: move this line above the first [section].")
    _check_misplaced_begin(document)
    fields = {"name": path.stem} | document
    if "strata" in document:
        fields["strata"] = _strata(document, path)
    return _with_origin(fields)


def _check_misplaced_begin(document: dict[str, Any]) -> None:
    """Below a section, a key belongs to it. In [parameters], `begin` is a name like any other."""
    for section in ("flows", "events"):
        entries = document.get(section)
        if isinstance(entries, list) and any(isinstance(e, dict) and "begin" in e for e in entries):
            raise InputError(f"[[{section}]] begin: move this line above the first section.")


def _with_origin(fields: dict[str, Any]) -> Model:
    """A Model from the arguments of its constructor, with each [origin] within it built first."""
    if "origin" not in fields:
        return Model(**fields)
    _check_keys(fields["origin"], _ORIGIN, "[origin]")
    given = dict(fields["origin"])
    order = given.pop("order", 0)
    states = given.pop("cell_states", ())
    if type(order) is not int or not 0 <= order <= 3 or not given.get("small"):
        raise InputError("[origin] needs 'small' and an 'order' from 0 to 3. Reduce again.")
    shared = {key: fields.get(key) for key in ("parameters", "time", "strata")}
    shared["begin"] = fields.get("begin", 0.0)
    own = read_section(given.get("parameters"), "origin.parameters", read_number)
    shared["parameters"] = {**read_section(shared["parameters"], "parameters", read_number), **own}
    if strata := shared["strata"]:
        shared["strata"] = with_states(strata, read_names(states, "[origin] cell_states"))
    try:
        origin = Origin(_with_origin(given | shared), order)
    except InputError as error:
        raise InputError(f"in [origin], {error}") from None
    return Model(**{key: value for key, value in fields.items() if key != "origin"}, origin=origin)


def _names(value: Any) -> Iterator[str]:
    """Every name that occurs in a text value, at any depth."""
    if isinstance(value, str):
        yield from NAME.findall(canonical(value))
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _names(item)


def _strata(document: dict[str, Any], path: Path) -> Strata:
    section = document["strata"]
    _check_keys(section, _STRATA, "[strata]")
    for key in _STRATA[:3]:
        if key not in section:
            raise InputError(
                f"[strata]: '{key}' is missing. The section needs lines such as "
                'table = "cells.csv", axes = ["group"] and states = ["S", "I"].'
            )
    if not isinstance(section["table"], str):
        return Strata(**section)
    axes = read_names(section["axes"], "[strata] axes")

    # The columns that formulas read must be numbers. Any other may hold anything.
    used = set(_names([document.get(key) for key in _SECTIONS[2:]]))
    for key in ("parameters", "initial", "definitions"):
        if isinstance(document.get(key), dict):
            used -= document[key].keys()
    table = read_table(path.parent / section["table"].replace("\\", "/"), axes, used)
    columns: dict[str, Any] = {}
    for name in table.columns:
        try:
            columns[name] = table.labels(name) if name in axes else table.numbers(name)
        except InputError:
            if name in used or name in axes:
                raise
            columns[name] = table.columns[name]
    return Strata(**(section | {"table": columns}))
