import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli import common
from multiscale.errors import InputError, ReductionError, ReductionWarning


def simulate(
    model: common.ModelName,
    reduced: common.Reduced = False,
    order: common.Order = 0,
    points: common.Points = 201,
    rtol: common.Rtol = 1e-6,
    atol: common.Atol = 1e-9,
    solver: Annotated[
        str, typer.Option(metavar="NAME", help="Or one of diffrax's, such as Tsit5 or Kvaerno5.")
    ] = "Rodas5P",
    max_steps: common.MaxSteps = 1_000_000,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .nc file. Else CSV is printed.")
    ] = None,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Solve a model, or its reduction.

    Example: multiscale simulate hiv7 --set eps=0.01 --out paths.csv
    """
    import multiscale
    from multiscale.formats import results

    if order and not reduced:
        raise InputError("--order applies to the reduced model. Add --reduced.")
    if out:
        results.check_suffix(out)
    chosen = common.load_model(model, settings, time)
    times = common.even_times(chosen, points)
    if reduced:
        with warnings.catch_warnings(action="ignore", category=ReductionWarning):
            chosen = multiscale.reduce(chosen, order)
        if chosen.valid_until is not None:
            raise ReductionError(f"{chosen._validity.sentence()} Give a --time before then.")
    result = multiscale.simulate(
        chosen, times, rtol=rtol, atol=atol, solver=solver, max_steps=max_steps
    )
    if out:
        results.write_result(result.assign_attrs(results.provenance(chosen)), out)
        print(f"Wrote {out}", file=sys.stderr)
    else:
        results.to_frame(result).to_csv(sys.stdout, index=False, lineterminator="\n")
