"""`multiscale simulate`."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from multiscale.cli import common
from multiscale.errors import InputError, ReductionError, ReductionWarning

if TYPE_CHECKING:
    import xarray as xr

    from multiscale import Model, ReducedModel

# The defaults, by which an option that was given is told from one that was not.
_RTOL = 1e-6
_SOLVER = "Rodas5P"
_RUNS = 1000

# The attributes of a solution that say how it was solved. A solution need not have them all.
_SETTINGS = ("rtol", "atol", "atol_unit", "refined_rtol", "solver", "driver", "max_steps")


def simulate(
    model: common.ModelName,
    reduced: common.Reduced = False,
    composite: Annotated[
        bool, typer.Option("--composite", help="The reduced solution with the layer added back.")
    ] = False,
    order: common.Order = 0,
    points: common.Points = 201,
    rtol: common.Rtol = _RTOL,
    atol: common.Atol = None,
    solver: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Rodas5P, or one of diffrax's, such as Tsit5 or Kvaerno5."
        ),
    ] = _SOLVER,
    max_steps: common.MaxSteps = 1_000_000,
    driver: Annotated[
        str, common.option("NAME", "What runs the steps: direct, kernel, xla or diffrax.")
    ] = "auto",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .nc file. Else CSV is printed.")
    ] = None,
    species: Annotated[
        str | None,
        common.option("amount|concentration", "How the species of an SBML file are shown."),
    ] = None,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Take flows as random events.")
    ] = False,
    runs: Annotated[int, common.option("N", "The number of stochastic runs.")] = _RUNS,
    seed: Annotated[int, common.option("S", "The seed of the stochastic runs.")] = 0,
    method: Annotated[str, common.option("exact|tau", "Gillespie's method, or leaps.")] = "exact",
    draw_start: Annotated[
        bool, typer.Option("--draw-start", help="Round a fractional start at random.")
    ] = False,
    as_json: common.AsJson = False,
    plot: Annotated[Path | None, common.option("FILE", "Draw the paths: .png, .svg, .pdf.")] = None,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Solve a model or its reduction.

    With --stochastic, its flows are taken as random events.

    Example: multiscale simulate hiv7 --set eps=0.01 --out paths.csv
    """
    import multiscale
    from multiscale.formats import results

    reduced = reduced or composite
    has_solver_options = (rtol, atol, solver, driver) != (_RTOL, None, _SOLVER, "auto")
    has_random_options = draw_start or (runs, seed, method) != (_RUNS, 0, "exact")

    if composite and has_solver_options:
        raise InputError("--composite sets its own solver and tolerances. Leave those options out.")
    if order and not reduced:
        raise InputError("--order applies to the reduced model. Add --reduced.")
    if stochastic and reduced:
        raise InputError("A reduced model has no flows. Leave out --reduced or --stochastic.")
    if has_random_options and not stochastic:
        raise InputError("--runs, --seed, --method and --draw-start need --stochastic.")
    if stochastic and driver != "auto":
        raise InputError("Random events have a driver of their own. Leave out --driver.")
    if plot:
        results.check_figure_suffix(plot)
    if out:
        results.check_suffix(out)

    chosen = common.load_model(model, settings, time, species, full=reduced)
    times = common.even_times(chosen, points)
    if stochastic:
        from multiscale.cli.stochastic import run

        options = {"runs": runs, "seed": seed, "method": method, "draw_start": draw_start}
        run(chosen, times, as_json, out, plot, max_steps=max_steps, **options)
        return

    if composite:
        paths = _reduced(chosen, order, composite).composite(times)
    else:
        solved = _reduced(chosen, order, composite) if reduced else chosen
        paths = multiscale.simulate(
            solved, times, rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, driver=driver
        )

    if out:
        results.save_result(paths, out)
        common.show_written(out)
    if as_json:
        kind = "composite" if composite else "reduced" if reduced else "full"
        document = _document(chosen, paths, kind, order if reduced else None)
        common.show(results.to_json(document))
    elif not (out or plot):
        results.to_frame(paths).to_csv(sys.stdout, index=False, lineterminator="\n")
    if plot:
        _draw(paths, plot)


def _document(model: "Model", paths: "xr.Dataset", kind: str, order: int | None) -> dict[str, Any]:
    """The JSON of a solution. `model` is the one that the user gave, before any reduction.

    An output has the shape (times,), or (times, cells) if it has a value in each cell.
    """
    from multiscale.formats.provenance import record

    cells = None
    if model.strata:
        cells = {axis: paths[axis].values for axis in model.strata.axes}
    settings = {name: paths.attrs[name] for name in _SETTINGS if name in paths.attrs}

    return record(model, **settings) | {
        "kind": kind,
        "order": order,
        "warning": paths.attrs.get("warning"),
        "t": paths["t"].values,
        "cells": cells,
        "outputs": {name: values.values for name, values in paths.items()},
    }


def _draw(paths: "xr.Dataset", path: Path) -> None:
    import multiscale
    from multiscale.report.drawing import figure

    drawing = figure()
    multiscale.plot_paths(paths, ax=drawing.add_subplot())
    multiscale.save_result(drawing, path)
    common.show_written(path)


def _reduced(model: "Model", order: int, composite: bool) -> "ReducedModel":
    """A loss of attraction is an error here. The composite solution has no negative start."""
    from multiscale.reduction import negative_start
    from multiscale.reduction.reduce import derive, findings_of

    reduced = derive(model, order)
    if reduced.valid_until is not None:
        raise ReductionError(
            f"{findings_of(reduced).validity.sentence()} Give a --time before then."
        )
    if findings_of(reduced).validity.undecided:
        warnings.warn(findings_of(reduced).validity.sentence(), ReductionWarning, stacklevel=1)
    if not composite and (negative := findings_of(reduced).negative_start):
        warnings.warn(negative_start.sentence(negative, order), ReductionWarning, stacklevel=1)
    return reduced
