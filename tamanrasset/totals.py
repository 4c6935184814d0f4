"""Totals of the cells by group or by any attribute, whatever the strata."""

import numpy as np
import xarray as xr


def attributes(cells: xr.DataArray) -> list[str]:
    axes = [str(name) for name, labels in cells.coords.items() if labels.dims == ("cell",)]
    if "attribute" in axes:
        return ["group", *dict.fromkeys(cells["attribute"].values.tolist())]
    return axes


def total_by(cells: xr.DataArray, attribute: str) -> xr.DataArray:
    """The dimension `cell` replaced by `category`, the classes of the attribute."""
    if "attribute" in cells.coords:
        # Marginal strata hold each person once for each attribute.
        counted = cells["attribute"].values[0] if attribute == "group" else attribute
        cells = cells.isel(cell=cells["attribute"].values == counted)
        attribute = attribute if attribute == "group" else "category"
    labels = cells[attribute].values
    classes = np.array(list(dict.fromkeys(labels.tolist())))
    member = xr.DataArray(labels[:, None] == classes, {"category": classes}, ("cell", "category"))
    return xr.dot(cells.reset_coords(drop=True), member.astype(float), dim="cell")
