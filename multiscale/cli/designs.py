"""The design of a sweep, from the options --table, --grid and --sample."""

from pathlib import Path

import numpy as np

from multiscale.errors import InputError
from multiscale.model.model import Model
from multiscale.model.reading import read_number
from multiscale.sweeps import designs

_FORMS = {
    "--grid": "NAME=LOW:HIGH:N, NAME=LOW:HIGH:N:log or NAME=A,B,C",
    "--sample": "NAME=LOW:HIGH or NAME=LOW:HIGH:log",
}


def _fields(option: str, specs: list[str]) -> dict[str, list[str]]:
    found = {}
    for spec in specs:
        name, _, rest = (part.strip() for part in spec.partition("="))
        fields = [field.strip() for field in rest.split(":")]
        if not (rest and _has_the_form(option, fields)):
            raise InputError(f"{option} {spec}: write {_FORMS[option]}.")
        if name in found:
            raise InputError(f"{option}: '{name}' is given twice. Remove one.")
        found[name] = fields
    return found


def _has_the_form(option: str, fields: list[str]) -> bool:
    numbers = fields[:-1] if fields[-1] == "log" else fields
    if option == "--sample":
        return len(numbers) == 2
    is_a_list = len(fields) == 1
    return is_a_list or len(numbers) == 3


def _range(place: str, fields: list[str]) -> list[object]:
    ends: list[object] = [read_number(end, place) for end in fields[:2]]
    return [*ends, "log"] if fields[-1] == "log" else ends


def _axis(name: str, fields: list[str]) -> np.ndarray:
    place = f"--grid {name}"
    if len(fields) == 1:
        return np.array([read_number(value, place) for value in fields[0].split(",")])
    points = read_number(fields[2], place)
    designs.check_runs(int(points) if points.is_integer() else points)
    return designs.spread(name, _range(place, fields), np.linspace(0, 1, int(points)))


def design_from(
    model: Model,
    table: Path | None,
    grid: list[str],
    sample: list[str],
    runs: int | None,
    seed: int,
) -> designs.Design:
    if sum(map(bool, (table, grid, sample))) != 1:
        raise InputError(
            "Give one of --table, --grid and --sample, as in --grid eps=1e-4:0.1:7:log"
        )
    if runs is not None and not sample:
        raise InputError("--runs is the size of a --sample. Leave it out.")
    if table:
        return designs.from_table(model, table)
    if grid:
        return designs.grid({n: _axis(n, fields) for n, fields in _fields("--grid", grid).items()})
    ranges = {n: _range(f"--sample {n}", f) for n, f in _fields("--sample", sample).items()}
    return designs.sample(ranges, 256 if runs is None else runs, seed)
