import sys
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli import common


def orbit(
    model: common.ModelName,
    fast: common.Fast = None,
    as_json: common.AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write report.html, figures and numbers.")
    ] = None,
    points: common.Points = 201,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Go on past folds and thresholds: join slow arcs by fast jumps.

    Exits with 3 unless the verdict is "holds".

    Example: multiscale orbit van_der_pol --time 5 --out report
    """
    import multiscale
    from multiscale.formats.files import make_folder
    from multiscale.formats.results import to_json

    full = common.load_model(model, settings, time, full=True)
    if fast:
        full = multiscale.with_fast(full, fast)
    times = common.even_times(full, points)
    if out:
        make_folder(out)
    with common.progress() as say:
        result = multiscale.orbit(full, times, progress=say)
    common.show(to_json(result.to_dict()) if as_json else result)
    if out:
        result.write_report(out)
        print(f"Wrote {out / 'report.html'}", file=sys.stderr)
    raise typer.Exit(0 if result.verdict == "holds" else 3)
