"""docs/gallery.md: each model in `gallery_models`, with its reduction, verdict and figure."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import multiscale
from experiments import manual

MODELS = Path(__file__).parent / "gallery_models"
POINTS = 1201
# These are shown with the totals that the layer conserves as their states.
IN_TOTALS = "switch", "predator", "drug"


def total(result: xr.Dataset, name: str) -> xr.DataArray:
    return result[name].sum("cell") if "cell" in result[name].dims else result[name]


def drawn(model: multiscale.Model, reduced: multiscale.Model) -> Figure:
    times = np.linspace(0, model.time or 1, POINTS)
    full, limit = (multiscale.simulate(m, times) for m in (model, reduced))
    figure = Figure(figsize=(6, 2.6), layout="constrained")
    ax = figure.add_subplot()
    for number, name in enumerate(model.outputs):
        label = f"sum({name})" if "cell" in full[name].dims else name
        ax.plot(times, total(full, name), f"C{number}", linewidth=2.5, alpha=0.45, label=label)
        ax.plot(times, total(limit, name), f"C{number}--", linewidth=1.2)
    ax.set_xlabel("t")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def section(path: Path) -> str:
    model, name = multiscale.load(path), path.stem.partition("_")[2]
    result = multiscale.verify(model)
    if result.verdict != "holds":
        raise AssertionError(f"{path.name}: {result.reason}")
    reduced = multiscale.reduce(model, states="totals" if name in IN_TOTALS else "auto")
    manual.figure(f"gallery/{name}", drawn(model, reduced))
    # The name and the description, which come first, are shown as text.
    source = "\n".join(path.read_text("utf-8").splitlines()[2:])
    outer = result.bounds["outer"]
    assert outer is not None
    parts = [
        f"## {model.name}",
        model.description,
        f"```toml\n{source}\n```",
        "With `--states totals`:" if name in IN_TOTALS else "Reduced:",
        f"```text\n{reduced}\n```",
        f"![{model.name}: the full and the reduced paths](figures/gallery/{name}.png)",
        f"The reduction holds, and its error falls like eps^{outer.order:.2f}.",
    ]
    return "\n\n".join(parts)


def main() -> None:
    sections = map(section, sorted(MODELS.glob("*.toml")))
    manual.fill("gallery", "\n\n".join(["", *sections, ""]))
