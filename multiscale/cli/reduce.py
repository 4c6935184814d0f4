import sys
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli import common
from multiscale.cli.common import AsJson, ModelName, Order, Settings, Time, load_model, progress
from multiscale.errors import InputError


def reduce(
    model: ModelName,
    order: Order = 0,
    fast: common.Fast = None,
    auto: common.Auto = False,
    tolerance: Annotated[float | None, common.option("E", "Relative, for --auto: 0.01.")] = None,
    states: Annotated[
        str, common.option("auto|own|totals", "The model's own states, or the slow totals.")
    ] = "auto",
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations as LaTeX.")] = False,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the reduced model as .toml or .xml.")
    ] = None,
    settings: Settings = None,
    time: Time = None,
) -> None:
    """Derive the reduced model and its start.

    Example: multiscale reduce michaelis_menten --order 1 --out reduced.toml
    """
    import multiscale
    from multiscale.formats.results import to_json
    from multiscale.report.reduction import reduction_document, reduction_text
    from multiscale.report.text import wrapped
    from multiscale.storage import check_suffix

    if out:
        check_suffix(out)
        if out.resolve() == Path(model).resolve():
            raise InputError(f"--out {out} would replace the full model. Choose another name.")
    if tolerance is not None and not auto:
        raise InputError("--tolerance is for --auto. Add that, or use multiscale verify.")
    if order and auto:
        raise InputError("--auto works at order 0. Give what it finds to --fast, with --order.")
    if auto and states != "auto":
        raise InputError("--auto chooses its states. Give what it finds to --fast, with --states.")
    full, found = common.scaled(load_model(model, settings, time, full=True), fast, auto, tolerance)
    with progress() as say:
        say("Following the layer and deriving the reduced model")
        reduced = found.reduced if found else multiscale.reduce(full, order, states=states)
    if out:
        multiscale.save(reduced, out)
        print(f"Wrote {out}", file=sys.stderr)
    if as_json:
        measured = (
            {"auto": {n: getattr(found, n) for n in ("fast", "error", "interval")}} if found else {}
        )
        print(to_json(reduction_document(reduced) | measured))
        return
    print(reduced.latex() if latex else reduction_text(reduced))
    if found:
        print(wrapped(str(found)), file=sys.stderr if latex else sys.stdout)
