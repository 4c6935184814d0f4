import sys
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli.common import AsJson, ModelName, Order, Settings, Time, load_model, progress
from multiscale.errors import InputError


def reduce(
    model: ModelName,
    order: Order = 0,
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations as LaTeX.")] = False,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the reduced model as .toml.")
    ] = None,
    settings: Settings = None,
    time: Time = None,
) -> None:
    """Derive the reduced model and its start.

    Example: multiscale reduce michaelis_menten --order 1 --out reduced.toml
    """
    import multiscale
    from multiscale.formats.model_file import check_suffix
    from multiscale.formats.results import to_json
    from multiscale.report.reduction import reduction_document, reduction_text

    if out:
        check_suffix(out)
        if out.resolve() == Path(model).resolve():
            raise InputError(f"--out {out} would replace the full model. Choose another name.")
    full = load_model(model, settings, time)
    with progress() as say:
        say("Following the layer and deriving the reduced model")
        reduced = multiscale.reduce(full, order)
    if out:
        multiscale.save(reduced, out)
        print(f"Wrote {out}", file=sys.stderr)
    if as_json:
        print(to_json(reduction_document(reduced)))
    else:
        print(reduced.latex() if latex else reduction_text(reduced))
