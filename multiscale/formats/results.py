"""Result files: CSV for spreadsheets, netCDF for xarray, strict JSON, and figures."""

import io
import json
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from multiscale.errors import InputError
from multiscale.formats import versions
from multiscale.formats.files import is_netcdf, read_text, replacing, write_files
from multiscale.formats.records import replacing_with_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_figure_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(
            f"{path}: a figure is PNG, SVG or PDF. End the name in .png, .svg or .pdf."
        )


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"{path}: results are CSV or netCDF. End the name in .csv or .nc.")


def _as_text(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from taking a label for a formula."""
    formula = label.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if formula and not re.fullmatch(r"-[0-9.]+", label) else label


def to_frame(result: xr.Dataset) -> pd.DataFrame:
    """One row for each run, time and cell, with their labels first and then the values."""
    last = {"t": 1, "cell": 2}
    order = sorted(result.dims, key=lambda dim: last.get(str(dim), 0))
    labels = {str(n): c for dim in order for n, c in result.coords.items() if c.dims == (dim,)}
    safe = {
        name: (column.dims, [_as_text(str(label)) for label in column.values.tolist()])
        for name, column in labels.items()
        if column.dtype.kind in "UO"
    }
    frame = result.assign_coords(safe).to_dataframe(order).reset_index()
    return frame[[*labels, *result.data_vars]]


def to_csv(result: xr.Dataset) -> str:
    return str(to_frame(result).to_csv(index=False, lineterminator="\n"))


def save_result(result: "xr.Dataset | Figure", path: str | os.PathLike[str]) -> None:
    """Write paths as netCDF (.nc) or CSV, or a figure as PNG, SVG or PDF.

    An earlier file stays whole until the new one is complete. The attributes of a CSV go beside it,
    to the same name with .json added.

    Parameters
    ----------
    result : xarray.Dataset or matplotlib.figure.Figure
        What to write.
    path : str or path-like
        Its suffix chooses the format.

    Raises
    ------
    InputError
        If the suffix does not suit the result, or the file cannot be written.

    Examples
    --------
    >>> import multiscale
    >>> paths = multiscale.simulate(multiscale.load("michaelis_menten"), [0, 1])
    >>> multiscale.save_result(paths, "paths.csv")
    >>> multiscale.read_table("paths.csv").numbers("t")
    array([0., 1.])
    """
    path = Path(path)
    if hasattr(type(result), "savefig"):
        check_figure_suffix(path)
        write_files({path: image(result, path.suffix[1:].lower())})
        return
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"Expected an xarray Dataset or a Figure, not {type(result).__name__}. A model has "
            "multiscale.save, and other results have to_dict()."
        )
    check_suffix(path)
    if path.suffix.lower() == ".nc":
        with replacing(path) as temporary:
            result.to_netcdf(temporary, engine="h5netcdf")
    else:
        with replacing_with_record(path, result.attrs) as temporary:
            to_frame(result).to_csv(temporary, index=False, encoding="utf-8")


def load_result(path: str | os.PathLike[str]) -> Any:
    """Read a netCDF result as an xarray Dataset, or a JSON one as a dictionary.

    Parameters
    ----------
    path : str or path-like
        A file that `save_result`, `sweep` or a command wrote.

    Returns
    -------
    xarray.Dataset or dict
        A Dataset's values are read when they are first used.

    Raises
    ------
    InputError
        If the file is damaged, is no result, or has a newer format.

    Examples
    --------
    >>> import multiscale
    >>> paths = multiscale.simulate(multiscale.load("michaelis_menten"))
    >>> multiscale.save_result(paths, "paths.nc")
    >>> with multiscale.load_result("paths.nc") as result:
    ...     print(result.attrs["solver"])
    Rodas5P
    """
    path = Path(path)
    if is_netcdf(path):
        try:
            result = xr.open_dataset(path, engine="h5netcdf")
        except (OSError, ValueError, KeyError, RuntimeError):
            raise InputError(f"{path} is damaged or cut short. Copy it again.") from None
        try:
            versions.check_format(result.attrs.get("format"), versions.RESULT, path)
        except InputError:
            result.close()
            raise
        return result
    try:
        document = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise InputError(
            f"{path} is no whole result in netCDF or JSON. Read a CSV with pandas.read_csv."
        )
    versions.check_format(document.get("format"), versions.RESULT, path)
    return document


def image(figure: Any, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=130)
    return buffer.getvalue()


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
