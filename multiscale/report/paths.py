"""The paths of `simulate` or `simulate_stochastic` as a figure."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from multiscale.errors import InputError, suggest
from multiscale.model.reading import read_names
from multiscale.report import drawing

MAX_VARIABLES, MAX_RUNS = 10, 50


def plot_paths(
    result: xr.Dataset, names: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw variables against time, by default the first ten. Cells are added up.

    Of many runs, the first fifty are drawn.
    """
    if not isinstance(result, xr.Dataset) or "t" not in result.dims:
        raise InputError("Expected the paths that multiscale.simulate returns.")
    known = [str(name) for name, values in result.data_vars.items() if "t" in values.dims]
    chosen = read_names(names, "names") or known[:MAX_VARIABLES]
    for name in chosen:
        if name not in known:
            raise InputError(f"The result has no variable '{name}'. {suggest(name, known)}")
    ax, ordered = drawing.axes(ax), result.sortby("t")
    for name in chosen:
        values = ordered[name].isel(run=slice(MAX_RUNS), missing_dims="ignore")
        totals = values.sum("cell", skipna=False) if "cell" in values.dims else values
        first, *others = totals.transpose(..., "t").to_numpy().reshape(-1, ordered.sizes["t"])
        (line,) = ax.plot(ordered["t"], first, label=drawing.total_label(values))
        for path in others:
            ax.plot(ordered["t"], path, color=line.get_color(), linewidth=0.6, alpha=0.3)
    ax.set_xlabel("t")
    ax.legend(frameon=False)
    return ax
