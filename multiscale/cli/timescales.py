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
    from multiscale.formats.files import write_files
    from multiscale.formats.results import image, to_json
    from multiscale.report.drawing import figure

    found = multiscale.timescales(common.load_model(model, settings, time, full=True))
    common.show(to_json(found.to_dict()) if as_json else found)
    if out:
        found.plot((drawn := figure(4.4)).add_subplot())
        numbers = to_json(found.to_dict()) + "\n"
        write_files({out / "timescales.json": numbers, out / "timescales.png": image(drawn)})
        print(f"Wrote {out / 'timescales.png'}", file=sys.stderr)
