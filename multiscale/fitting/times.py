"""The time of each row of a table of data, from numbers, dates, weeks, months or years."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from multiscale.errors import InputError, suggest
from multiscale.formats.dates import looks_like_date, read_dates
from multiscale.formats.tables import Table, refusal

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_WEEK = ("week", "semaine")
_MONTH = ("month", "mois")
_YEAR = ("year", "année")
TIME_NAMES = (
    *("t", "time", "temps", "date", "day", "days", "jour", "jours"),
    *_WEEK,
    *_MONTH,
    *_YEAR,
)
# A number in this range is a year of the calendar, in a column or a `begin` that is in years.
_FIRST_YEAR = 1000
_LAST_YEAR = 3000
# A spreadsheet holds a date as its days since 1900, so a "date" that is past this is one of those.
_SERIAL_DATE = 1000
_SECONDS_A_DAY = 86_400
_ISO_WEEK = re.compile(r"(\d{4})[-_ ]?[WwSs](\d\d?)")
_YEAR_MONTH = re.compile(r"(\d{4})[-/M](\d\d?)")


class Clock(NamedTuple):
    """How to read the times. With `counts`, each row is about a period, and stands at its end."""

    begin: float
    origin: str | None
    unit: str
    counts: bool


class _Dates(NamedTuple):
    """The first moment of each row's period, and that of the next. Months are counted whole."""

    first: list[datetime]
    following: list[datetime] | None = None
    are_months: bool = False


def _word(name: str) -> str:
    """A header in lower case, without a unit in brackets."""
    return name.casefold().split(" (")[0]


def time_columns(table: Table, others: list[str]) -> list[str]:
    """The column of the time, or those of the year and of the week or the month."""
    clocks = [name for wanted in TIME_NAMES for name in others if _word(name) == wanted]
    if not clocks:
        raise InputError(f"{table.path}: no column holds the time. Call it t, time or date.")
    if len(clocks) == 2 and _word(clocks[0]) in (*_WEEK, *_MONTH) and _word(clocks[1]) in _YEAR:
        return clocks[::-1]
    if len(clocks) > 1 and clocks[0] != "t":
        raise InputError(
            f"{table.path}: '{clocks[0]}' or '{clocks[1]}' may be the time. Call it t."
        )
    return clocks[:1]


def read_times(table: Table, names: list[str], clock: Clock) -> tuple[np.ndarray, list[str]]:
    """The times, and notes on how they were read."""
    if clock.unit not in DAYS_IN:
        raise InputError(f"Unknown unit of time '{clock.unit}'. {suggest(clock.unit, DAYS_IN)}")
    name = names[-1]
    if not (cells := table.columns[name]):
        raise InputError(f"{table.path}: there are no rows. Add the observations.")

    if len(names) == 2:
        pairs = list(zip(*map(table.numbers, names), strict=True))
        dates = _periods(table, name, pairs, _word(name) in _MONTH)
    elif any(map(looks_like_date, cells)):
        dates = _Dates(read_dates(cells, lambda row, problem: refusal(table, name, row, problem)))
    elif pattern := next((p for p in (_ISO_WEEK, _YEAR_MONTH) if p.fullmatch(cells[0])), None):
        matches = (pattern.fullmatch(cell) for cell in cells)
        pairs = [(float(m[1]), float(m[2])) if m else (0.0, 0.0) for m in matches]
        # 2020-10 may be October or the tenth week, and the name of the column says which.
        dates = _periods(table, name, pairs, pattern is _YEAR_MONTH and _word(name) not in _WEEK)
    else:
        return _numbers(table, name, clock)
    return _since_the_origin(dates, clock)


def _numbers(table: Table, name: str, clock: Clock) -> tuple[np.ndarray, list[str]]:
    """A column of plain numbers. Those that seem to be dates in disguise are refused."""
    times = table.numbers(name)
    begin = clock.begin
    if _word(name) in _YEAR and times.min() >= _FIRST_YEAR and times.max() <= _LAST_YEAR:
        return _years(table, name, times, clock)

    if clock.origin is not None:
        raise InputError(f"An origin is for dates, and the column '{name}' holds numbers.")
    if name.casefold().startswith("date") and times.min() > begin + _SERIAL_DATE:
        problem = "this is a number, not a date. Format the column as dates, or call it t."
        raise refusal(table, name, 0, problem)
    # Such as 202010.
    if _word(name) in (*_WEEK, *_MONTH) and times.min() > begin + 100 * _FIRST_YEAR:
        problem = "this looks like a year with a week or a month. Write 2020-W10 or 2020-03."
        raise refusal(table, name, 0, problem)
    return times, []


def _years(
    table: Table, name: str, years: np.ndarray, clock: Clock
) -> tuple[np.ndarray, list[str]]:
    """Years of the calendar, on the model's own axis."""
    begin = clock.begin
    if clock.origin is None and begin < _FIRST_YEAR:
        problem = (
            f"this is a year of the calendar, and the model starts at t = {begin:g}. Say in which "
            f"year that is, as in --origin {years.min():g}, or give the model a begin."
        )
        raise refusal(table, name, 0, problem)

    zero = begin if clock.origin is None else _calendar_year(_origin(clock.origin))
    notes = []
    if zero != begin:
        notes.append(f"Time is in years, with t = {begin:g} in {zero:g}.")
    to_its_end = 0
    if clock.counts:
        notes.append("A count is that of the year which its row names.")
        to_its_end = 1
    return begin + years + to_its_end - zero, notes


def _periods(table: Table, name: str, pairs: list[tuple[float, float]], are_months: bool) -> _Dates:
    """Each pair is a year, with the number of a month or of an ISO week."""
    first = []
    following = []
    for row, (year, number) in enumerate(pairs):
        try:
            if year % 1 or number % 1 or year < _FIRST_YEAR:
                raise ValueError
            if are_months:
                first.append(datetime(int(year), int(number), 1))
                following.append((first[-1] + timedelta(days=31)).replace(day=1))
            else:
                first.append(datetime.fromisocalendar(int(year), int(number), 1))
                following.append(first[-1] + timedelta(weeks=1))
        except (ValueError, OverflowError):
            kind = "month, such as 2020-03" if are_months else "ISO week, such as 2020-W10"
            raise refusal(table, name, row, f"this row names no {kind}.") from None
    return _Dates(first, following, are_months)


def _origin(text: str) -> datetime:
    """A date, or the first day of a week, a month or a year."""
    text = str(text)
    if week := _ISO_WEEK.fullmatch(text):
        try:
            return datetime.fromisocalendar(int(week[1]), int(week[2]), 1)
        except ValueError:
            raise InputError(f"origin: {week[1]} has no week {week[2]}.") from None
    if re.fullmatch(r"\d{4}", text):
        text += "-01-01"
    elif _YEAR_MONTH.fullmatch(text):
        text += "-01"
    return read_dates([text], lambda _, problem: InputError(f"origin: {problem}"))[0]


def _since_the_origin(dates: _Dates, clock: Clock) -> tuple[np.ndarray, list[str]]:
    begin, origin, unit, counts = clock
    moments = dates.following if counts and dates.following else dates.first
    if origin is None and unit == "years" and _FIRST_YEAR <= begin <= _LAST_YEAR:
        return np.array(list(map(_calendar_year, moments))), ["Dates are read as calendar years."]

    zero, *later = sorted(set(dates.first))
    if origin is not None:
        zero = _origin(origin)
    elif counts and not dates.following and later:
        # The first count needs a period too, which is taken to be as long as the second.
        zero -= later[0] - zero

    # Months differ in length, so they are counted whole where the unit allows.
    if dates.are_months and unit in ("months", "years") and zero.day == 1:
        months = np.array([12 * (d.year - zero.year) + d.month - zero.month for d in moments])
        elapsed = months / (1 if unit == "months" else 12)
    else:
        seconds = np.array([(moment - zero).total_seconds() for moment in moments])
        elapsed = seconds / _SECONDS_A_DAY / DAYS_IN[unit]

    note = f"Time is in {unit}, with t = {begin:g} on {zero:%Y-%m-%d}."
    if dates.following:
        note += f" A row stands at the {'end' if counts else 'start'} of its period."
    if not origin:
        note += " Give an origin if it starts earlier."
    return begin + elapsed, [note]


def _calendar_year(date: datetime) -> float:
    """2 July 1995 is about 1995.5."""
    first, following = (date.replace(year, 1, 1, 0, 0, 0, 0) for year in (date.year, date.year + 1))
    return date.year + (date - first) / (following - first)
