"""Observations: times, and values of a model's states or definitions, with gaps."""

import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiscale.errors import InputError, suggest
from multiscale.formats.dates import looks_like_date, read_dates
from multiscale.formats.tables import Table, read_table
from multiscale.model.model import Model

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
# A `begin` in this range is a year of the calendar, if the unit is years.
_YEARS = (1000, 3000)
_TIME_NAMES = (
    *("t", "time", "temps", "date", "day", "days", "jour", "jours"),
    *("week", "semaine", "month", "mois", "year", "année"),
)


@dataclass(frozen=True)
class Data:
    """`values` is (times, names), with NaN in the gaps."""

    times: np.ndarray
    names: tuple[str, ...]
    values: np.ndarray
    notes: tuple[str, ...]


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


def read_data(model: Model, data: Any, origin: str | None, unit: str) -> Data:
    if unit not in DAYS_IN:
        raise InputError(f"Unknown unit of time '{unit}'. {suggest(unit, DAYS_IN)}")
    known = [*model.states, *model.definitions]
    is_file = isinstance(data, str | os.PathLike)
    table = read_table(data, (), [*known, "t"]) if is_file else _as_table(data)
    others = [name for name in table.columns if name not in known]
    clocks = [n for wanted in _TIME_NAMES for n in others if n.casefold().split(" (")[0] == wanted]
    if not clocks:
        raise InputError(f"{table.path}: no column holds the time. Call it t, time or date.")
    if len(clocks) > 1 and clocks[0] != "t":
        raise InputError(
            f"{table.path}: '{clocks[0]}' or '{clocks[1]}' may be the time. Call it t."
        )
    names = tuple(name for name in table.columns if name in known)
    others.remove(clocks[0])
    if not names:
        advice = suggest(others[0] if others else "", known)
        raise InputError(f"{table.path}: no column is a state or a definition. {advice}")
    times, notes = _times(table, clocks[0], origin, unit, model.begin)
    if len(early := np.flatnonzero(times < model.begin)):
        problem = f"this is before the model starts, at t = {model.begin:g}."
        raise table._refuse(clocks[0], early[0], problem)
    if others:
        notes.append(f"Not fitted, since the model lacks them: {', '.join(others)}.")
    values = np.column_stack([table.numbers(name, gaps=True) for name in names])
    return Data(times, names, values, tuple(notes))


def _times(
    table: Table, name: str, origin: str | None, unit: str, begin: float
) -> tuple[np.ndarray, list[str]]:
    if not (cells := table.columns[name]):
        raise InputError(f"{table.path}: there are no rows. Add the observations.")
    if not any(map(looks_like_date, cells)):
        if origin is not None:
            raise InputError(f"An origin is for dates, and the column '{name}' holds numbers.")
        times = table.numbers(name)
        if name.casefold().startswith("date") and times.min(initial=np.inf) > begin + 1000:
            problem = "this is a number, not a date. Format the column as dates, or call it t."
            raise table._refuse(name, 0, problem)
        return times, []
    dates = read_dates(cells, lambda row, problem: table._refuse(name, row, problem))
    if origin is None and unit == "years" and _YEARS[0] <= begin <= _YEARS[1]:
        return np.array(list(map(_calendar_year, dates))), ["Dates are read as calendar years."]
    zero = min(dates)
    if origin is not None:
        (zero,) = read_dates([str(origin)], lambda _, problem: InputError(f"origin: {problem}"))
    days = np.array([(date - zero).total_seconds() / 86_400 for date in dates])
    note = f"Time is in {unit}, with t = {begin:g} on {zero:%Y-%m-%d}."
    if not origin:
        note += " Give an origin if it starts earlier."
    return begin + days / DAYS_IN[unit], [note]


def _calendar_year(date: datetime) -> float:
    """2 July 1995 is about 1995.5."""
    first, following = (date.replace(year, 1, 1, 0, 0, 0, 0) for year in (date.year, date.year + 1))
    return date.year + (date - first) / (following - first)
