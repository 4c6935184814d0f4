"""Observations: a table, as series of values of a model's states, definitions or flows."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from multiscale.errors import InputError, suggest
from multiscale.fitting.times import TIME_NAMES, Clock, read_times, time_columns
from multiscale.formats.tables import Table, read_table, refusal
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import symbol

MAX_SERIES = 500
# A column of one of these names tells repeats of one experiment apart.
_REPLICATE = re.compile(
    r"(r[eé]p(licat|eat|[eé]tition)?[a-z]*)[ _#.]*(no|id|number)?", re.IGNORECASE
)
# A cell such as "days", "[h]" or "-", and one such as "<0.5" or "1 200".
_UNIT = re.compile(r"[\[(]?(-|[^\W\d])[^0-9]*")
_NUMBER = re.compile(r"[-+<≤ .,\deE]*\d")
# A limit of detection, such as "<50".
_BELOW = re.compile(r"(?:<=?|≤)\s*(.*)")

# A column splits the rows into series if its labels make so many times more distinct rows, and
# each label has so many rows. A column of remarks does neither.
_SPLITS = 1.25
_ROWS_OF_A_SERIES = 3
# Periods are regular if this share of them are within the next share of their median. Months are.
_MOSTLY = 0.7
_ALIKE = 0.15
# Among regular periods, one that is so many times the median suggests a missing row.
_TOO_LONG = 1.5


class Series(NamedTuple):
    """The values of one column, `name`, in the `cells` that have a label on some axes."""

    name: str
    cells: Mapping[str, str]
    is_flow: bool

    @property
    def label(self) -> str:
        return f"{self.name}[{', '.join(self.cells.values())}]" if self.cells else self.name


@dataclass(frozen=True)
class Data:
    """The arrays after `times` are (rows, series).

    `values` is NaN in the gaps, and in the rows of other cells. Where `is_below`, it is a limit of
    detection. Where `since` is a time, the value is the change since then.
    """

    times: np.ndarray
    series: tuple[Series, ...]
    values: np.ndarray
    is_below: np.ndarray
    since: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(series.label for series in self.series)

    @property
    def seen(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.values))

    def in_time(self, column: int) -> np.ndarray:
        """The rows of a series that have a value, from the first time to the last."""
        rows = np.flatnonzero(self.seen[:, column])
        return rows[np.argsort(self.times[rows], kind="stable")]


def _as_table(data: Any) -> Table:
    """Data from Python goes through the same checks as a file."""
    try:
        frame = data.to_dataframe() if hasattr(data, "to_dataframe") else pd.DataFrame(data)
    except (TypeError, ValueError):
        raise InputError("data: give a file, a DataFrame, or columns of equal length.") from None
    frame = frame.reset_index() if frame.index.name else frame

    def text(value: Any) -> str:
        if pd.isna(value):
            return ""
        # With an exponent, no number can be taken for one with a mark of thousands.
        return f"{value:.17e}" if isinstance(value, float) else str(value)

    columns = {str(name): list(map(text, column.tolist())) for name, column in frame.items()}
    return Table(Path("data"), ",", columns, list(range(1, len(frame) + 1)))


class _Roles(NamedTuple):
    """The columns of a table: the time, labels of cells, what is fitted, and the rest."""

    clocks: list[str]
    axes: list[str]
    fitted: list[str]
    others: list[str]


def read_data(
    model: Model, data: Any, origin: str | None, unit: str, differences: Collection[str] = ()
) -> Data:
    """`multiscale.fit` describes the arguments."""
    levels = [*model.states, *model.definitions]
    flows = [flow.name for flow in model.flows if flow.name and flow.name not in levels]
    known = [*levels, *flows]
    axes = model.strata.axes if model.strata else ()
    is_file = isinstance(data, str | os.PathLike)
    table = read_table(data, (), [*known, *axes, *TIME_NAMES]) if is_file else _as_table(data)

    roles = _roles(table, known, axes)
    totals = [name for name in roles.fitted if name not in flows]
    for name in differences:
        if name not in totals:
            advice = suggest(name, totals)
            raise InputError(f"differences: '{name}' is no column of totals. {advice}")

    table, notes = _without_units(table, [*roles.clocks, *roles.fitted])
    has_counts = any(name in flows for name in roles.fitted)
    clock = Clock(model.begin, origin, unit, has_counts)
    times, notes_on_time = read_times(table, roles.clocks, clock)
    notes += notes_on_time
    early = np.flatnonzero(times < model.begin)
    if len(early):
        problem = f"this is before the model starts, at t = {model.begin:g}."
        raise refusal(table, roles.clocks[-1], early[0], problem)

    groups = _groups(model, table, roles.axes, len(roles.fitted))
    replicates = _replicates(table, roles.others, times, groups)
    if unused := [name for name in roles.others if name not in replicates]:
        notes.append(f"Not fitted, since the model lacks them: {', '.join(unused)}.")
    for name in replicates:
        notes.append(f"The series of '{name}' are taken as repeats of one experiment.")

    # A series for each fitted column and each choice of cells.
    series = []
    columns = []
    warnings: list[str] = []
    for name in roles.fitted:
        values, is_below = _values(table, name)
        for cells, rows in groups:
            own = np.where(rows, values, np.nan)
            since = np.full(len(times), np.nan)
            for run in _runs(table, replicates, rows, times):
                if name in flows:
                    warnings += _periods(table, name, run, times, model.begin, own, since)
                elif name in differences:
                    _differenced(table, name, run, times, is_below, own, since)

            is_summed = not cells and symbol(name) in cell_symbols(model) and not replicates
            if is_summed and len(set(times[rows])) < rows.sum():
                warnings.append(
                    f"Some times have several values of {name}, and each is taken as the total "
                    f"over all cells. If a row is about one class, name it in a column {axes[0]}."
                )
            if np.isfinite(own).any() or not cells:
                series.append(Series(name, cells, name in flows))
                columns.append((own, is_below & rows, since))

    if not series:
        raise InputError(f"{table.path}: every value is missing. Add the observations.")
    values, is_below, since = (np.column_stack(part) for part in zip(*columns, strict=True))
    distinct_warnings = tuple(dict.fromkeys(warnings))
    return Data(times, tuple(series), values, is_below, since, tuple(notes), distinct_warnings)


def _roles(table: Table, known: list[str], axes: Collection[str]) -> _Roles:
    """A name of the model comes first, so a state called `day` is no time."""
    fitted = [name for name in table.columns if name in known]
    labels = [name for name in table.columns if name in axes and name not in known]
    others = [name for name in table.columns if name not in (*known, *labels)]
    clocks = time_columns(table, others)
    others = [name for name in others if name not in clocks]
    if not fitted:
        advice = suggest(others[0] if others else "", known)
        advice += " For counts, such as cases, give a flow of the model that column's name."
        raise InputError(f"{table.path}: no column is a state or a definition, or a flow. {advice}")
    return _Roles(clocks, labels, fitted, others)


def _without_units(table: Table, names: list[str]) -> tuple[Table, list[str]]:
    """A first row is one of units if its time and values are all words, such as "mg/L"."""
    first = [table.columns[name][0] for name in names if table.lines]
    if len(table.lines) < 2 or not _UNIT.fullmatch(first[0]) or any(map(_NUMBER.fullmatch, first)):
        return table, []
    columns = {name: cells[1:] for name, cells in table.columns.items()}
    note = f"Line {table.lines[0]} is taken as the units ({', '.join(filter(None, first))})."
    return replace(table, columns=columns, lines=table.lines[1:]), [f"{note} Nothing is converted."]


def _values(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of a column, and which of them are limits, as in <50."""
    cells = []
    is_limit = []
    for cell in table.columns[name]:
        limit = _BELOW.fullmatch(cell)
        is_limit.append(bool(limit))
        # A sign with no number stays, to be refused.
        cells.append((limit[1] or "<") if limit else cell)

    plain = replace(table, columns=table.columns | {name: cells})
    values = plain.numbers(name, gaps=True)
    return values, np.array(is_limit) & np.isfinite(values)


def _groups(
    model: Model, table: Table, axes: list[str], columns: int
) -> list[tuple[dict[str, str], np.ndarray]]:
    """Each choice of cells that some rows make, with those rows. An empty label is every class."""
    if not axes:
        return [({}, np.ones(len(table.lines), bool))]
    assert model.strata is not None
    chosen = [_classes(table, axis, model.strata.classes(axis)) for axis in axes]
    keys = list(zip(*chosen, strict=True))
    distinct = list(dict.fromkeys(keys))
    if len(distinct) * columns > MAX_SERIES:
        raise InputError(f"{table.path}: there are over {MAX_SERIES} series. Add some of them up.")
    groups = []
    for key in distinct:
        cells = {axis: label for axis, label in zip(axes, key, strict=True) if label}
        if not cells_with(model, cells).any():
            raise refusal(table, axes[0], keys.index(key), "no cell has the labels of this row.")
        groups.append((cells, np.array([own == key for own in keys])))
    return groups


def _classes(table: Table, axis: str, classes: list[str]) -> list[str]:
    """The class that each row names, or "". Case does not matter, and 1 is 1.0."""

    def plain(label: str) -> str | float:
        try:
            return float(label)
        except ValueError:
            return label.casefold()

    known = {plain(label): label for label in classes} | {label: label for label in classes}
    named = []
    for row, label in enumerate(table.columns[axis]):
        own = (known.get(label) or known.get(plain(label))) if label else ""
        if label and not own:
            problem = f"'{label:.40}' is no class of this axis. {suggest(label, classes)}"
            raise refusal(table, axis, row, problem)
        named.append(str(own))
    return named


def cells_with(model: Model, labels: Mapping[str, str]) -> np.ndarray:
    """A mask of the cells that have the given label on each of some axes."""
    assert model.strata is not None
    mask = np.ones(len(model.strata), bool)
    for axis, label in labels.items():
        mask &= model.strata.table[axis] == label
    return mask


def _replicates(
    table: Table, others: list[str], times: np.ndarray, groups: list[tuple[Any, np.ndarray]]
) -> list[str]:
    """The columns that number repeats. Any other that splits the rows into series is refused."""
    repeats = [name for name in others if _REPLICATE.fullmatch(name)]
    group = sum(number * rows for number, (_, rows) in enumerate(groups))
    places = list(zip(times, np.asarray(group), *(table.columns[n] for n in repeats), strict=True))
    for name in (name for name in others if name not in repeats):
        labels = table.columns[name]
        with_labels = set(zip(places, labels, strict=True))
        tells_apart = len(with_labels) >= _SPLITS * len(set(places))
        if tells_apart and all(labels) and min(Counter(labels).values()) >= _ROWS_OF_A_SERIES:
            raise InputError(
                f"{table.path}: the column '{name}' splits the rows into {len(set(labels))} "
                f"series, and the model has no axis '{name}'. Add it under [strata], or keep "
                "the rows of one series. If they are repeats of one experiment, "
                "call the column replicate."
            )
    return repeats


def _runs(
    table: Table, replicates: list[str], rows: np.ndarray, times: np.ndarray
) -> list[np.ndarray]:
    """The rows of each repeat, in the order of time."""
    ordered = np.flatnonzero(rows)[np.argsort(times[rows], kind="stable")]
    runs: dict[tuple[str, ...], list[int]] = {}
    for row in ordered:
        runs.setdefault(tuple(table.columns[name][row] for name in replicates), []).append(row)
    return list(map(np.array, runs.values()))


def _check_distinct(table: Table, name: str, run: np.ndarray, times: np.ndarray) -> None:
    if len(twice := np.flatnonzero(np.diff(times[run]) == 0)):
        problem = "two rows have this time, so its period is not known. Add a column replicate."
        raise refusal(table, name, run[twice[0] + 1], problem)


def _periods(
    table: Table,
    name: str,
    run: np.ndarray,
    times: np.ndarray,
    begin: float,
    values: np.ndarray,
    since: np.ndarray,
) -> list[str]:
    """Fills in `since` for the counts of a flow, and warns of rows that seem to be missing."""
    _check_distinct(table, name, run, times)
    since[run] = np.append(begin, times[run][:-1])
    if times[run[0]] == begin:
        if np.nan_to_num(values[run[0]]):
            problem = (
                f"a count is what flowed since the row before, and the model only starts at t = "
                f"{begin:g}. Give each row the time at which its period ends, or leave this empty."
            )
            raise refusal(table, name, run[0], problem)
        values[run[0]] = np.nan

    lengths = times[run] - since[run]
    usual = np.median(lengths)
    is_long = (lengths > _TOO_LONG * usual) & np.isfinite(values[run])
    is_usual = np.abs(lengths - usual) < _ALIKE * usual
    if not is_long.any() or np.mean(is_usual) < _MOSTLY:
        return []
    row = run[np.argmax(is_long)]
    return [
        f"The count of {name} on line {table.lines[row]} is taken as all that flowed since t = "
        f"{since[row]:g}, which is longer than the other periods. If a row is missing before it, "
        "add that row with an empty cell."
    ]


def _differenced(
    table: Table,
    name: str,
    run: np.ndarray,
    times: np.ndarray,
    is_below: np.ndarray,
    values: np.ndarray,
    since: np.ndarray,
) -> None:
    """Each total but the first becomes its change since the last one that is known."""
    run = run[np.isfinite(values[run])]
    _check_distinct(table, name, run, times)
    if is_below[run].any():
        problem = "a limit has no difference. Leave the cell empty."
        raise refusal(table, name, run[np.argmax(is_below[run])], problem)
    values[run[1:]] = np.diff(values[run])
    since[run[1:]] = times[run[:-1]]
