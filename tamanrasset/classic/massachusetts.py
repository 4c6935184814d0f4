"""The three Massachusetts models, and when each has the most new AIDS cases."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

import multiscale
from tamanrasset.exhibit import Exhibit, legend_above, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODELS = {"I": ("illustrative", 141), "II": ("published", 141), "III": ("illustrative", 143)}


def exhibit() -> Exhibit:
    rows, solved = [], {}
    for number, (name, (status, printed)) in enumerate(_MODELS.items(), 1):
        model = multiscale.load(f"massachusetts_{number}")
        paths = multiscale.simulate(model, np.linspace(0, 300, 30_001), rtol=1e-10)
        cases = paths["new_cases"]
        rows.append((name, status, float(cases.idxmax()), printed, float(cases.max())))
        solved[f"{name}, {status}"] = paths
    columns = ["model", "values", "month", "printed month", "cases a month"]
    note = (
        "Only model II has all its values in our source, which holds none of the case counts. The "
        "other two show the form of their equations, and cannot be checked against print."
    )
    return Exhibit(
        {"The peak of new cases": pd.DataFrame(rows, columns=columns)},
        [note],
        partial(_figure, solved),
    )


def _figure(solved: dict[str, xr.Dataset]) -> Figure:
    figure, (monthly, total) = panels(1, 2)
    for label, paths in solved.items():
        monthly.plot(paths["t"], paths["new_cases"], label=label)
        total.plot(paths["t"], paths["S"])
    monthly.set_ylabel("new AIDS cases a month")
    total.set_ylabel("AIDS cases so far")
    figure.supxlabel("months from January 1978")
    legend_above(figure, monthly)
    return figure
