"""A sweep as a figure: lines against time, or a heat map over two of the swept values."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize

from multiscale.errors import InputError, suggest
from multiscale.report import drawing

MAX_LINES = 200


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether the values are spread more evenly on a log scale."""
    values = np.unique(values[np.isfinite(values)])
    if len(values) < 2 or values[0] <= 0 or values[-1] < 30 * values[0]:
        return False
    return bool(np.median(values) < 0.25 * values[-1])


def _norm(values: np.ndarray) -> Normalize:
    return LogNorm() if _is_logarithmic(values) else Normalize()


def plot_sweep(result: xr.Dataset, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one variable of a sweep, by default the error or the first output.

    Over one swept value it is a line for each run. Over more, it is a heat map of the last time
    on the first two. Cells are added up, and a run that failed leaves a gap.
    """
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError("Expected the result of a sweep. For others, use plot_paths.")
    known = [str(n) for n in result.data_vars if n not in ("status", "steps")]
    name = name or ("error" if "error" in known else next(iter(known), "steps"))
    if name not in (*known, "steps"):
        raise InputError(f"The sweep has no variable '{name}'. {suggest(name, known)}")
    ax = drawing.axes(ax)
    swept = [c for c in result.coords.values() if c.dims == ("run",) and c.dtype.kind == "f"]
    swept = [values for values in swept if np.ptp(values.to_numpy())] or swept[:1]
    values = result[name]
    label = drawing.total_label(values)
    if result.attrs.get("kind") == "error" and "t" in values.dims:
        label += ", full less reduced"
    if len(swept) > 1:
        if "t" in values.dims:
            values, label = values.isel(t=-1), f"{label} at t = {float(values['t'][-1]):g}"
        _heat_map(ax, swept[0], swept[1], _added_up(values), label)
    elif "t" in values.dims:
        order = np.argsort(swept[0].to_numpy())
        shown = np.sort(order[np.unique(np.linspace(0, len(order) - 1, MAX_LINES).astype(int))])
        _lines(ax, swept[0][shown], values["t"].to_numpy(), _added_up(values.isel(run=shown)))
        ax.set(xlabel="t", ylabel=label)
    else:
        x, y = swept[0].to_numpy(), values.to_numpy()
        ax.plot(np.sort(x), y[np.argsort(x)], ".-")
        drawing.set_scales(ax, _scale(x), _scale(y))
        ax.set(xlabel=drawing.label(swept[0].name), ylabel=label)
    return ax


def _added_up(values: xr.DataArray) -> np.ndarray:
    return (values.sum("cell", skipna=False) if "cell" in values.dims else values).to_numpy()


def _scale(values: np.ndarray) -> str:
    return "log" if _is_logarithmic(values) else "linear"


def _lines(ax: Axes, by: xr.DataArray, times: np.ndarray, paths: np.ndarray) -> None:
    segments = [np.column_stack([times, path]) for path in paths]
    lines = LineCollection(segments, array=by.to_numpy(), norm=_norm(by.to_numpy()), linewidth=1.2)
    ax.add_collection(lines)
    ax.autoscale()
    ax.figure.colorbar(lines, ax=ax, label=drawing.label(by.name))


def _edges(centres: np.ndarray) -> np.ndarray:
    if _is_logarithmic(centres):
        return np.exp(_edges(np.log(centres / centres[-1]))) * centres[-1]
    middles = (centres[1:] + centres[:-1]) / 2
    return np.hstack([2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])


def _heat_map(ax: Axes, x: xr.DataArray, y: xr.DataArray, values: np.ndarray, label: str) -> None:
    (xs, i), (ys, j) = (np.unique(axis, return_inverse=True) for axis in (x, y))
    ax.set(xlabel=drawing.label(x.name), ylabel=drawing.label(y.name))
    drawing.set_scales(ax, _scale(xs), _scale(ys))
    image: Any
    if len(xs) * len(ys) == len(values) == len(np.unique(i * len(ys) + j)):
        table = np.empty((len(ys), len(xs)))
        table[j, i] = values
        image = ax.pcolormesh(_edges(xs), _edges(ys), table, norm=_norm(values))
    else:
        size = np.clip(4e4 / len(values), 1, 40)
        image = ax.scatter(x, y, size, values, norm=_norm(values), linewidths=0)
    ax.figure.colorbar(image, ax=ax, label=label)
