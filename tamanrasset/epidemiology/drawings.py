"""Prevalence and incidence by class, their bands, and the map of the error."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from tamanrasset.epidemiology.calibration import Calibration
from tamanrasset.epidemiology.orders import GOOD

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
# The bounds between the colours of the map, in percent.
_LEVELS = [0, 0.1, 1, 100 * GOOD, 25, 100, 1e9]
_COLOURS = ["#2166ac", "#67a9cf", "#d1e5f0", "#fddbc7", "#ef8a62", "#b2182b"]


def _title(name: str) -> str:
    """Never a formula."""
    return textwrap.fill(name, 14, max_lines=2, placeholder="…").replace("$", r"\$")


def _panels(
    figure: Figure, paths: xr.Dataset, shared: bool, top: float
) -> Iterator[tuple[Axes, xr.DataArray]]:
    """A row for each measure, and a column for each of the largest classes that have people."""
    sizes = paths["susceptible"].max([d for d in paths.dims if d != "category"]).fillna(0).values
    shown = np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_CLASSES, (sizes > 0).sum())])
    grid = figure.subplots(2, len(shown), sharex=True, sharey=shared and "row", squeeze=False)
    # By hand, since a layout engine would draw each of these many panels several times.
    figure.subplots_adjust(0.1, 0.11, 0.98, top, wspace=0.14 if shared else 0.26, hspace=0.1)
    for row, (measure, label) in zip(grid, _LABELS.items(), strict=True):
        row[0].set_ylabel(label)
        for ax, i in zip(row, shown, strict=True):
            ax.locator_params(nbins=3)
            ax.margins(x=0)
            yield ax, 100 * paths[measure].isel(category=i)
    for ax, i in zip(grid[0], shown, strict=True):
        ax.set_title(_title(str(paths["category"].values[i])), fontsize="medium")
    left_out = (sizes > 0).sum() - len(shown)
    figure.supxlabel("years" + f" ({left_out} smaller classes are left out)" * bool(left_out))


def beside_the_full_model(paths: xr.Dataset, attribute: str) -> Figure:
    """`paths` is on `solution`, `t` and `category`."""
    figure, shared = Figure(figsize=(9, 5)), attribute != "group"
    for ax, values in _panels(figure, paths, shared, top=0.85):
        for name in values["solution"].values.tolist():
            ax.plot(values["t"], values.sel(solution=name), label=name, **_LINES[name])
        top = _HEADROOM * float((100 * paths[values.name] if shared else values)[0].max()) or 1.0
        ax.set_ylim(-top / 30, top)
    figure.legend(*ax.get_legend_handles_labels(), loc="upper center", ncols=5, frameon=False)
    return figure


def bands(paths: xr.Dataset, attribute: str) -> Figure:
    """`paths` is on `quantile`, `t` and `category`."""
    figure = Figure(figsize=(9, 5))
    for ax, values in _panels(figure, paths, attribute != "group", top=0.92):
        lower, middle, upper = values.transpose("quantile", "t")
        ax.fill_between(values["t"], lower, upper, color="#56b4e9", alpha=0.45, linewidth=0)
        ax.plot(values["t"], middle, color="#0072b2")
        if middle.isnull().all():
            ax.text(0.95, 0.06, "upper limit only", ha="right", transform=ax.transAxes)
    for ax in figure.axes:
        ax.set_ylim(bottom=0)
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
