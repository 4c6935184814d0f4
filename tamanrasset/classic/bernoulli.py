"""Daniel Bernoulli's analysis of smallpox (1760), on Halley's life table for Breslau (1693)."""

from __future__ import annotations

from functools import partial
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import multiscale
from tamanrasset.exhibit import Exhibit, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def life_table() -> pd.DataFrame:
    """His columns. A yearly figure is for the year that ends at the age, by the trapezium rule."""
    with files(__package__).joinpath("halley.csv").open() as file:
        age, alive = pd.read_csv(file).to_numpy(float).T
    p, q = (multiscale.load("bernoulli").parameters[name] for name in "pq")
    never = alive / ((1 - p) * np.exp(q * age) + p)
    caught = np.append(np.nan, q * (never[1:] + never[:-1]) / 2)
    return pd.DataFrame(
        {
            "age": age,
            "alive": alive,
            "never infected": never,
            "immune": alive - never,
            "infections": caught,
            "smallpox deaths": p * caught,
            "their sum": np.nancumsum(p * caught),
            "other deaths": -np.diff(alive, prepend=np.nan) - p * caught,
            "without smallpox": alive / (1 - p + p * np.exp(-q * age)),
        }
    )


def exhibit() -> Exhibit:
    table = life_table()
    lives = [table[c].sum() / table[c][0] - 0.5 for c in ("alive", "without smallpox")]
    summary = {
        "life expectancy": lives[0],
        "life expectancy without smallpox": lives[1],
        "risk of inoculation that cancels the gain": 1 - lives[0] / lives[1],
        "smallpox deaths": table["their sum"].iloc[-1],
    }
    tables = {
        "By age": table.round(1),
        "For the cohort": pd.DataFrame(summary.items(), columns=["quantity", "value"]),
    }
    note = (
        "Bernoulli's life expectancies are 26.57 and 29.65 years, from which the risk is 10.4 %. "
        "He counts 101 smallpox deaths in all. "
        "Transcriptions of Halley's table differ by one or two people at a few ages."
    )
    return Exhibit(tables, [note], partial(_figure, table))


def _figure(table: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1, 1)
    for column in ("alive", "without smallpox", "never infected"):
        ax.plot(table["age"], table[column], label=column)
    ax.set(xlabel="age", ylabel="of 1,300 born")
    ax.legend(frameon=False)
    return figure
