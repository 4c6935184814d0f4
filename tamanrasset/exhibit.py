"""What a command shows: tables, remarks and a figure."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import multiscale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


def panels(rows: int, columns: int, **shared: Any) -> tuple[Figure, np.ndarray]:
    # A command that draws nothing does not import matplotlib.
    from matplotlib.figure import Figure

    size = max(6.4, 3.2 * columns), 0.8 + 2.7 * rows
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.set_prop_cycle(color=COLOURS)
    return figure, axes


def legend_above(figure: Figure, ax: Axes) -> None:
    """One legend for all the panels, with the lines of one of them."""
    lines, labels = ax.get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside upper center", ncols=4, frameon=False)


@dataclass(frozen=True)
class Exhibit:
    """`draw` makes the figure, if one is wanted. `document` is the JSON, if not just the tables."""

    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str]
    draw: Callable[[], Figure]
    document: Mapping[str, Any] | None = None

    def __str__(self) -> str:
        parts = [
            f"{title}\n{table.to_string(index=False, na_rep='', float_format='{:.6g}'.format)}"
            for title, table in self.tables.items()
        ]
        return "\n\n".join([*parts, *(textwrap.fill(note, 96) for note in self.notes)])

    def to_json(self) -> str:
        tables = {
            title: table.astype(object).where(table.notna(), None).to_dict("records")
            for title, table in self.tables.items()
        }
        document = {**(self.document or {"tables": tables}), "notes": list(self.notes)}
        document |= {"format": 1, "multiscale": multiscale.__version__}
        return json.dumps(document, indent=2, allow_nan=False)
