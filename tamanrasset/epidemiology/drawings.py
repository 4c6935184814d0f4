"""Prevalence and incidence by class, their bands, the map of the error, and outbreaks."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from tamanrasset.epidemiology.calibration import Calibration
from tamanrasset.epidemiology.orders import GOOD
from tamanrasset.epidemiology.outbreaks import Outbreaks

MOST_CLASSES = 7
_LABELS = {"prevalence": "prevalence, %", "incidence": "incidence, per\n100 person-years"}
_LINES: dict[str, dict[str, Any]] = {
    "full": {"color": "#1b1b1b", "linewidth": 2.6},
    "order 0": {"color": "#e69f00", "linestyle": "-."},
    "order 1": {"color": "#d55e00", "linestyle": "--"},
    "order 2": {"color": "#0072b2", "linestyle": "--"},
    "composite": {"color": "#56b4e9", "linestyle": ":", "linewidth": 2.0},
}
# An axis ends this factor above the full model, since a reduced one may start anywhere.
_HEADROOM = 1.5
# And this factor above a band.
_MARGIN = 1.05
# The bounds between the colours of the map, in percent.
_LEVELS = [0, 0.1, 1, 100 * GOOD, 25, 100, 1e9]
_COLOURS = ["#2166ac", "#67a9cf", "#d1e5f0", "#fddbc7", "#ef8a62", "#b2182b"]


def _title(name: str) -> str:
    """Never a formula."""
    return textwrap.fill(name, 14, max_lines=2, placeholder="…").replace("$", r"\$")


def _panels(
    figure: Figure, paths: xr.Dataset, heights: xr.Dataset, attribute: str, top: float
) -> Iterator[tuple[Axes, xr.DataArray]]:
    """A row for each measure, and a column for each of the largest classes that have people.

    `heights` has the top of each panel. Only the groups differ enough for a scale each.
    """
    sizes = paths["susceptible"].max([d for d in paths.dims if d != "category"]).fillna(0).values
    shown = np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_CLASSES, (sizes > 0).sum())])
    end, shared = float(paths["t"][-1]), attribute != "group"

    # Laid out by hand, since shared axes and a layout engine are slow with so many panels.
    grid = figure.subplots(2, len(shown), squeeze=False)
    figure.subplots_adjust(0.1, 0.11, 0.98, top, wspace=0.1 if shared else 0.26, hspace=0.1)
    for row, (measure, label) in zip(grid, _LABELS.items(), strict=True):
        row[0].set_ylabel(label)
        tops = 100 * heights[measure].fillna(0).values[shown]
        for ax, i, own in zip(row, shown, tops, strict=True):
            height = (tops.max() if shared else own) or 1.0
            ax.set(xlim=(0, end), ylim=(-height / 30, height))
            ax.set_xticks([0, end / 2, end][: 2 if shared else 3] if ax in grid[-1] else [])
            ax.yaxis.set_major_locator(
                NullLocator() if shared and i != shown[0] else MaxNLocator(4)
            )
            yield ax, 100 * paths[measure].isel(category=i)

    for ax, i in zip(grid[0], shown, strict=True):
        ax.set_title(_title(str(paths["category"].values[i])), fontsize="medium", y=1.0)
    left_out = (sizes > 0).sum() - len(shown)
    remark = f" ({left_out} smaller classes are left out)" if left_out else ""
    figure.supxlabel(f"years, to {end:g}{remark}")


def beside_the_full_model(paths: xr.Dataset, attribute: str) -> Figure:
    """`paths` is on `solution`, `t` and `category`."""
    figure, heights = Figure(figsize=(9, 5)), _HEADROOM * paths.sel(solution="full").max("t")
    for ax, values in _panels(figure, paths, heights, attribute, top=0.85):
        for name in values["solution"].values.tolist():
            ax.plot(
                values["t"].values, values.sel(solution=name).values, label=name, **_LINES[name]
            )
    figure.legend(*ax.get_legend_handles_labels(), loc="upper center", ncols=5, frameon=False)
    return figure


def bands(paths: xr.Dataset, attribute: str) -> Figure:
    """`paths` is on `quantile`, `t` and `category`."""
    figure, heights = Figure(figsize=(9, 5)), _MARGIN * paths.max(["quantile", "t"])
    for ax, values in _panels(figure, paths, heights, attribute, top=0.92):
        times, (lower, middle, upper) = values["t"].values, values.transpose("quantile", "t").values
        ax.fill_between(times, lower, upper, color="#56b4e9", alpha=0.45, linewidth=0)
        ax.plot(times, middle, color="#0072b2")
        if np.isnan(middle).all():
            ax.text(0.95, 0.08, "upper limit only", ha="right", transform=ax.transAxes)
    return figure


def error_map(found: Calibration) -> Figure:
    errors, figure = found.errors, Figure(figsize=(9, 5.6), layout="constrained")
    grid = figure.subplots(2, errors.sizes["order"], sharex=True, sharey=True, squeeze=False)
    looks = {"cmap": ListedColormap(_COLOURS), "norm": BoundaryNorm(_LEVELS, len(_COLOURS))}
    ratio, step = (errors["eps"][1] / errors["eps"][0]).item(), np.diff(errors["r_eff"])[0]
    across = np.append(errors["eps"], ratio * errors["eps"][-1]) / ratio**0.5
    up = np.append(errors["r_eff"], errors["r_eff"][-1] + step) - step / 2
    for row, measure in zip(grid, _LABELS, strict=True):
        for order, ax in enumerate(row):
            percents = np.minimum(100 * errors[measure].sel(order=order), _LEVELS[-1] / 2)
            mesh = ax.pcolormesh(across, up, percents, **looks)
            ax.plot(found.eps, found.r_eff[0], "*", markersize=14, color="k", markerfacecolor="w")
            ax.set(xscale="log", title=f"{measure}, order {order}")
        row[0].set_ylabel("R_eff")
    figure.supxlabel("ε: about the time with HIV over the length of life")
    figure.colorbar(mesh, ax=grid, ticks=_LEVELS[1:-1], format="%g", label="largest error, %")
    return figure


def outbreaks(found: Outbreaks) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    ax = figure.add_subplot()
    eps = found.orbit.model.parameters["eps"]
    ax.plot(found.times, found.susceptible["full"], color="#1b1b1b", label=f"full, ε = {eps:g}")
    ax.plot(found.times, found.susceptible["limit"], "--", color="#d55e00", label="limit, ε → 0")
    ax.set(xlabel="years", ylabel="susceptible people")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
