"""Tables, as people and spreadsheets save them."""

import csv
import io
import math
import os
import re
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from multiscale import limits
from multiscale.errors import InputError, suggest
from multiscale.formats.files import read_text
from multiscale.formats.workbooks import check_shape, read_sheets
from multiscale.model.parser import canonical

# The header is looked for in so many lines, or in so many characters of each sheet of a workbook.
_HEADER_WITHIN = 50
_SHEET_HEAD = 20_000
_DELIMITERS = ",;\t|"
# The marks of a missing value, in lower case.
_GAPS = ("", "na", "n/a", "#n/a", "nan", "nd", "n.d.", "null", "-", "–", "?", ".")
# A number such as -1.5e3, and one with its thousands set apart, such as 1 234,5.
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SPACED = re.compile(r"[+-]?[0-9]{1,3}([ '’][0-9]{3})+([.,][0-9]*)?")
# 1,234 and 1.234 may be a thousand or about one.
_TWO_READINGS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Table:
    """What `read_table` returns: columns of text under their header.

    Attributes
    ----------
    path : pathlib.Path
        The file.
    delimiter : str
        The character between its values.
    columns : dict of str to list of str
        The cells of each column, without spaces round them.
    lines : list of int
        The line of each row in the file.
    """

    path: Path
    delimiter: str
    columns: dict[str, list[str]]
    lines: list[int]

    def _column(self, name: str) -> list[str]:
        if name not in self.columns:
            raise InputError(f"{self.path} has no column '{name}'. {suggest(name, self.columns)}")
        return self.columns[name]

    def labels(self, name: str) -> list[str]:
        r"""A column whose cells name classes.

        Parameters
        ----------
        name : str
            The column's header.

        Returns
        -------
        list of str
            A label for each row.

        Raises
        ------
        InputError
            If there is no such column, a label is empty, or two differ only in case.

        Examples
        --------
        >>> import multiscale, pathlib
        >>> _ = pathlib.Path("cases.csv").write_text("town,cases\nA,12\nB,NA\n")
        >>> table = multiscale.read_table("cases.csv")
        >>> table.labels("town")
        ['A', 'B']
        """
        labels = self._column(name)
        spelling: dict[str, str] = {}
        for row, label in enumerate(labels):
            if not label:
                raise refusal(self, name, row, "the label is empty. Write one in every row.")
            if (first := spelling.setdefault(label.casefold(), label)) != label:
                raise refusal(
                    self,
                    name,
                    row,
                    f"'{label}' differs from '{first}' only in case. Use one spelling.",
                )
        return labels

    def numbers(self, name: str, gaps: bool = False) -> NDArray[np.float64]:
        r"""A column of numbers, which may have a decimal comma or spaces between thousands.

        Parameters
        ----------
        name : str
            The column's header.
        gaps : bool, optional
            Whether an empty cell, or a mark such as NA, is taken for NaN.

        Returns
        -------
        numpy.ndarray
            Of shape (rows,).

        Raises
        ------
        InputError
            If there is no such column, or a cell is no finite number or is ambiguous, like 1,234.

        Examples
        --------
        >>> import multiscale, pathlib
        >>> _ = pathlib.Path("cases.csv").write_text("town,cases\nA,12\nB,NA\n")
        >>> table = multiscale.read_table("cases.csv")
        >>> table.numbers("cases", gaps=True)
        array([12., nan])
        """
        missing = [gaps and text.casefold() in _GAPS for text in self._column(name)]
        return np.array([np.nan if gap else self._number(name, i) for i, gap in enumerate(missing)])

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some number in the table uses in a way that has one reading."""
        return {
            mark
            for column in self.columns.values()
            for text in column
            for mark in ".,"
            if mark in text
            and _PLAIN.fullmatch(text.replace(mark, "."))
            and not _TWO_READINGS.fullmatch(text)
        }

    def _number(self, name: str, row: int) -> float:
        given = self.columns[name][row]
        text = given.replace("−", "-")
        if _SPACED.fullmatch(text):
            text = re.sub("[ '’]", "", text)
        elif _TWO_READINGS.fullmatch(text):
            # The table's other numbers decide. If they do not, a point is decimal, except in the
            # files with semicolons that come from where it is not.
            marks = self._decimal_marks or ({"."} if self.delimiter != ";" else set())
            if marks != {text[-4]}:
                whole = text[:-4] + text[-3:]
                decimal = text + "0"
                raise refusal(
                    self, name, row, f"'{given}' is ambiguous. Write {whole} or {decimal}."
                )
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
            found = f"'{given:.40}' is not a finite number" if given else "the value is missing"
            raise refusal(self, name, row, f"{found}. Write a plain number, such as 1234.5.")
        return float(text)


def refusal(table: Table, name: str, row: int, problem: str) -> InputError:
    """The error for one cell of a table, which names its file, line and column."""
    return InputError(f"{table.path}, line {table.lines[row]}, column '{name}': {problem}")


def _clean(cell: str) -> str:
    if cell.isascii():
        return " ".join(cell.split())
    return " ".join(canonical(cell).replace("\u200b", "").replace("\ufeff", "").split())


def _rows(path: Path, text: str, delimiter: str) -> list[tuple[int, tuple[str, ...]]]:
    """Each with its line. They are tuples, which the garbage collector need not walk again."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = ((reader.line_num, tuple(map(_clean, row))) for row in reader if any(row))
        return [(line, row) for line, row in rows if any(row)]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Look for a quote that is not closed."
        ) from None


def _uncommented(
    header: tuple[str, ...], delimiter: str, wanted: Collection[str]
) -> tuple[str, ...]:
    """numpy.savetxt puts a # before the header."""
    if header[0] == "#" and delimiter == " ":
        return header[1:]
    name = header[0].removeprefix("#").strip()
    return (name, *header[1:]) if name.casefold() in wanted else header


def _find_header(
    path: Path, text: str, required: Sequence[str], wanted: Collection[str]
) -> tuple[str, int]:
    """The delimiter, and which non-empty row is the header: the widest with most known names."""
    top = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    longest = max(map(len, top.split("\n")))
    limits.check(longest, csv.field_size_limit(), "characters in a line", "Is it a table?", path)
    wanted = {name.casefold() for name in (*required, *wanted)}
    found = []
    for delimiter in f"{_DELIMITERS} ":
        for index, (_, row) in enumerate(_rows(path, top, delimiter)):
            row = _uncommented(row, delimiter, wanted)
            cells = {cell.casefold() for cell in row if cell}
            known = len(wanted & cells)
            # Spaces also part the words of a title, so they count only between known names.
            if delimiter != " " or (known > 1 and set(_DELIMITERS).isdisjoint("".join(row))):
                rank = known, delimiter != " ", len(cells), -index, delimiter == ","
                found.append((rank, delimiter, index, row))
    if not found:
        raise InputError(f"{path}: the table is empty. It needs a header row, then the data.")
    _, delimiter, index, row = max(found)
    for name in required:
        if name.casefold() not in {cell.casefold() for cell in row}:
            raise InputError(f"{path}: the header has no column '{name}'. {suggest(name, row)}")
    return delimiter, index


def _sheet(path: Path, names: set[str]) -> str:
    """The one sheet of a workbook that has most of the names."""
    sheets = read_sheets(path)
    scores = {}
    for title, text in sheets.items():
        cells = re.split("[,\n]", text[:_SHEET_HEAD])
        scores[title] = len(names & {_clean(cell).casefold() for cell in cells})
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"{path}: the table may be on '{best[0]}' or '{best[1]}'. Keep one sheet.")
    return sheets[best[0]] if best else ""


def read_table(
    path: str | os.PathLike[str], required: Sequence[str] = (), wanted: Collection[str] = ()
) -> Table:
    """Read a text or .xlsx table whose header has the names in `required`.

    A column that differs only in case from one name in `required` or `wanted` takes that name.

    Parameters
    ----------
    path : str or path-like
        The file. Its delimiter, its encoding and the line of its header are found.
    required : sequence of str
        The columns that it must have. They also tell the header from any lines above it.
    wanted : collection of str
        Other columns that it may have.

    Returns
    -------
    Table
        Its `numbers(name)` and `labels(name)` read a column.

    Raises
    ------
    InputError
        If the file is no table, or lacks a required column.

    Examples
    --------
    >>> import multiscale, pathlib
    >>> _ = pathlib.Path("cases.csv").write_text("Day;cases\\n1;2,5\\n2;4\\n")
    >>> multiscale.read_table("cases.csv", required=["day"]).numbers("cases")
    array([2.5, 4. ])
    """
    path = Path(path)
    names = {name.casefold() for name in (*required, *wanted)}
    text = _sheet(path, names) if path.is_file() and zipfile.is_zipfile(path) else read_text(path)
    check_shape(path, text.count("\n") - 1, 0, max(map(text.count, _DELIMITERS)))
    delimiter, index = _find_header(path, text, required, wanted)
    (header_line, header), *rows = _rows(path, text, delimiter)[index:]
    header = _uncommented(header, delimiter, names)
    named = sum(map(bool, header))
    check_shape(path, len(rows), named, named * len(rows))
    if not rows:
        raise InputError(f"{path}: there are no rows under the header. Add the data.")

    positions: dict[str, int] = {}
    for position, name in enumerate(_as_asked_for(header, required, wanted)):
        if name in positions:
            raise InputError(f"{path}, line {header_line}: two columns are '{name}'. Rename one.")
        if name:
            positions[name] = position
    _check_rows(path, rows, len(header), delimiter)
    columns = {
        name: [row[position] if position < len(row) else "" for _, row in rows]
        for name, position in positions.items()
    }
    return Table(path, delimiter, columns, [line for line, _ in rows])


def _as_asked_for(
    header: Sequence[str], required: Sequence[str], wanted: Collection[str]
) -> list[str]:
    """Each name of a header, or the one absent name from which it differs only in case."""
    absent: dict[str, list[str]] = {}
    for name in {*required, *wanted} - set(header):
        absent.setdefault(name.casefold(), []).append(name)

    names = []
    for name in header:
        alike = absent.get(name.casefold(), [])
        names.append(alike[0] if len(alike) == 1 and name not in wanted else name)
    return names


def _check_rows(
    path: Path, rows: Sequence[tuple[int, tuple[str, ...]]], width: int, delimiter: str
) -> None:
    """Refuse a row that is wider than the header, and a last row of totals."""
    for line, row in rows:
        if any(row[width:]):
            raise InputError(
                f"{path}, line {line}: {len(row)} values under {width} column names. Look for a "
                f"stray {delimiter!r}, or a decimal comma that needs quotes."
            )
        if row[0].casefold() in ("total", "totals", "totaux") and line == rows[-1][0]:
            raise InputError(
                f"{path}, line {line}: this row looks like a total, which would count twice. "
                "Remove it, or give it another label."
            )
