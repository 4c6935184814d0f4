"""The sheets of an .xlsx workbook, as comma-separated text for the one table reader."""

import csv
import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from multiscale import limits
from multiscale.errors import InputError


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return str(int(value))
    # A fourth decimal keeps 1.234 from being taken for a thousand.
    text = repr(value)
    has_three_decimals = text[-4:-3] == "." and "e" not in text
    return f"{text}0" if has_three_decimals else text


def check_shape(path: Path, rows: int, columns: int, values: int) -> None:
    advice = "Remove what is not needed, or split the table."
    limits.check(rows, limits.TABLE_ROWS, "rows", advice, path)
    limits.check(columns, limits.TABLE_COLUMNS, "columns", advice, path)
    limits.check(values, limits.TABLE_VALUES, "values", advice, path)


def _cells(path: Path, computed: bool) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of each visible sheet, with the `computed` values of formulas or their text."""
    import openpyxl

    sheets: dict[str, list[tuple[Any, ...]]] = {}
    count = 0
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=computed)
        for sheet in (sheet for sheet in book if sheet.sheet_state == "visible"):
            sheet.reset_dimensions()
            rows = sheets[sheet.title] = []
            for row in sheet.iter_rows(values_only=True):
                rows.append(row)
                count += len(row)
                check_shape(path, len(rows), 0, count)
    return sheets


def read_sheets(path: Path) -> dict[str, str]:
    """The visible sheets that hold anything, by name."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        limits.check(size, limits.FILE_BYTES, "bytes, unpacked,", "Save it as CSV.", path)
        values = _cells(path, computed=True)
        formulas = _cells(path, computed=False)
    except InputError:
        raise
    except Exception:  # openpyxl raises whatever its XML and archive readers do
        raise InputError(
            f"{path}: this is no readable workbook. Save it as .xlsx or CSV."
        ) from None
    sheets = {}
    for name, rows in values.items():
        buffer = io.StringIO()
        for row, written in zip(rows, formulas[name], strict=True):
            # A formula that was never worked out stays as it is, and is refused as a number.
            cells = (formula if v is None else v for v, formula in zip(row, written, strict=True))
            csv.writer(buffer, lineterminator="\n").writerow(map(_text, cells))
        if buffer.getvalue().strip(',"\n'):
            sheets[name] = buffer.getvalue()
    return sheets
