"""Result files: CSV for spreadsheets, netCDF for xarray, and strict JSON."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from multiscale import __version__
from multiscale.errors import InputError
from multiscale.formats.files import replacing
from multiscale.formats.model_file import to_toml
from multiscale.model.model import Model

FORMAT = 1


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"{path}: results are CSV or netCDF. End the name in .csv or .nc.")


def _as_text(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from taking a label for a formula."""
    formula = label.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if formula and not re.fullmatch(r"-[0-9.]+", label) else label


def to_frame(result: xr.Dataset) -> pd.DataFrame:
    """One row for each run, time and cell, with their labels first and then the values."""
    order = [dim for dim in ("run", "t", "cell") if dim in result.dims]
    labels = {str(n): c for dim in order for n, c in result.coords.items() if c.dims == (dim,)}
    safe = {
        name: (column.dims, [_as_text(label) for label in column.values.tolist()])
        for name, column in labels.items()
        if column.dtype.kind == "U"
    }
    frame = result.assign_coords(safe).to_dataframe(order).reset_index()
    return frame[[*labels, *result.data_vars]]


def provenance(model: Model) -> dict[str, Any]:
    """The attributes that say what made a result."""
    return {
        "format": FORMAT,
        "multiscale": __version__,
        "model": model.name,
        "model_file": to_toml(model),
    }


def write_result(result: xr.Dataset, path: Path) -> None:
    check_suffix(path)
    with replacing(path) as temporary:
        if path.suffix.lower() == ".nc":
            result.to_netcdf(temporary, engine="h5netcdf")
        else:
            to_frame(result).to_csv(temporary, index=False, encoding="utf-8")


def plain(value: Any) -> Any:
    """Lists, dictionaries and Python numbers, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(document: Any) -> str:
    return json.dumps(plain(document), indent=2, allow_nan=False)
