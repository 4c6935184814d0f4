"""A fit as text and as a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

from multiscale.fitting.result import Fitted
from multiscale.report import drawing
from multiscale.report.page import Section, fragment
from multiscale.report.text import columns, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_COLUMNS = 6


def _summary(fit: Fitted) -> Section:
    rows = [["", "estimate", "95 % interval"]]
    for name, value in fit.parameters.items():
        interval = (
            "not determined" if value.lower is None else f"{value.lower:.4g} to {value.upper:.4g}"
        )
        rows.append([name, f"{value.estimate:.4g}", interval])
    measure = "sum of squares" if fit.loss == "squares" else "Poisson deviance"
    count = int(fit.data.count().to_dataarray().sum())
    title = f"{fit.model.name}, fitted to {count} observations: {measure} {fit.cost:.6g}"
    remarks = [*(f"Warning: {text}" for text in fit.warnings), *fit.notes]
    return Section(title, remarks, table=rows)


def fit_text(fit: Fitted) -> str:
    summary = _summary(fit)
    return "\n".join([summary.title, columns(summary.table), *map(wrapped, summary.text)])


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
    names = list(fit.data.data_vars)[:MAX_COLUMNS]
    if figure is None:
        figure = drawing.figure(4.8, max(6.4, 3.2 * len(names)))
    axes = figure.subplots(2, len(names), sharex=True, squeeze=False, height_ratios=[2.5, 1])
    for name, paths, misfit in zip(names, *axes, strict=True):
        times, seen = fit.data["t"], fit.data[name].to_numpy()
        paths.plot(fit.curves["t"], fit.curves[name], color="#d55e00", label="fitted")
        paths.plot(times, seen, "ko", markersize=4, label="data")
        paths.set_title(drawing.label(name))
        misfit.axhline(0, color="0.5", linewidth=0.8)
        misfit.plot(times, seen - fit.fitted[name].to_numpy(), "ko", markersize=4)
        misfit.set_xlabel("t")
    axes[0, 0].legend(frameon=False)
    axes[1, 0].set_ylabel("data less fit")
    return figure
