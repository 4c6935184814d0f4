"""What all figures share.

matplotlib is imported only when something is drawn, and pyplot only for a caller who gives no axes.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from multiscale.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A legend with more entries than this would hide the lines, and stands beside the axes.
_ENTRIES_INSIDE = 10
# As many entries as fit the height of a figure.
_ENTRIES_IN_A_COLUMN = 18
# Two of Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE = "#0072b2"
VERMILION = "#d55e00"


def figure(height: float = 3.8, width: float = 6.4) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones that pyplot shows."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def set_scales(ax: Axes, x: str, y: str) -> None:
    """Over a decade or so, matplotlib's own labels on a log x axis would collide."""
    from matplotlib.ticker import LogFormatterSciNotation, LogLocator

    ax.set(xscale=x, yscale=y)
    if x == "log":
        ax.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
        ax.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1, 2)))


def label(name: object, longest: int = 24) -> str:
    """A user's name as text that fits: never a formula, and never dropped from a legend."""
    text = " ".join(str(name).split())
    if len(text) > longest:
        text = f"{text[: longest - 9]}…{text[-8:]}"
    if text.startswith("_"):
        text = f" {text}"
    return text.replace("$", r"\$")


def legend(ax: Axes) -> None:
    entries = len(ax.get_legend_handles_labels()[1])
    if entries <= _ENTRIES_INSIDE:
        ax.legend(frameon=False)
        return
    columns = math.ceil(entries / _ENTRIES_IN_A_COLUMN)
    ax.legend(
        frameon=False, fontsize="small", ncols=columns, loc="upper left", bbox_to_anchor=(1, 1)
    )


def legend_above(figure: Figure, ax: Axes) -> None:
    """One row over a whole figure, with the entries of one of its panels."""
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def even_spread(count: int, most: int) -> np.ndarray:
    """Up to `most` of so many places, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def grid_shape(count: int, most_across: int) -> tuple[int, int]:
    """The rows and the columns that so many panels take."""
    across = min(count, most_across)
    return math.ceil(count / across), across


def panels_over_strips(figure: Figure, count: int) -> np.ndarray:
    """Axes of shape (2, count): a row of panels, and a low strip under each."""
    return figure.subplots(2, count, sharex=True, squeeze=False, height_ratios=[2.5, 1])


def panels(ax: Axes, count: int) -> list[Axes]:
    """Axes with common scales, in a grid that takes the place of `ax`."""
    place = ax.get_subplotspec()
    if place is None:
        raise InputError("This figure needs several panels. Give axes that subplots() made.")
    rows, columns = grid_shape(count, math.ceil(math.sqrt(count)))
    grid = place.subgridspec(rows, columns)
    ax.set_axis_off()

    first = ax.figure.add_subplot(grid[0])
    others = [ax.figure.add_subplot(grid[i], sharex=first, sharey=first) for i in range(1, count)]
    for i, panel in enumerate([first, *others]):
        is_lowest = i + columns >= count
        is_leftmost = i % columns == 0
        panel.tick_params(which="both", labelbottom=is_lowest, labelleft=is_leftmost)
        panel.xaxis.label.set_visible(is_lowest)
        panel.yaxis.label.set_visible(is_leftmost)
    return [first, *others]
