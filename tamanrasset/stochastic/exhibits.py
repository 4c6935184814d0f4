"""The distributions of an epidemic's size and length, as tables and bars."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tamanrasset.exhibit import Exhibit, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEANINGS = {"final_size": "susceptibles ever infected", "duration": "generations"}
_MAX_ROWS = 25


def _table(meaning: str, chances: np.ndarray) -> pd.DataFrame:
    """A long distribution is shown in ranges."""
    chances = chances[: np.flatnonzero(chances > 1e-15)[-1] + 1]
    width = -(-len(chances) // _MAX_ROWS)
    firsts = np.arange(0, len(chances), width)
    lasts = np.minimum(firsts + width, len(chances)) - 1
    names = [f"{a}" if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True)]
    return pd.DataFrame({meaning: names, "probability": np.add.reduceat(chances, firsts)})


def exhibit(distributions: Mapping[str, np.ndarray], document: Mapping[str, Any]) -> Exhibit:
    tables, document = {}, dict(document)
    for name, chances in distributions.items():
        mean = float(chances @ np.arange(len(chances)))
        document |= {name: chances.tolist(), f"mean_{name}": mean}
        title = f"{name.replace('_', ' ').capitalize()}, with the mean {mean:.6g}"
        tables[title] = _table(_MEANINGS[name], chances)
    return Exhibit(tables, [], partial(_figure, distributions), document)


def _figure(distributions: Mapping[str, np.ndarray]) -> Figure:
    figure, axes = panels(1, len(distributions))
    for ax, (name, chances) in zip(axes, distributions.items(), strict=True):
        shown = chances[: np.flatnonzero(chances > 1e-9)[-1] + 1]
        ax.stairs(shown, np.arange(len(shown) + 1) - 0.5, fill=True, color="#0072b2")
        ax.set(xlabel=_MEANINGS[name], ylabel="probability")
        ax.locator_params("x", integer=True)
        if len(shown) > 60:
            ax.set(yscale="log", ylim=(1e-6, 1))
    return figure
