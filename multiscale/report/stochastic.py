"""Stochastic runs beside the deterministic solution, as a table and as a figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from multiscale.report import drawing
from multiscale.report.text import columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Summary = Mapping[str, Mapping[str, np.ndarray]]

# The statistics in the table, with their headers.
_SHOWN = {
    "deterministic": "deterministic",
    "mean": "mean",
    "lower": "2.5 %",
    "median": "median",
    "upper": "97.5 %",
    "extinct": "chance of 0",
}
# The table has so many times for each state, and the figure so many states.
_TIMES = 5
_PANELS = 6
# Each band of the figure: its two quantiles, its opacity and its label.
_BANDS = (
    ("lower", "upper", 0.15, "95 % of runs"),
    ("quartile_1", "quartile_3", 0.3, "50 % of runs"),
)


def summary_text(times: np.ndarray, summary: Summary) -> str:
    rows = [["", "t", *_SHOWN.values()]]
    for name, statistics in summary.items():
        for i in drawing.even_spread(len(times), _TIMES):
            values = (f"{statistics[key][i]:.5g}" for key in _SHOWN)
            rows.append(["" if i else name, f"{times[i]:.7g}", *values])
    return columns(rows)


def plot_summary(times: np.ndarray, summary: Summary) -> Figure:
    """A panel for each state, with its chance of being 0 in a strip below."""
    names = list(summary)[:_PANELS]
    figure = drawing.figure(4.8, max(6.4, 3.0 * len(names)))
    axes = drawing.panels_over_strips(figure, len(names))

    for name, panel, strip in zip(names, *axes, strict=True):
        statistics = summary[name]
        for low, high, alpha, label in _BANDS:
            band = statistics[low], statistics[high]
            panel.fill_between(
                times, *band, color=drawing.BLUE, alpha=alpha, linewidth=0, label=label
            )
        panel.plot(times, statistics["mean"], color=drawing.BLUE, label="mean")
        panel.plot(times, statistics["deterministic"], "k--", label="deterministic")
        panel.set_title(drawing.label(name))

        strip.plot(times, statistics["extinct"], color=drawing.VERMILION)
        strip.set(xlabel="t", ylim=(-0.05, 1.05))

    axes[1, 0].set_ylabel("chance of 0")
    drawing.legend_above(figure, panel)
    return figure
