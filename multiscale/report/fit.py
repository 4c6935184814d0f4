"""A fit as text and as a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from multiscale.errors import InputError
from multiscale.fitting.result import Estimate, Fitted, below_detection
from multiscale.report import drawing
from multiscale.report.page import Section, fragment
from multiscale.report.terminal import as_plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The figure has a panel for each of so many columns of the data.
MAX_COLUMNS = 6
# Profiles are drawn so many to a row, on a log scale if their values span over this factor.
_PROFILES_ACROSS = 3
_LOG_SPAN = 10
_MEASURES = {
    "squares": "sum of squares",
    "poisson": "Poisson deviance",
    "log": "sum of squares of logarithms",
}


def _interval(value: Estimate) -> str:
    if value.lower is None:
        return "not determined" if value.upper is None else f"below {value.upper:.4g}"
    if value.upper is None:
        return f"above {value.lower:.4g}"
    return f"{value.lower:.4g} to {value.upper:.4g}"


def _summary(fit: Fitted) -> Section:
    rows = [["", "estimate", "95 % interval"]]
    for name, value in (*fit.parameters.items(), *fit.combinations.items()):
        rows.append([name, f"{value.estimate:.4g}", _interval(value)])
    measure = _MEASURES[fit.loss]
    count = int(fit.data.count().to_dataarray().sum())
    title = f"{fit.model.name}, fitted to {count} observations: {measure} {fit.cost:.6g}"
    remarks = [*(f"Warning: {text}" for text in fit.warnings), *fit.notes]
    if fit.combinations:
        remarks.append(f"The data do determine: {'; '.join(fit.combinations)}.")
    if fit.profiles:
        remarks.append("The intervals of the free values are from the profile likelihood.")
    return Section(title, remarks, table=rows)


def fit_text(fit: Fitted) -> str:
    return as_plain_text(_summary(fit))


def fit_html(fit: Fitted) -> str:
    return fragment([_summary(fit)])


def plot_fit(fit: Fitted, target: Figure | Axes | None) -> Figure | Axes:
    from matplotlib.axes import Axes

    if not isinstance(target, Axes):
        return _with_residuals(fit, target)
    for name, seen in fit.data.data_vars.items():
        (line,) = target.plot(fit.curves["t"], fit.curves[name], label=drawing.label(name))
        target.plot(seen["t"], seen, "o", color=line.get_color(), markersize=4)
    target.set_xlabel("t")
    target.legend(frameon=False)
    return target


def _with_residuals(fit: Fitted, figure: Figure | None) -> Figure:
    """A panel for each column, with its residuals in a strip below."""
    names = list(fit.data.data_vars)[:MAX_COLUMNS]
    if figure is None:
        figure = drawing.figure(4.8, max(6.4, 3.2 * len(names)))
    axes = drawing.panels_over_strips(figure, len(names))
    is_logarithmic = fit.loss == "log"
    times = fit.data["t"].to_numpy()
    limits = below_detection(fit)

    for column, (name, panel, strip) in enumerate(zip(names, *axes, strict=True)):
        seen = fit.data[name].to_numpy()
        if limits is not None and (is_below := limits[:, column]).any():
            panel.plot(times[is_below], seen[is_below], "kv", fillstyle="none", label="below this")
            seen = np.where(is_below, np.nan, seen)
        panel.set_yscale("log" if is_logarithmic else "linear")
        panel.plot(fit.curves["t"], fit.curves[name], color=drawing.VERMILION, label="fitted")
        panel.plot(times, seen, "ko", markersize=4, label="data")
        panel.set_title(drawing.label(name))

        means = fit.fitted[name].to_numpy()
        residuals = np.log(seen / means) if is_logarithmic else seen - means
        strip.axhline(0, color="0.5", linewidth=0.8)
        strip.plot(times, residuals, "ko", markersize=4)
        strip.set_xlabel("t")

    axes[0, 0].legend(frameon=False)
    axes[1, 0].set_ylabel("log(data/fit)" if is_logarithmic else "data less fit")
    return figure


def plot_profiles(fit: Fitted, figure: Figure | None) -> Figure:
    if not fit.profiles:
        raise InputError("This fit has no profiles. Fit again with profile=True.")
    down, across = drawing.grid_shape(len(fit.profiles), _PROFILES_ACROSS)
    figure = figure or drawing.figure(2.8 * down, max(4.0, 3.0 * across))
    for number, (name, profile) in enumerate(fit.profiles.items(), 1):
        ax = figure.add_subplot(down, across, number)
        ax.plot(profile.values, profile.rise, ".-")
        ax.axhline(1, color="k", linestyle=":")
        if 0 < _LOG_SPAN * min(profile.values) < max(profile.values):
            ax.set_xscale("log")
        ax.set(xlabel=drawing.label(name), ylim=(-0.05, 1.6))
    figure.supylabel("rise of the cost (95 % at 1)", fontsize="medium")
    return figure
