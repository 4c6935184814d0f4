import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli.common import ModelName, Order, Settings, Time, load_model
from multiscale.errors import InputError, ReductionError, ReductionWarning


def simulate(
    model: ModelName,
    reduced: Annotated[bool, typer.Option("--reduced", help="Solve the reduced model.")] = False,
    order: Order = 0,
    points: Annotated[int, typer.Option(metavar="N", min=2, help="Equally spaced times.")] = 201,
    rtol: Annotated[float, typer.Option(metavar="R", help="Relative tolerance.")] = 1e-6,
    atol: Annotated[float, typer.Option(metavar="A", help="Absolute tolerance.")] = 1e-9,
    solver: Annotated[
        str, typer.Option(metavar="NAME", help="Or one of diffrax's, such as Tsit5 or Kvaerno5.")
    ] = "Rodas5P",
    max_steps: Annotated[int, typer.Option(metavar="N", help="The limit on steps.")] = 1_000_000,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .nc file. Else CSV is printed.")
    ] = None,
    settings: Settings = None,
    time: Time = None,
) -> None:
    """Solve a model, or its reduction.

    Example: multiscale simulate hiv7 --set eps=0.01 --out paths.csv
    """
    import numpy as np

    import multiscale
    from multiscale.formats import results
    from multiscale.solvers.simulate import check_points

    if order and not reduced:
        raise InputError("--order applies to the reduced model. Add --reduced.")
    if out:
        results.check_suffix(out)
    chosen = load_model(model, settings, time)
    check_points(chosen, points)
    times = np.linspace(0, chosen._horizon(), points)
    if reduced:
        with warnings.catch_warnings(action="ignore", category=ReductionWarning):
            chosen = multiscale.reduce(chosen, order)
        if chosen.valid_until is not None:
            raise ReductionError(f"{chosen._validity.sentence()} Give a --time before then.")
    result = multiscale.simulate(
        chosen, times, rtol=rtol, atol=atol, solver=solver, max_steps=max_steps
    )
    if out:
        results.write_result(result, out)
        print(f"Wrote {out}", file=sys.stderr)
    else:
        results.to_frame(result).to_csv(sys.stdout, index=False, lineterminator="\n")
