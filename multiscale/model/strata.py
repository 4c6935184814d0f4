"""Strata: a table with one row for each cell, and the linear maps between cells."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from multiscale import limits
from multiscale.errors import InputError, suggest
from multiscale.model import nodes
from multiscale.model.parser import NAME, RESERVED, canonical
from multiscale.model.reading import Checked, Frozen, read_names, read_section, text_array

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class ContactMatrix:
    """`values[i][j]` weighs what class `classes[j]` does to class `classes[i]`."""

    axis: str
    classes: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class CellMap:
    """A linear map on cells: add up by `source` class, mix the classes, read at `target`.

    `source` and `target` have shape (cells,). A target equal to `classes` reads zero.
    """

    source: Indices
    target: Indices
    classes: int
    mixing: NDArray[np.float64] | None = None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Strata:
    """The cells of a stratified model.

    Each equation is written once, and holds in every cell. Couplings such as `sum(I)` join the
    cells. `len(strata)` is their number.

    Parameters
    ----------
    table : mapping of str to array_like, or pandas.DataFrame
        Named columns, with a row for each cell. A numeric column that is no axis is a parameter
        with a value for each cell.
    axes : sequence of str
        The columns whose labels tell the cells apart.
    states : sequence of str
        The states that each cell has. The others are shared by the whole model.
    matrices : mapping of str to mapping, optional
        Contact matrices by name. Each has an "axis", its "classes" in some order, and square
        "values", in which row i and column j weigh what class j does to class i.

    Raises
    ------
    InputError
        If the columns differ in length, a number is not finite, two rows have the same labels, or
        a matrix does not fit its axis.

    Examples
    --------
    >>> from multiscale import Model, Strata
    >>> towns = Strata({"town": ["A", "B"], "people": [900, 100]}, ["town"], ["N"])
    >>> Model({"N": "sum(N)/2 - N"}, {"N": "people"}, strata=towns)
    <Model 'model': 2 states in 2 cells>
    """

    table: Mapping[str, NDArray[Any]]
    axes: tuple[str, ...]
    states: tuple[str, ...]
    matrices: Mapping[str, ContactMatrix]

    def __init__(
        self,
        table: Mapping[str, Any],
        axes: Sequence[str],
        states: Sequence[str],
        matrices: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(table, Checked):
            vars(self).update(table, axes=axes, states=states)
            return

        axes = read_names(axes, "[strata] axes")
        if not axes:
            raise InputError('[strata] axes: name the label columns, as in axes = ["group"].')
        vars(self).update(
            axes=axes,
            states=read_names(states, "[strata] states"),
            table=_read_table(table, axes),
        )
        vars(self)["matrices"] = read_section(matrices, "strata.matrices", self._read_matrix)
        classes, count = self._grouped(axes)
        if count < len(self):
            row = int(np.flatnonzero(np.bincount(classes)[classes] > 1)[0])
            raise InputError(
                f"[strata] table: the cell ({self.describe(row)}) has more than one row. "
                "Merge the rows, or add the column that tells them apart to axes."
            )

    def __len__(self) -> int:
        return len(self.table[self.axes[0]])

    def __repr__(self) -> str:
        return f"Strata({len(self):,} cells by {', '.join(self.axes)})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Strata)
            and (self.axes, self.states, self.matrices)
            == (other.axes, other.states, other.matrices)
            and self.table.keys() == other.table.keys()
            and all(np.array_equal(column, other.table[n]) for n, column in self.table.items())
        )

    def __hash__(self) -> int:
        return hash((self.axes, self.states, len(self)))

    @cached_property
    def columns(self) -> Mapping[str, NDArray[np.float64]]:
        """The per-cell parameters by name, each of shape (cells,)."""
        return Frozen(
            (name, column)
            for name, column in self.table.items()
            if column.dtype.kind == "f" and NAME.fullmatch(name) and name not in RESERVED
        )

    def classes(self, axis: str) -> list[str]:
        """The labels of an axis, in the order in which the table first has them.

        Parameters
        ----------
        axis : str
            One of `axes`.

        Returns
        -------
        list of str
            Each label once.

        Raises
        ------
        KeyError
            If the table has no such column.

        Examples
        --------
        >>> from multiscale import Strata
        >>> table = {"town": ["A", "A", "B"], "age": ["young", "old", "old"]}
        >>> cells = Strata(table, ["town", "age"], ["S"])
        >>> cells.classes("age")
        ['young', 'old']
        """
        return list(dict.fromkeys(self.table[axis].tolist()))

    def describe(self, cell: int) -> str:
        """How a message names a cell.

        Parameters
        ----------
        cell : int
            Its row in the table, from 0.

        Returns
        -------
        str
            Each axis with the cell's label.

        Raises
        ------
        IndexError
            If the table has no such row.

        Examples
        --------
        >>> from multiscale import Strata
        >>> table = {"town": ["A", "A", "B"], "age": ["young", "old", "old"]}
        >>> cells = Strata(table, ["town", "age"], ["S"])
        >>> cells.describe(2)
        'town B, age old'
        """
        return ", ".join(f"{axis} {self.table[axis][cell]}" for axis in self.axes)

    def _codes(self, axis: str, order: Sequence[str] = ()) -> Indices:
        """For each cell, the place of its label among the classes of an axis, or in `order`."""
        index = {label: i for i, label in enumerate(order or self.classes(axis))}
        return np.array([index[label] for label in self.table[axis].tolist()], dtype=np.intp)

    def _grouped(self, axes: Sequence[str]) -> tuple[Indices, int]:
        """For each cell, the number of its combination of labels on `axes`; and their count."""
        groups = np.zeros(len(self), dtype=np.intp)
        for axis in axes:
            groups = np.unique(groups * len(self) + self._codes(axis), return_inverse=True)[1]
        return groups, int(groups.max()) + 1

    def _read_matrix(self, given: Any, place: str) -> ContactMatrix:
        given = vars(given) if isinstance(given, ContactMatrix) else given
        if not isinstance(given, Mapping) or set(given) != {"axis", "classes", "values"}:
            raise InputError(f"{place}: a matrix has exactly the keys axis, classes and values.")
        axis = str(given["axis"])
        if axis not in self.axes:
            raise InputError(f"{place}: '{axis}' is not an axis. {suggest(axis, self.axes)}")
        classes = tuple(_labels(np.atleast_1d(np.array(given["classes"], dtype=object))))
        if sorted(classes) != sorted(self.classes(axis)):
            raise InputError(
                f"{place}: classes must list each class of {axis} once: {self.classes(axis)}."
            )
        try:
            values = np.array(given["values"], dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        size = len(classes)
        if values.shape != (size, size) or not np.isfinite(values).all():
            raise InputError(f"{place}: values must be {size} rows of {size} finite numbers.")
        return ContactMatrix(axis, classes, tuple(map(tuple, values.tolist())))


def with_states(strata: Strata, states: tuple[str, ...]) -> Strata:
    """The same cells with other states, whose names need no check."""
    checked = Checked(table=strata.table, matrices=strata.matrices)
    return Strata(checked, strata.axes, states)


def with_table(strata: Strata, table: Mapping[str, NDArray[Any]]) -> Strata:
    """The same cells with other numeric columns, each of shape (cells,)."""
    checked = Checked(table=table, matrices=strata.matrices)
    return Strata(checked, strata.axes, strata.states)


def map_of(strata: Strata, coupling: nodes.Coupling) -> CellMap:
    """The linear map that a coupling, such as sum(I), applies to its argument."""
    names = coupling.names
    if isinstance(coupling, nodes.Contact):
        matrix = strata.matrices[names[0]]
        codes = strata._codes(matrix.axis, matrix.classes)
        return CellMap(codes, codes, len(matrix.classes), np.array(matrix.values))
    if isinstance(coupling, nodes.Total | nodes.TotalBy):
        groups, count = strata._grouped(names)
        return CellMap(groups, groups, count)

    other_axes = [axis for axis in strata.axes if axis not in names]
    groups, count = strata._grouped(other_axes)
    if isinstance(coupling, nodes.TotalOver):
        return CellMap(groups, groups, count)

    # Each cell reads its neighbour along one axis, and zero where it has none.
    cells = len(strata)
    step = -1 if isinstance(coupling, nodes.Previous) else 1
    codes = strata._codes(names[0])
    places = list(zip(groups.tolist(), codes.tolist(), strict=True))
    cell_at = {place: cell for cell, place in enumerate(places)}
    target = [cell_at.get((group, code + step), cells) for group, code in places]
    return CellMap(np.arange(cells), np.array(target), cells)


def _labels(column: NDArray[Any]) -> list[str]:
    return [canonical(str(label)).strip() for label in column.tolist()]


def _read_table(table: Any, axes: tuple[str, ...]) -> Frozen[NDArray[Any]]:
    """Read-only arrays: floats for the numeric columns that are no axes, and text for the rest."""
    if not hasattr(table, "items"):
        raise InputError("[strata] table: expected named columns, or in a file the path of a CSV.")
    limits.check(len(table.keys()), limits.TABLE_COLUMNS, "columns", "Remove some.", "[strata]")
    columns = {}
    for key, given in table.items():
        name = canonical(str(key))
        place = f"[strata] table, column '{key}'"
        if isinstance(given, Sized) and np.iterable(given):
            limits.check(len(given), limits.CELLS, "cells", "Use fewer classes.", "[strata] table")
        has_text = isinstance(given, list | tuple) and any(isinstance(v, str) for v in given)
        try:
            column = np.array(given, object if has_text else None)
        except ValueError:
            column = np.empty(())
        if column.ndim != 1 or not len(column):
            raise InputError(f"{place}: expected a list with one value for each cell.")
        if name in axes or column.dtype.kind not in "biuf":
            column = text_array(_labels(column), place)
        else:
            column = column.astype(float)
            if not np.isfinite(column).all():
                row = np.flatnonzero(~np.isfinite(column))[0] + 1
                raise InputError(f"{place}, row {row}: the value is not finite. Give a number.")
        column.flags.writeable = False
        columns[name] = column
    for axis in axes:
        if axis not in columns:
            raise InputError(f"[strata] axes: no column is '{axis}'. {suggest(axis, columns)}")
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} {len(column)}" for name, column in columns.items())
        raise InputError(f"[strata] table: the columns differ in length ({lengths}).")
    return Frozen(columns)
