"""Relative exposure and infectiousness by group and class: the template, and reading it back."""

import csv
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import multiscale
from multiscale import InputError
from tamanrasset.survey import ATTRIBUTES, GROUPS, Survey
from tamanrasset.survey.own import among

KINDS = ("exposure", "infectiousness")
COLUMNS = ("group", "attribute", "class", *KINDS)
ALL = "all"


class Row(NamedTuple):
    """Two factors, for the people of a group or of ALL who are in one class or in ALL."""

    group: str
    attribute: str
    category: str
    factors: tuple[float, float]

    def applies_to(self, cell: Mapping[str, str]) -> bool:
        in_class = self.attribute == ALL or cell[self.attribute] == self.category
        return in_class and self.group in (ALL, cell["group"])


@dataclass(frozen=True)
class Factors:
    """The rows of a `file` that are not 1. Those that apply to a cell are multiplied."""

    file: str
    rows: tuple[Row, ...] = ()

    @property
    def attributes(self) -> set[str]:
        return {row.attribute for row in self.rows} - {ALL}

    def of(self, cell: Mapping[str, str]) -> dict[str, float]:
        rows = [row for row in self.rows if row.applies_to(cell)]
        return {kind: math.prod(row.factors[i] for row in rows) for i, kind in enumerate(KINDS)}


def write_template(path: Path) -> None:
    """A row for each group and for each class, with every factor at 1."""
    if path.suffix.lower() != ".csv" or path.exists():
        raise InputError(f"{path}: give the template a new name that ends in .csv.")
    rows: list[tuple[object, ...]] = [COLUMNS, *((group, ALL, ALL, 1, 1) for group in GROUPS)]
    for attribute, classes in ATTRIBUTES.items():
        # In words, since a spreadsheet would turn 20-24 into a date.
        unit = " years" * (attribute == "age")
        rows += [(ALL, attribute, name + unit, 1, 1) for name in classes]
    with path.open("x", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


def read_factors(path: str | os.PathLike[str], people: Survey) -> Factors:
    """An empty factor is 1. `people` has the names of the communes."""
    table = multiscale.read_table(path, COLUMNS)
    labels = (table.columns[column] for column in COLUMNS[:3])
    numbers = (table.numbers(kind, gaps=True) for kind in KINDS)
    rows: dict[tuple[str, str, str], Row] = {}
    for i, (group, attribute, name, *given) in enumerate(zip(*labels, *numbers, strict=True)):
        place = f"{path}, line {table.lines[i]}"
        group = among(group, [*GROUPS, ALL], place, "group")
        attribute = among(attribute or ALL, [ALL, *ATTRIBUTES], place, "attribute")
        name = name.casefold().removesuffix(" years").replace("–", "-")
        name = among(name or ALL, _classes(attribute, people), place, "class")
        if (group, attribute, name) in rows:
            raise InputError(f"{place}: an earlier row is about the same people. Keep one.")

        pairs = zip(KINDS, given, strict=True)
        if marked := [
            kind for kind, value in pairs if math.isnan(value) and table.columns[kind][i]
        ]:
            raise InputError(
                f"{place}, column '{marked[0]}': give a number, or leave it empty for 1."
            )
        exposure, infectiousness = (1.0 if math.isnan(value) else float(value) for value in given)
        if min(exposure, infectiousness) < 0:
            raise InputError(f"{place}: a factor cannot be negative. Write 1 for no difference.")
        rows[group, attribute, name] = Row(group, attribute, name, (exposure, infectiousness))
    if not rows:
        raise InputError(
            f"{path} has no rows. Make one with tamanrasset survey --exposure-template."
        )
    return Factors(Path(path).name, tuple(row for row in rows.values() if row.factors != (1, 1)))


def _classes(attribute: str, people: Survey) -> list[str]:
    if attribute == ALL:
        return [ALL]
    return list(ATTRIBUTES[attribute] or people.shares(GROUPS[0], attribute))
