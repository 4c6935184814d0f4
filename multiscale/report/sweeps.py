"""A sweep as a figure: lines against time, or a heat map over two of the swept values."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize

from multiscale.errors import InputError, suggest
from multiscale.report import drawing
from multiscale.report.cells import Shown, shown
from multiscale.report.totals import Pooling

# Of more runs, or more classes or cells, an even spread is drawn.
MAX_LINES = 200
MAX_PANELS = 12
# A log scale needs values that span this factor, with their median under this share of the top.
_LOG_SPAN = 30
_LOG_MEDIAN = 0.25


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether the values are spread more evenly on a log scale."""
    values = np.unique(values[np.isfinite(values)])
    if len(values) < 2 or values[0] <= 0 or values[-1] < _LOG_SPAN * values[0]:
        return False
    return bool(np.median(values) < _LOG_MEDIAN * values[-1])


def _scale(values: np.ndarray) -> str:
    return "log" if _is_logarithmic(values) else "linear"


def _norm(values: np.ndarray) -> Normalize:
    """One scale of colours for all of `values`, which may be spread over several panels."""
    norm = LogNorm() if _is_logarithmic(values) else Normalize()
    norm.autoscale_None(values[np.isfinite(values)])
    return norm


def plot_sweep(
    result: xr.Dataset,
    name: str | None = None,
    ax: Axes | None = None,
    *,
    by: str | Sequence[str] | None = None,
) -> Axes:
    """Draw one variable of a sweep.

    Over one swept value it is a line for each run. Over more, it is a heat map of the last time
    on the first two. A run that failed leaves a gap.

    Cells are taken together as in `totals`: amounts are added up, and ratios are evaluated on the
    totals. A variable that has no total gets a line or a heat map for each cell.

    Parameters
    ----------
    result : xarray.Dataset
        From `sweep`.
    name : str, optional
        The variable. By default the error, or else the first output.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, new axes that pyplot shows.
    by : str or list of str, optional
        Axes of the strata. Each of their classes gets a panel.

    Returns
    -------
    matplotlib.axes.Axes
        Where there are several panels, the first. They take the place of `ax`.

    Raises
    ------
    InputError
        If the result is no sweep, or the name or an axis is unknown.

    Examples
    --------
    >>> import multiscale
    >>> runs = multiscale.sweep(multiscale.load("hiv_cells"), {"alpha": [0.01, 0.02]})
    >>> multiscale.plot_sweep(runs, "S").get_ylabel()
    'sum(S)'
    """
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError("Expected the result of a sweep. For others, use plot_paths.")
    name = _chosen_variable(result, name)
    swept = _swept_values(result)
    has_times = "t" in result[name].dims
    remark = ", full less reduced" if has_times and result.attrs.get("kind") == "error" else ""

    # Runs and times are chosen first, since a sweep on disk may not fit in memory.
    if len(swept) > 1:
        if has_times:
            result = result.isel(t=-1)
            remark += f" at t = {float(result['t']):g}"
    elif has_times:
        order = np.argsort(swept[0].to_numpy())
        spread = drawing.even_spread(len(order), MAX_LINES)
        result = result.isel(run=np.sort(order[spread]))
    variable = shown(Pooling(result, by), name, MAX_PANELS)
    variable = variable._replace(title=variable.title + remark)

    ax = drawing.axes(ax)
    x = result[swept[0].name]
    if len(swept) > 1:
        return _heat_maps(ax, x, swept[1], variable)
    if has_times:
        return _lines(ax, x, variable, in_panels=bool(by) or "cell" not in result[name].dims)
    return _points(ax, x, variable)


def _chosen_variable(result: xr.Dataset, name: str | None) -> str:
    known = [str(other) for other in result.data_vars if other not in ("status", "steps")]
    if not name:
        return "error" if "error" in known else next(iter(known), "steps")
    if name not in (*known, "steps"):
        raise InputError(f"The sweep has no variable '{name}'. {suggest(name, known)}")
    return name


def _swept_values(result: xr.Dataset) -> list[xr.DataArray]:
    """The columns of the design that vary, or its first if none does."""
    by_run = (values for values in result.coords.values() if values.dims == ("run",))
    design = [values for values in by_run if values.dtype.kind == "f"]
    return [values for values in design if np.ptp(values.to_numpy())] or design[:1]


def _panels(ax: Axes, variable: Shown) -> list[Axes]:
    panels = drawing.panels(ax, len(variable.parts)) if len(variable.parts) > 1 else [ax]
    for panel, part in zip(panels, variable.parts, strict=True):
        if part:
            panel.set_title(part, fontsize="medium")
    return panels


def _points(ax: Axes, x: xr.DataArray, variable: Shown) -> Axes:
    """One number for each run, against the swept value."""
    order = np.argsort(x.to_numpy())
    values = variable.values.to_numpy()
    for part, row in zip(variable.parts, values, strict=True):
        ax.plot(x[order], row[order], ".-", label=part)
    if any(variable.parts):
        drawing.legend(ax)
    drawing.set_scales(ax, _scale(x.to_numpy()), _scale(values))
    ax.set(xlabel=drawing.label(x.name), ylabel=variable.title)
    return ax


def _lines(ax: Axes, swept: xr.DataArray, variable: Shown, in_panels: bool) -> Axes:
    """Paths against time, coloured by the swept value."""
    times = variable.values["t"].to_numpy()
    paths = variable.values.transpose("part", "run", "t").to_numpy()
    panels = _panels(ax, variable) if in_panels else [ax]
    norm = _norm(swept.to_numpy())

    for panel, own in zip(panels, np.split(paths, len(panels)), strict=True):
        segments = [np.column_stack([times, path]) for part in own for path in part]
        colours = np.tile(swept.to_numpy(), len(own))
        lines = LineCollection(segments, array=colours, norm=norm, linewidth=1.2)
        panel.add_collection(lines)
        panel.autoscale()
        panel.set(xlabel="t", ylabel=variable.title)
    ax.figure.colorbar(lines, ax=panels, label=drawing.label(swept.name))
    return panels[0]


def _edges(centres: np.ndarray) -> np.ndarray:
    """Of the tiles round some sorted values: halfway between them, on their own scale."""
    if _is_logarithmic(centres):
        return np.exp(_edges(np.log(centres / centres[-1]))) * centres[-1]
    middles = (centres[1:] + centres[:-1]) / 2
    first = 2 * centres[0] - middles[0]
    last = 2 * centres[-1] - middles[-1]
    return np.hstack([first, middles, last])


def _heat_maps(ax: Axes, x: xr.DataArray, y: xr.DataArray, variable: Shown) -> Axes:
    values = variable.values.to_numpy()
    panels = _panels(ax, variable)
    norm = _norm(values)
    for panel, own in zip(panels, values, strict=True):
        image = _heat_map(panel, x, y, own, norm)
    ax.figure.colorbar(image, ax=panels, label=variable.title)
    return panels[0]


def _heat_map(
    ax: Axes, x: xr.DataArray, y: xr.DataArray, values: np.ndarray, norm: Normalize
) -> ScalarMappable:
    """Tiles if the runs fill a grid, and else a dot for each run."""
    xs, column = np.unique(x, return_inverse=True)
    ys, row = np.unique(y, return_inverse=True)
    ax.set(xlabel=drawing.label(x.name), ylabel=drawing.label(y.name))
    drawing.set_scales(ax, _scale(xs), _scale(ys))

    filled_tiles = len(np.unique(column * len(ys) + row))
    if len(xs) * len(ys) == len(values) == filled_tiles:
        table = np.empty((len(ys), len(xs)))
        table[row, column] = values
        return ax.pcolormesh(_edges(xs), _edges(ys), table, norm=norm)
    # In square points: together the dots cover about the area of the axes.
    size = np.clip(4e4 / len(values), 1, 40)
    return ax.scatter(x, y, size, values, norm=norm, linewidths=0)
