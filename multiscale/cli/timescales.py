import sys
from pathlib import Path
from typing import Annotated

from multiscale.cli import common


def timescales(
    model: common.ModelName,
    as_json: common.AsJson = False,
    out: Annotated[Path | None, common.option("DIR", "Write the plot and the numbers.")] = None,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Find what is fast in a model, which needs no eps.

    Example: multiscale timescales robertson --out scales
    """
    import multiscale
    from multiscale.formats.files import write_text
    from multiscale.formats.results import to_json
    from multiscale.report.figures import figure, save_figure

    found = multiscale.timescales(common.load_model(model, settings, time, full=True))
    print(to_json(found.to_dict()) if as_json else found, flush=True)
    if out:
        write_text(out / "timescales.json", to_json(found.to_dict()) + "\n")
        found.plot((drawn := figure(4.4)).add_subplot())
        save_figure(drawn, out / "timescales.png")
        print(f"Wrote {out / 'timescales.png'}", file=sys.stderr)
