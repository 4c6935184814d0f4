import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from multiscale.cli import common
from multiscale.errors import InputError, ReductionError, ReductionWarning

if TYPE_CHECKING:
    from multiscale import Model, ReducedModel


def simulate(
    model: common.ModelName,
    reduced: common.Reduced = False,
    composite: Annotated[
        bool, typer.Option("--composite", help="The reduced solution with the layer added back.")
    ] = False,
    order: common.Order = 0,
    points: common.Points = 201,
    rtol: common.Rtol = 1e-6,
    atol: common.Atol = None,
    solver: Annotated[
        str, typer.Option(metavar="NAME", help="Or one of diffrax's, such as Tsit5 or Kvaerno5.")
    ] = "Rodas5P",
    max_steps: common.MaxSteps = 1_000_000,
    driver: Annotated[
        str, common.option("NAME", "What runs the steps: direct, kernel, xla or diffrax.")
    ] = "auto",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .nc file. Else CSV is printed.")
    ] = None,
    species: Annotated[str | None, common.option("amount|concentration", "For SBML.")] = None,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Take flows as random events.")
    ] = False,
    runs: Annotated[int, common.option("N", "Stochastic runs.")] = 1000,
    seed: Annotated[int, common.option("S", "Their seed.")] = 0,
    method: Annotated[str, common.option("exact|tau", "Gillespie's method, or leaps.")] = "exact",
    draw_start: Annotated[
        bool, typer.Option("--draw-start", help="Round a fractional start at random.")
    ] = False,
    as_json: common.AsJson = False,
    plot: Annotated[Path | None, common.option("FILE", "Draw the paths: .png, .svg, .pdf.")] = None,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Solve a model or its reduction, or simulate its flows as random events.

    Example: multiscale simulate hiv7 --set eps=0.01 --out paths.csv
    """
    import multiscale
    from multiscale.formats import results

    if composite and (rtol, atol, solver, driver) != (1e-6, None, "Rodas5P", "auto"):
        raise InputError("--composite sets its own solver and tolerances. Leave those options out.")
    reduced = reduced or composite
    if order and not reduced:
        raise InputError("--order applies to the reduced model. Add --reduced.")
    if stochastic and reduced:
        raise InputError("A reduced model has no flows. Leave out --reduced or --stochastic.")
    if not stochastic and (as_json or draw_start or (runs, seed, method) != (1000, 0, "exact")):
        raise InputError("--runs, --seed, --method, --draw-start and --json need --stochastic.")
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
        result = _reduced(chosen, order, composite).composite(times)
    else:
        chosen = _reduced(chosen, order, composite) if reduced else chosen
        result = multiscale.simulate(
            chosen, times, rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, driver=driver
        )
    if out:
        results.save_result(result, out)
        print(f"Wrote {out}", file=sys.stderr)
    elif not plot:
        results.to_frame(result).to_csv(sys.stdout, index=False, lineterminator="\n")
    if plot:
        from multiscale.report.drawing import figure

        multiscale.plot_paths(result, ax=(drawn := figure()).add_subplot())
        results.save_result(drawn, plot)
        print(f"Wrote {plot}", file=sys.stderr)


def _reduced(model: "Model", order: int, composite: bool) -> "ReducedModel":
    """A loss of attraction is an error here. The composite solution has no negative start."""
    from multiscale.reduction import negative_start
    from multiscale.reduction.reduce import derive

    reduced = derive(model, order)
    if reduced.valid_until is not None:
        raise ReductionError(f"{reduced._validity.sentence()} Give a --time before then.")
    if reduced._validity.undecided:
        warnings.warn(reduced._validity.sentence(), ReductionWarning, stacklevel=1)
    if not composite and (negative := reduced._negative_start):
        warnings.warn(negative_start.sentence(negative, order), ReductionWarning, stacklevel=1)
    return reduced
