"""Totals of the cells by group or by any attribute, whatever the strata."""

import numpy as np
import xarray as xr

import multiscale


def attributes(cells: xr.DataArray) -> list[str]:
    axes = [str(name) for name, labels in cells.coords.items() if labels.dims == ("cell",)]
    if "attribute" in axes:
        return ["group", *dict.fromkeys(cells["attribute"].values.tolist())]
    return axes


def classes(model: "multiscale.Model") -> dict[str, xr.DataArray]:
    """By attribute, the `membership` of a model's cells, on `cell` and `category`."""
    assert model.strata is not None
    labels = {axis: ("cell", model.strata.table[axis]) for axis in model.strata.axes}
    cells = xr.DataArray(np.zeros(len(model.strata)), labels, "cell")
    return {attribute: _weights(cells, attribute) for attribute in attributes(cells)}


def _weights(cells: xr.DataArray, attribute: str) -> xr.DataArray:
    names, member = membership(cells, attribute)
    return xr.DataArray(member, {"category": names}, ("cell", "category"))


def total_by(cells: xr.DataArray, attribute: str) -> xr.DataArray:
    """The dimension `cell` replaced by `category`, the classes of the attribute."""
    return xr.dot(cells.reset_coords(drop=True), _weights(cells, attribute), dim="cell")


def membership(cells: xr.DataArray, attribute: str) -> tuple[np.ndarray, np.ndarray]:
    """The classes of an attribute, and (cells, classes) with 1 where a cell counts in a class."""
    counted = np.ones(cells.sizes["cell"], bool)
    if "attribute" in cells.coords:
        # Marginal strata hold each person once for each attribute.
        copies = cells["attribute"].values
        counted = copies == (copies[0] if attribute == "group" else attribute)
        attribute = attribute if attribute == "group" else "category"
    labels = cells[attribute].values
    classes = np.array(list(dict.fromkeys(labels[counted].tolist())))
    return classes, 1.0 * ((labels[:, None] == classes) & counted[:, None])
