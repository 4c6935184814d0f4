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
    """None if the text is no date in this order."""
    match = _DATE.fullmatch(text)
    if not match:
        return None
    year, month, day = (match[group] for group in _ORDERS[order])
    # Where dates are written with points, the day comes first.
    if len(year) != 4 or (order == "month first" and match[2] == "."):
        return None
    try:
        # 9:30 is 09:30.
        clock = time.fromisoformat(re.sub(r"^(\d:)", r"0\1", match[5] or "00:00"))
        return datetime.combine(datetime(int(year), int(month), int(day)), clock)
    except ValueError:
        return None


def read_dates(cells: Sequence[str], refuse: Callable[[int, str], InputError]) -> list[datetime]:
    """`refuse` makes the error for a row and a problem."""
    advice = "Write dates as 2008-01-31."
    # Each order is kept for as long as it reads every row. Those that are left must agree.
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
