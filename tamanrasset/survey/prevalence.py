"""The survey's counts, and its prevalence with exact intervals."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
from scipy.stats import binomtest

from tamanrasset import survey as surveys
from tamanrasset.exhibit import Exhibit, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _prevalence(kind: str, counts: Mapping[str, tuple[int, int]]) -> pd.DataFrame:
    rows = []
    for name, (tested, positive) in counts.items():
        interval = binomtest(positive, tested).proportion_ci(0.95, "exact")
        rows.append((name, tested, positive, *(100 * x for x in (positive / tested, *interval))))
    return pd.DataFrame(rows, columns=[kind, "tested", "positive", "percent", "lower", "upper"])


def exhibit(survey: surveys.Survey) -> Exhibit:
    tables = {"By group": _prevalence("group", survey.groups)}
    if survey.file is None:
        tables["By commune"] = _prevalence("commune", surveys.tested_and_positive("commune"))
    draw = partial(_figure, list(tables.values()))
    tested = pd.DataFrame({group: survey.counts(group, "commune") for group in survey.groups})
    if len(tested):
        tables["People tested"] = tested.fillna(0).astype(int).reset_index(names="commune")
    note = (
        "The intervals are Clopper and Pearson's, at 95 %. Positives are not shown by group and "
        "commune at once, since so small a count could describe a person."
    )
    source = survey.file or "the 2008 sentinel survey of Tamanrasset, in M. Meraihi's thesis"
    return Exhibit(tables, [f"Source: {source}. {note}"], draw)


def _figure(tables: list[pd.DataFrame]) -> Figure:
    figure, axes = panels(1, len(tables), sharex=True)
    for ax, table in zip(axes, tables, strict=True):
        ax.hlines(table.iloc[:, 0], table["lower"], table["upper"])
        ax.plot(table["percent"], table.iloc[:, 0], "o")
        ax.invert_yaxis()
    figure.supxlabel("HIV prevalence, %, with its exact 95 % interval")
    return figure
