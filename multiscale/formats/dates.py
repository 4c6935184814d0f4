"""A column of dates. Whether the day or the month comes first is never guessed."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, time

from multiscale.errors import InputError

_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:[ T](\d\d?:\d\d[\d:.]*))?")
# Where the year, the month and the day stand.
_ORDERS = {"year first": (1, 3, 4), "day first": (4, 3, 1), "month first": (4, 1, 3)}


def looks_like_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def _read(text: str, order: str) -> datetime | None:
    match = _DATE.fullmatch(text)
    if not match or len(match[_ORDERS[order][0]]) != 4 or (order, match[2]) == ("month first", "."):
        return None
    try:
        year, month, day = (int(match[group]) for group in _ORDERS[order])
        clock = time.fromisoformat(re.sub(r"^(\d:)", r"0\1", match[5] or "00:00"))
        return datetime.combine(datetime(year, month, day), clock)
    except ValueError:
        return None


def read_dates(cells: Sequence[str], refuse: Callable[[int, str], InputError]) -> list[datetime]:
    """`refuse` makes the error for a row and a problem."""
    advice = "Write dates as 2008-01-31."
    readings = {order: list[datetime]() for order in _ORDERS}
    for row, text in enumerate(cells):
        for order in list(readings):
            if date := _read(text, order):
                readings[order].append(date)
            else:
                del readings[order]
        if not readings:
            raise refuse(row, f"'{text:.40}' is no date in the form of this column. {advice}")
    first, *others = readings.values()
    for row, dates in enumerate(zip(first, *others, strict=True)):
        if len(set(dates)) > 1:
            raise refuse(row, f"in '{cells[row]}' the day or the month may come first. {advice}")
    return first
