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

_SHOWN = {"deterministic": "deterministic", "mean": "mean", "lower": "2.5 %", "median": "median"}
_SHOWN |= {"upper": "97.5 %", "extinct": "chance of 0"}


def summary_text(times: np.ndarray, summary: Summary) -> str:
    rows = [["", "t", *_SHOWN.values()]]
    for name, statistics in summary.items():
        for i in np.unique(np.linspace(0, len(times) - 1, 5).astype(int)):
            rows.append(
                ["" if i else name, f"{times[i]:.7g}", *(f"{statistics[s][i]:.5g}" for s in _SHOWN)]
            )
    return columns(rows)


def plot_summary(times: np.ndarray, summary: Summary) -> Figure:
    names = list(summary)[:6]
    figure = drawing.figure(4.8, max(6.4, 3.0 * len(names)))
    axes = figure.subplots(2, len(names), sharex=True, squeeze=False, height_ratios=[2.5, 1])
    for name, paths, gone in zip(names, *axes, strict=True):
        s = summary[name]
        for low, high, shade, label in (
            ("lower", "upper", 0.15, "95 %"),
            ("quartile_1", "quartile_3", 0.3, "50 %"),
        ):
            paths.fill_between(
                times,
                s[low],
                s[high],
                color="#0072b2",
                alpha=shade,
                linewidth=0,
                label=f"{label} of runs",
            )
        paths.plot(times, s["mean"], color="#0072b2", label="mean")
        paths.plot(times, s["deterministic"], "k--", label="deterministic")
        paths.set_title(drawing.label(name))
        gone.plot(times, s["extinct"], color="#d55e00")
        gone.set(xlabel="t", ylim=(-0.05, 1.05))
    axes[1, 0].set_ylabel("chance of 0")
    figure.legend(
        *paths.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
