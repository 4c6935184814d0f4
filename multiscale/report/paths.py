"""The paths of `simulate` or `simulate_stochastic` as a figure."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from multiscale.errors import InputError
from multiscale.model.reading import read_names
from multiscale.report import drawing
from multiscale.report.cells import Shown, shown
from multiscale.report.totals import Pooling, check_variables

# What one figure draws at most: variables, runs, and cells or classes of each variable.
MAX_VARIABLES = 10
MAX_RUNS = 50
MAX_PARTS = 200
# matplotlib has ten colours. More cells or classes than that share the colour of their variable.
MAX_NAMED_PARTS = 10
# Where colours tell classes apart, these tell the variables apart.
_DASHES = ("-", "--", ":", "-.")


def plot_paths(
    result: xr.Dataset,
    names: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    by: str | Sequence[str] | None = None,
) -> Axes:
    """Draw variables against time.

    Cells are taken together as in `totals`: amounts are added up, and ratios are evaluated on the
    totals. A variable that has no total gets a line for each cell.

    Parameters
    ----------
    result : xarray.Dataset
        From `simulate`, `simulate_stochastic` or `totals`. Of many runs, the first fifty are drawn.
    names : str or list of str, optional
        The variables. By default the first ten.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, new axes that pyplot shows.
    by : str or list of str, optional
        Axes of the strata. Each of their classes gets a line.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

    Raises
    ------
    InputError
        If the result has no times, or a name or an axis is unknown.

    Examples
    --------
    >>> import multiscale
    >>> paths = multiscale.simulate(multiscale.load("hiv_cells"))
    >>> [line.get_label() for line in multiscale.plot_paths(paths, "S", by="age").lines]
    ['S: 15-29', 'S: 30+']
    """
    if not isinstance(result, xr.Dataset) or "t" not in result.dims:
        raise InputError("Expected the paths that multiscale.simulate returns.")
    known = [str(name) for name, values in result.data_vars.items() if "t" in values.dims]
    chosen = read_names(names, "names") or known[:MAX_VARIABLES]
    check_variables(chosen, known)

    drawn = result.isel(run=slice(MAX_RUNS), missing_dims="ignore").sortby("t")
    pooling = Pooling(drawn, by)
    variables = [shown(pooling, name, MAX_PARTS) for name in chosen]

    ax = drawing.axes(ax)
    colours: dict[str, str] = {}
    divided = 0
    for variable in variables:
        if any(variable.parts) and len(variable.parts) <= MAX_NAMED_PARTS:
            _named_parts(ax, variable, colours, _DASHES[divided % len(_DASHES)])
            divided += 1
        else:
            _bundle(ax, variable.values, variable.title)

    ax.set_xlabel("t")
    drawing.legend(ax)
    return ax


def _named_parts(ax: Axes, variable: Shown, colours: dict[str, str], dashes: str) -> None:
    """`colours` has the colour of each class that is drawn already, and gains the others."""
    title = variable.title.removesuffix(" in each cell")
    for part, values in zip(variable.parts, variable.values, strict=True):
        colours[part] = _bundle(ax, values, f"{title}: {part}", colours.get(part), dashes)


def _bundle(
    ax: Axes, values: xr.DataArray, label: str, colour: str | None = None, dashes: str = "-"
) -> str:
    """Draws paths in one colour, all but the first faintly, and returns that colour."""
    times = values["t"].to_numpy()
    first, *others = values.transpose(..., "t").to_numpy().reshape(-1, len(times))
    (line,) = ax.plot(times, first, label=label, color=colour, linestyle=dashes)
    # Runs of many cells could be ten thousand lines.
    for path in others[:: 1 + len(others) // MAX_PARTS]:
        ax.plot(times, path, color=line.get_color(), linestyle=dashes, linewidth=0.6, alpha=0.3)
    return line.get_color()  # type: ignore[return-value]
