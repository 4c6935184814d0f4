import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from multiscale.cli import common
from multiscale.cli.common import option
from multiscale.errors import InputError

_SPEC = "NAME=LOW:HIGH"
# The attributes of the result that --json repeats.
_RECORDED = ("format", "multiscale", "model", "kind", "driver", "device")


def sweep(
    model: common.ModelName,
    out: Annotated[Path, option("FILE", "A .nc or .csv file. The same command resumes it.")],
    table: Annotated[Path | None, option("FILE", "A table with a row for each run.")] = None,
    grid: Annotated[
        list[str] | None, option(f"{_SPEC}:N[:log]", "Or NAME=A,B,C. Repeatable.")
    ] = None,
    sample: Annotated[
        list[str] | None, option(f"{_SPEC}[:log]", "Sobol points. Repeatable.")
    ] = None,
    runs: Annotated[int | None, option("N", "The size of the sample, by default 256.")] = None,
    seed: Annotated[int, option("S", "The seed of the sample.")] = 0,
    reduced: common.Reduced = False,
    error: Annotated[bool, typer.Option("--error", help="Keep full less reduced.")] = False,
    order: common.Order = 0,
    totals: Annotated[bool, typer.Option("--totals", help="Add up the cells.")] = False,
    points: common.Points = 101,
    rtol: common.Rtol = 1e-6,
    atol: common.Atol = None,
    max_steps: common.MaxSteps = 100_000,
    driver: Annotated[str, option("auto|kernel|xla|direct", "What runs the steps.")] = "auto",
    device: Annotated[str, option("auto|cpu|gpu", "Where they run.")] = "auto",
    workers: Annotated[int | None, option("N", "Threads. By default, one a core.")] = None,
    chunk: Annotated[int | None, option("N", "Runs in each chunk that is saved.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw lines or a heat map: .png, .svg, .pdf.")
    ] = None,
    show: Annotated[str | None, option("NAME", "The variable for --plot.")] = None,
    settings: common.Settings = None,
    time: common.Time = None,
    as_json: common.AsJson = False,
) -> None:
    """Solve a model for many parameters or starts.

    Example: multiscale sweep hiv7 --grid eps=1e-4:0.1:30:log --grid alpha=0:0.1:30 --error
    --out errors.nc --plot errors.png
    """
    import multiscale
    from multiscale.cli.designs import design_from
    from multiscale.formats.results import check_figure_suffix

    chosen = common.load_model(model, settings, time, full=reduced or error)
    if table and out.resolve() == table.resolve():
        raise InputError(f"--out {out} would replace the table. Choose another name.")
    if plot:
        check_figure_suffix(plot)
    if plot and out.suffix.lower() != ".nc":
        raise InputError("--plot draws from a netCDF file. Give an --out that ends in .nc.")
    if show and show not in (*chosen.outputs, "steps", *["error"] * error):
        raise InputError(f"--show {show}: choose from {', '.join(chosen.outputs)}.")
    design = design_from(chosen, table, grid or [], sample or [], runs, seed)
    with common.progress_bar() as progress:
        result = multiscale.sweep(
            chosen,
            design,
            common.even_times(chosen, points),
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            kind="error" if error else "reduced" if reduced else "full",
            order=order,
            totals=totals,
            driver=driver,
            device=device,
            workers=workers,
            chunk=chunk,
            client=scheduler,
            out=out,
            progress=progress,
        )
    with result:
        _conclude(result, out, plot, show, as_json)


def _conclude(result: Any, out: Path, plot: Path | None, show: str | None, as_json: bool) -> None:
    """Say how the runs have ended, and draw them. The status is 1 if none is ok."""
    from multiscale.formats.results import to_json

    counts = result["status"].to_series().value_counts().to_dict()
    made_by = result.attrs
    if as_json:
        summary = {name: made_by[name] for name in _RECORDED}
        summary |= {"runs": result.sizes["run"], "statuses": counts, "out": str(out)}
        common.show(to_json(summary))
    else:
        listed = ", ".join(f"{number:,} {status}" for status, number in counts.items())
        common.show(f"Runs: {listed}. Driver: {made_by['driver']} on {made_by['device']}.")

    print(f"Wrote {out}", file=sys.stderr)
    if plot:
        from multiscale.formats.results import save_result
        from multiscale.report.drawing import figure
        from multiscale.report.sweeps import plot_sweep

        drawn = figure(4.4)
        plot_sweep(result, show, drawn.add_subplot())
        save_result(drawn, plot)
        print(f"Wrote {plot}", file=sys.stderr)
    if "ok" not in counts:
        raise typer.Exit(1)
