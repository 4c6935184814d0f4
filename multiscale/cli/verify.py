import sys
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli import common


def verify(
    model: common.ModelName,
    order: common.Order = 0,
    eps: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="The ladder. Else it is chosen for you.")
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="E", help="Find the largest eps and lowest order within E."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="FILE", help="Judge this reduced model of your own.")
    ] = None,
    prove: Annotated[
        bool, typer.Option("--prove", help="Also prove the bound, in ball arithmetic.")
    ] = False,
    fast: common.Fast = None,
    auto: common.Auto = False,
    keep: common.Keep = None,
    as_json: common.AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write report.html, figures and numbers.")
    ] = None,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Check the theorems' hypotheses, and measure the error as eps shrinks.

    Exits with 3 unless the verdict is "holds". Whether a proof closes does not change that.

    Example: multiscale verify van_der_pol --time 0.6 --out report
    """
    import multiscale
    from multiscale.formats.files import make_folder
    from multiscale.formats.results import to_json
    from multiscale.model.reading import read_number
    from multiscale.proof.request import check_installed
    from multiscale.report.search import search_files, search_sections, search_text

    if prove:
        check_installed()
    full, found = common.scaled(
        common.load_model(model, settings, time, full=True), fast, auto, tolerance, keep
    )
    if found:
        print(search_text(found), file=sys.stderr)
        tolerance = None
    ladder = None if eps is None else [read_number(value, "--eps") for value in eps.split(",")]
    candidate = None
    if against:
        candidate = multiscale.load(against)
        values = common.read_settings(settings)
        candidate = candidate.with_values(
            {n: values[n] for n in values if n in candidate.parameters}
        )
    if out:
        make_folder(out)
    with common.progress() as say:
        result = multiscale.verify(
            full,
            order,
            eps=ladder,
            tolerance=tolerance,
            against=candidate,
            prove=prove,
            progress=say,
        )
    searched = {"auto": found.to_dict()} if found else {}
    common.show(to_json(result.to_dict() | searched) if as_json else result)
    if out:
        lead, files = (search_sections(found), search_files(found)) if found else ([], {})
        result.write_report(out, lead=lead, attachments=files)
        print(f"Wrote {out / 'report.html'}", file=sys.stderr)
    raise typer.Exit(0 if result.verdict == "holds" else 3)
