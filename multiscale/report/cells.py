"""What a figure shows of a per-cell variable: its total where it has one, and else its cells."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from multiscale.model.pooling import Kind
from multiscale.report.drawing import even_spread, label
from multiscale.report.totals import NoTotal, Pooling, cell_axes


class Shown(NamedTuple):
    """A variable as it is drawn.

    `values` has the dimension `part` first. A part is a cell or a class, and `parts` names each.
    The whole is one part, whose name is empty.
    """

    values: xr.DataArray
    title: str
    parts: list[str]


def shown(pooling: Pooling, name: str, most: int) -> Shown:
    """Of more than `most` parts an even spread is kept, and the title says so."""
    values, title = _total_or_cells(pooling, name)

    # A part is a place along the dimensions that are left of the cells.
    dims = [dim for dim in values.dims if dim not in ("t", "run", "solution")]
    others = [dim for dim in values.dims if dim not in dims]
    places = list(np.ndindex(*(values.sizes[dim] for dim in dims)))
    if len(dims) > 1:
        # Two axes need not have a cell for each pair of their classes.
        has_values = values.notnull().any(others).to_numpy()
        places = [place for place in places if has_values[place]] or places
    if len(places) > most:
        title = f"{title} ({most} of {len(places):,})"
        places = [places[i] for i in even_spread(len(places), most)]

    axes = [axis for dim in dims for axis in (cell_axes(values) if dim == "cell" else [dim])]
    parts = [values.isel(dict(zip(dims, place, strict=True))) for place in places]
    names = [", ".join(label(part[axis].item()) for axis in axes) for part in parts]
    coordinates = {dim: values[dim].to_numpy() for dim in others}
    stacked = xr.DataArray(np.stack(parts), coordinates, ("part", *others))
    return Shown(stacked, title, names)


def _total_or_cells(pooling: Pooling, name: str) -> tuple[xr.DataArray, str]:
    """The values to draw, and a title that says which they are."""
    values = pooling.result[name]
    title = label(name)
    if "cell" not in values.dims:
        return values, title
    try:
        total = pooling.total(name)
    except NoTotal as reason:
        if reason.has_meaning:
            warnings.warn(f"{reason} Its cells are drawn.", stacklevel=4)
        return values, f"{title} in each cell"

    if pooling.by:
        return total, title
    return total, f"{title} overall" if pooling.kind(name) is Kind.RATIO else f"sum({title})"
