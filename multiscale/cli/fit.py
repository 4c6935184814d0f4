import sys
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli import common
from multiscale.cli.common import option
from multiscale.errors import InputError


def fit(
    model: common.ModelName,
    data: Annotated[Path, typer.Argument(help="A table: times, and states, definitions or flows.")],
    free: Annotated[str, option("A,B,...", "Parameters or starts. k[axis] is one a class.")],
    loss: Annotated[str, option("squares|poisson|log", "Poisson is for counts.")] = "squares",
    bounds: Annotated[
        list[str] | None, option("NAME=LOW:HIGH", "Else positive. Repeatable.")
    ] = None,
    starts: Annotated[int, option("N", "The number of local searches.")] = 8,
    reduced: common.Reduced = False,
    order: common.Order = 0,
    origin: Annotated[str | None, option("DATE", "The date of the start. Else the first.")] = None,
    unit: Annotated[str, option("days|weeks|months|years", "Of time, for dates.")] = "days",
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
    from multiscale.formats.files import make_folder, write_files
    from multiscale.formats.model_writer import to_toml
    from multiscale.formats.results import image, to_csv, to_json

    chosen, limits = common.load_model(model, settings, time), {}
    for spec in bounds or ():
        name, _, ends = spec.partition("=")
        if ends.count(":") != 1:
            raise InputError(f"--bounds {spec}: write NAME=LOW:HIGH, as in --bounds k=0:10.")
        limits[name.strip()] = ends.split(":")
    if out:
        make_folder(out)
    with common.progress() as say:
        say("Searching for the best fit")
        result = multiscale.fit(
            chosen,
            data,
            free,
            loss=loss,
            bounds=limits,
            starts=starts,
            reduced=reduced,
            order=order,
            origin=origin,
            unit=unit,
            differences=differences,
            profile=profile,
        )
    common.show(to_json(result.to_dict()) if as_json else result)
    for warning in result.warnings if as_json else ():
        print(f"warning: {warning}", file=sys.stderr)
    if out:
        files: dict[str, str | bytes] = {
            "fit.json": to_json(result.to_dict()) + "\n",
            "fit-paths.csv": to_csv(result.fitted),
            "fit-model.toml": to_toml(result.model),
            "fit.png": image(result.plot()),
        }
        if profile:
            files["profiles.png"] = image(result.plot_profiles())
        write_files({out / name: content for name, content in files.items()})
        print(f"Wrote {out / 'fit.png'}", file=sys.stderr)
