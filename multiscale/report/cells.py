"""What a figure shows of a per-cell variable: its total where it has one, and else its cells."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from multiscale.model.pooling import Kind
from multiscale.report.drawing import label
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
    values, title = pooling.result[name], label(name)
    if "cell" in values.dims:
        try:
            values = pooling.total(name)
        except NoTotal as reason:
            if reason.has_meaning:
                warnings.warn(f"{reason} Its cells are drawn.", stacklevel=3)
            title = f"{title} in each cell"
        else:
            if not pooling.by:
                title = f"{title} overall" if pooling.kind(name) is Kind.RATIO else f"sum({title})"

    dims = [dim for dim in values.dims if dim not in ("t", "run", "solution")]
    others = [dim for dim in values.dims if dim not in dims]
    places = list(np.ndindex(*(values.sizes[dim] for dim in dims)))
    if len(dims) > 1:
        # Two axes need not have a cell for each pair of their classes.
        has_values = values.notnull().any(others).to_numpy()
        places = [place for place in places if has_values[place]] or places
    if len(places) > most:
        title = f"{title} ({most} of {len(places):,})"
        places = [places[i] for i in np.linspace(0, len(places) - 1, most).astype(int)]

    axes = [a for dim in dims for a in (cell_axes(values) if dim == "cell" else [dim])]
    parts = [values.isel(dict(zip(dims, place, strict=True))) for place in places]
    names = [", ".join(label(part[axis].item()) for axis in axes) for part in parts]
    coordinates = {dim: values[dim].to_numpy() for dim in others}
    stacked = xr.DataArray(np.stack(parts), coordinates, ("part", *others))
    return Shown(stacked, title, names)
