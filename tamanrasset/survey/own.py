"""A user's own counts: the template, and reading it back."""

import csv
import os
from collections import defaultdict
from pathlib import Path

import multiscale
from multiscale import InputError
from tamanrasset.survey import ATTRIBUTES, GROUPS, PLACED, Survey, bundled

COLUMNS = ("group", "attribute", "class", "tested", "positive")


def write_template(path: Path) -> None:
    """The 2008 survey, in the form that `read_survey` takes."""
    if path.suffix.lower() != ".csv" or path.exists():
        raise InputError(f"{path}: give the template a new name that ends in .csv.")
    survey, rows = bundled(), list[tuple[object, ...]]([COLUMNS])
    for group in GROUPS:
        rows.append((group, "all", "all", *survey.groups[group]))
        for attribute in ATTRIBUTES:
            counts = survey.counts(group, attribute)
            # In words, since a spreadsheet would turn 15-19 into a date.
            unit = " years" * (attribute == "age")
            rows += [(group, attribute, name + unit, count, "") for name, count in counts.items()]
    with path.open("x", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


def among(text: str, known: list[str], place: str, column: str) -> str:
    for name in known:
        if name.casefold() == text.casefold():
            return name
    raise InputError(f"{place}, column '{column}': '{text}' is none of {', '.join(known)}.")


def _count(value: float, place: str, column: str) -> int:
    if not (value >= 0 and value.is_integer()):
        raise InputError(f"{place}, column '{column}': expected a whole number of people.")
    return int(value)


def read_survey(path: str | os.PathLike[str]) -> Survey:
    table = multiscale.read_table(path, COLUMNS)
    groups: dict[str, tuple[int, int]] = {}
    margins: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    labels, seen = (table.columns[column] for column in COLUMNS[:3]), set()
    numbers = table.numbers("tested"), table.numbers("positive", gaps=True)
    for line, group, attribute, name, tested, positive in zip(
        table.lines, *labels, *numbers, strict=True
    ):
        place = f"{path}, line {line}"
        group = among(group, [*GROUPS, "migrants"], place, "group")
        attribute = among(attribute, ["all", *ATTRIBUTES], place, "attribute")
        if attribute not in ("all", "commune"):
            classes = ATTRIBUTES[attribute]
            known = [*classes, *(c for c in PLACED if PLACED[c] in classes), "unaccounted"]
            name = among(name.removesuffix(" years").replace("–", "-"), known, place, "class")
        if (key := (group, attribute, name.casefold() * (attribute != "all"))) in seen or not name:
            raise InputError(f"{place}, column 'class': it is empty or given twice. Mend the row.")
        seen.add(key)
        if attribute != "all":
            if positive == positive:
                raise InputError(f"{place}: positives are given for a whole group only. Clear it.")
            margins[group, attribute][name] = _count(tested, place, "tested")
            continue
        groups[group] = _count(tested, place, "tested"), _count(positive, place, "positive")
        if not tested >= max(positive, 1):
            raise InputError(f"{place}: a group needs people tested, and no more positives.")
    for group in {*GROUPS, *(group for group, _ in margins)} - groups.keys():
        raise InputError(
            f"{path}: add a row for {group} with the attribute 'all', as in the template."
        )
    for (group, attribute), counts in margins.items():
        if (total := sum(counts.values())) != groups[group][0]:
            raise InputError(
                f"{path}: the classes of {attribute} in {group} add up to {total}, and the group "
                f"has {groups[group][0]}. Mend a count, or add a class 'unaccounted'."
            )
    return Survey(groups, dict(margins), Path(path).name)
