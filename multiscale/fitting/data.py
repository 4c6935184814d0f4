"""Observations: a table, as series of values of a model's states, definitions or flows."""

import os
import re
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
_UNIT, _NUMBER = re.compile(r"[\[(]?(-|[^\W\d])[^0-9]*"), re.compile(r"[-+<≤ .,\deE]*\d")
_BELOW = re.compile(r"(?:<=?|≤)\s*(.*)")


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
        return "" if pd.isna(value) else f"{value:.17e}" if isinstance(value, float) else str(value)

    columns = {str(name): list(map(text, column.tolist())) for name, column in frame.items()}
    return Table(Path("data"), ",", columns, list(range(1, len(frame) + 1)))


def read_data(
    model: Model, data: Any, origin: str | None, unit: str, differences: Collection[str] = ()
) -> Data:
    levels = [*model.states, *model.definitions]
    flows = [flow.name for flow in model.flows if flow.name and flow.name not in levels]
    known, axes = [*levels, *flows], model.strata.axes if model.strata else ()
    is_file = isinstance(data, str | os.PathLike)
    table = read_table(data, (), [*known, *axes, *TIME_NAMES]) if is_file else _as_table(data)

    labelled = [name for name in table.columns if name in axes and name not in known]
    others = [name for name in table.columns if name not in (*known, *labelled)]
    clocks = time_columns(table, others)
    names, others = [n for n in table.columns if n in known], [n for n in others if n not in clocks]
    if not names:
        advice = suggest(others[0] if others else "", known)
        raise InputError(f"{table.path}: no column is a state or a definition, or a flow. {advice}")
    for name in differences:
        if name not in names or name in flows:
            advice = suggest(name, [n for n in names if n not in flows])
            raise InputError(f"differences: '{name}' is no column of totals. {advice}")

    table, notes = _without_units(table, [*clocks, *names])
    counts = any(name in flows for name in names)
    times, more = read_times(table, clocks, Clock(model.begin, origin, unit, counts))
    if len(early := np.flatnonzero(times < model.begin)):
        problem = f"this is before the model starts, at t = {model.begin:g}."
        raise refusal(table, clocks[-1], early[0], problem)
    groups = _groups(model, table, labelled, len(names))
    replicates = _replicates(table, others, times, groups)
    if unused := [name for name in others if name not in replicates]:
        more.append(f"Not fitted, since the model lacks them: {', '.join(unused)}.")
    more += [
        f"The series of '{name}' are taken as repeats of one experiment." for name in replicates
    ]

    series, columns, warnings = [], [], list[str]()
    for name in names:
        values, is_below = _values(table, name)
        for cells, rows in groups:
            own, since = np.where(rows, values, np.nan), np.full(len(times), np.nan)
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
    remarks = tuple(notes + more), tuple(dict.fromkeys(warnings))
    return Data(times, tuple(series), values, is_below, since, *remarks)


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
    limits = [_BELOW.fullmatch(cell) for cell in table.columns[name]]
    cells = [m[1] or "<" if m else c for m, c in zip(limits, table.columns[name], strict=True)]
    values = replace(table, columns=table.columns | {name: cells}).numbers(name, gaps=True)
    return values, np.array(list(map(bool, limits))) & np.isfinite(values)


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
    def plain(label: str) -> str | float:
        try:
            return float(label)
        except ValueError:
            return label.casefold()

    known = {plain(label): label for label in classes} | {label: label for label in classes}
    found = []
    for row, label in enumerate(table.columns[axis]):
        if label and not (own := known.get(label) or known.get(plain(label))):
            problem = f"'{label:.40}' is no class of this axis. {suggest(label, classes)}"
            raise refusal(table, axis, row, problem)
        found.append(label and str(own))
    return found


def cells_with(model: Model, labels: Mapping[str, str]) -> np.ndarray:
    assert model.strata is not None
    table, everywhere = model.strata.table, np.ones(len(model.strata), bool)
    return np.asarray(np.all([everywhere, *(table[a] == own for a, own in labels.items())], axis=0))


def _replicates(
    table: Table, others: list[str], times: np.ndarray, groups: list[tuple[Any, np.ndarray]]
) -> list[str]:
    """The columns that number repeats. Any other that splits the rows into series is refused."""
    repeats = [name for name in others if _REPLICATE.fullmatch(name)]
    group = sum(number * rows for number, (_, rows) in enumerate(groups))
    places = list(zip(times, np.asarray(group), *(table.columns[n] for n in repeats), strict=True))
    for name in (name for name in others if name not in repeats):
        labels = table.columns[name]
        # Its labels tell rows of one time apart, and each of them has three rows or more.
        tells_apart = len(set(zip(places, labels, strict=True))) >= 1.25 * len(set(places))
        if tells_apart and all(labels) and np.unique(labels, return_counts=True)[1].min() >= 3:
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
    is_long = (lengths > 1.5 * usual) & np.isfinite(values[run])
    if not is_long.any() or np.mean(np.abs(lengths - usual) < 0.15 * usual) < 0.7:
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
    values[run[1:]], since[run[1:]] = np.diff(values[run]), times[run[:-1]]
