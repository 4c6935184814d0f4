"""What all figures share.

matplotlib is imported only when something is drawn, and pyplot only for a caller who gives no axes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    return " " * text.startswith("_") + text.replace("$", r"\$")


def total_label(values: xr.DataArray) -> str:
    return f"sum({label(values.name)})" if "cell" in values.dims else label(values.name)
