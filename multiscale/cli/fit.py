"""`multiscale fit`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from multiscale.cli import common
from multiscale.cli.common import option
from multiscale.errors import InputError

if TYPE_CHECKING:
    from multiscale.shown.fit import Fit


def fit(
    model: common.ModelName,
    data: Annotated[Path, typer.Argument(help="A table: times, and states, definitions or flows.")],
    free: Annotated[
        str, option("A,B,...", "The parameters or starts to fit. k[axis] fits k for each class.")
    ],
    loss: Annotated[
        str, option("squares|poisson|log", "What is minimised. poisson is for counts.")
    ] = "squares",
    bounds: Annotated[
        list[str] | None,
        option("NAME=LOW:HIGH", "Without bounds a value stays positive. Repeatable."),
    ] = None,
    starts: Annotated[int, option("N", "The number of local searches.")] = 8,
    reduced: common.Reduced = False,
    order: common.Order = 0,
    origin: Annotated[
        str | None, option("DATE", "The date of the model's start, if the data has dates.")
    ] = None,
    unit: Annotated[
        str, option("days|weeks|months|years", "The model's unit of time, if the data has dates.")
    ] = "days",
    differences: Annotated[
        str | None, option("A,B,...", "Columns of running totals, whose changes are fitted.")
    ] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Take intervals from the profile likelihood.")
    ] = False,
    as_json: common.AsJson = False,
    out: Annotated[Path | None, option("DIR", "Write the plot, numbers and fitted model.")] = None,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Fit parameters to data, with intervals.

    Example: multiscale fit sir cases.csv --free beta,gamma --set S=762 --out fitted
    """
    import multiscale
    from multiscale.formats.files import make_folder
    from multiscale.formats.results import to_json

    chosen = common.load_model(model, settings, time)
    intervals = _read_bounds(bounds or [])
    if out:
        # A folder that cannot be made is better found before the search than after it.
        make_folder(out)

    with common.progress() as say:
        say("Searching for the best fit")
        result = multiscale.fit(
            chosen,
            data,
            free,
            loss=loss,
            bounds=intervals,
            starts=starts,
            reduced=reduced,
            order=order,
            origin=origin,
            unit=unit,
            differences=differences,
            profile=profile,
        )

    if as_json:
        common.show(to_json(result.to_dict()))
        # The text holds its warnings, but nobody may be reading the JSON.
        for warning in result.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    else:
        common.show(result)
    if out:
        _write_folder(result, out, profile)


def _read_bounds(bounds: list[str]) -> dict[str, list[str]]:
    """The two ends of each --bounds, as text, by name."""
    intervals = {}
    for given in bounds:
        name, _, ends = given.partition("=")
        if ends.count(":") != 1:
            raise InputError(f"--bounds {given}: write NAME=LOW:HIGH, as in --bounds k=0:10.")
        intervals[name.strip()] = ends.split(":")
    return intervals


def _write_folder(result: "Fit", folder: Path, with_profiles: bool) -> None:
    from multiscale.formats.files import write_files
    from multiscale.formats.model_writer import to_toml
    from multiscale.formats.results import image, to_csv, to_json

    files: dict[str, str | bytes] = {
        "fit.json": to_json(result.to_dict()) + "\n",
        "fit-paths.csv": to_csv(result.fitted),
        "fit-model.toml": to_toml(result.model),
        "fit.png": image(result.plot()),
    }
    if with_profiles:
        files["profiles.png"] = image(result.plot_profiles())

    write_files({folder / name: content for name, content in files.items()})
    common.show_written(folder / "fit.png")
