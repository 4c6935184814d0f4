"""The answers of a sweep as labelled data, in memory or written out one chunk at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

from multiscale.formats.files import replacing
from multiscale.formats.records import replacing_with_record
from multiscale.formats.results import to_frame
from multiscale.simulation import variable
from multiscale.sweeps.job import STATUSES, Answers

_DIMENSIONS = ("run", "t", "cell")


@dataclass(frozen=True)
class Labels:
    """`runs` has the design and the labels of the runs, and `cells` those of the cells."""

    runs: dict[str, np.ndarray]
    times: np.ndarray
    cells: dict[str, np.ndarray]
    attributes: dict[str, Any]

    def coordinates(self, runs: range) -> dict[str, Any]:
        rows = slice(runs.start, runs.stop)
        found: dict[str, Any] = {"run": pd.Index(np.arange(runs.start, runs.stop))}
        found["t"] = pd.Index(self.times)
        found |= {name: variable(("run",), values[rows]) for name, values in self.runs.items()}
        found |= {name: variable(("cell",), values) for name, values in self.cells.items()}
        return found

    def dataset(self, answers: Answers, first: int = 0) -> xr.Dataset:
        """For the answers of the runs from the number `first` on."""
        codes = answers["runs"]["status"]
        arrays = answers["values"] | answers["runs"]
        arrays["status"] = np.array(STATUSES).take(codes)

        variables = {
            n: variable(_DIMENSIONS[: values.ndim], values) for n, values in arrays.items()
        }
        coordinates = self.coordinates(range(first, first + len(codes)))
        made_by = {name: answers[name] for name in ("driver", "device")}
        return xr.Dataset(variables, coordinates, self.attributes | made_by)


def gathered(chunks: Iterable[tuple[int, dict[str, Any]]], size: int, runs: int) -> dict[str, Any]:
    """The answers of all chunks, which may come in any order."""
    whole: dict[str, Any] = {"values": {}, "runs": {}}
    for index, answers in chunks:
        if runs <= size:
            whole = answers
            continue
        for part in ("values", "runs"):
            for name, values in answers[part].items():
                if name not in whole[part]:
                    whole[part][name] = np.empty((runs, *values.shape[1:]), values.dtype)
                whole[part][name][index * size : (index + 1) * size] = values
        whole = answers | {part: whole[part] for part in ("values", "runs")}
    return whole


def write(path: Path, labels: Labels, parts: Iterator[xr.Dataset], runs: int) -> None:
    """Write the `parts` of a result to one netCDF or CSV file, with one in memory at a time."""
    if path.suffix.lower() == ".nc":
        with replacing(path) as temporary:
            _write_netcdf(temporary, labels, parts, runs)
        return

    first = next(parts)
    with (
        replacing_with_record(path, first.attrs) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        to_frame(first).to_csv(file, index=False)
        for part in parts:
            to_frame(part).to_csv(file, index=False, header=False)


def _write_netcdf(path: Path, labels: Labels, parts: Iterator[xr.Dataset], runs: int) -> None:
    first = next(parts)
    frame = xr.Dataset(coords=labels.coordinates(range(runs)), attrs=first.attrs)
    frame.to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        for name, values in first.data_vars.items():
            text = values.dtype.kind == "U"
            file.create_variable(name, values.dims, h5py.string_dtype() if text else values.dtype)
        for part in chain([first], parts):
            rows = slice(int(part["run"][0]), int(part["run"][-1]) + 1)
            for name, values in part.data_vars.items():
                data = values.to_numpy()
                file[name][rows] = data.astype(object) if data.dtype.kind == "U" else data
