"""`multiscale timescales`."""

from pathlib import Path
from typing import Annotated

from multiscale.cli import common

# In inches, with room for the legend.
_FIGURE_HEIGHT = 4.4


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

    chosen = common.load_model(model, settings, time, full=True)
    result = multiscale.timescales(chosen)
    common.show(to_json(result.to_dict()) if as_json else result)
    if not out:
        return

    drawing = figure(_FIGURE_HEIGHT)
    result.plot(drawing.add_subplot())
    write_files(
        {
            out / "timescales.json": to_json(result.to_dict()) + "\n",
            out / "timescales.png": image(drawing),
        }
    )
    common.show_written(out / "timescales.png")
