"""The figures of the study."""

import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tamanrasset.exhibit import COLOURS
from tamanrasset.thesis import Regime

_LINES: dict[str, Literal["-", "--"]] = {"full": "-", "reduced": "--"}
_OTHERS: dict[str, Any] = {"color": "0.75", "zorder": 1}
_REDUCTIONS = {"full": ("#1b1b1b", "-"), "derived": ("#d55e00", "--"), "linear": ("#0072b2", "-.")}


def _text(name: str) -> str:
    """Never a formula, and never dropped from a legend, as a label that starts with _ is."""
    lines = textwrap.fill(name, 22, max_lines=2, placeholder="…")
    return " " * lines.startswith("_") + lines.replace("$", r"\$")


def by_class(totals: xr.Dataset) -> Figure:
    """S and I on the dimensions `solution`, `t` and `category`."""
    figure, classes = Figure(figsize=(9, 3.8), layout="constrained"), totals["category"].values
    # Only as many are named as have a colour of their own: the largest at the start.
    largest = np.argsort(-totals["S"].sel(solution="full").isel(t=0).values, kind="stable")
    colours = dict(zip(classes[np.sort(largest[: len(COLOURS)])], COLOURS, strict=False))
    for ax, state, title in zip(
        figure.subplots(1, 2), "SI", ("Susceptible", "Infected"), strict=True
    ):
        for name in classes:
            for kind, line in _LINES.items():
                path = totals[state].sel(category=name, solution=kind)
                look = {"color": colours[name]} if name in colours else _OTHERS
                ax.plot(totals["t"], path, line, linewidth=1.4, **look)
        ax.set(title=title, xlabel="years", ylabel="people")
    handles = [Line2D([], [], color=colour, label=_text(name)) for name, colour in colours.items()]
    if others := len(classes) - len(colours):
        handles.append(Line2D([], [], label=f"{others} more", **_OTHERS))
    handles += [Line2D([], [], color="0.4", linestyle=s, label=kind) for kind, s in _LINES.items()]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure


def linear_against_derived(regimes: Sequence[Regime]) -> Figure:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    top, bottom = figure.subplots(2, len(regimes), sharey="row")
    for regime, paths, errors in zip(regimes, top, bottom, strict=True):
        for kind, (colour, line) in _REDUCTIONS.items():
            paths.plot(regime.times, regime.paths[kind], line, color=colour, label=kind)
            if kind in regime.errors:
                errors.plot(regime.eps, regime.errors[kind], line, marker="o", color=colour)
        paths.set(title=f"{regime.name}, at ε = {regime.eps[0]:g}", xlabel="years")
        errors.set(xscale="log", yscale="log", xlabel="ε")
        errors.grid(alpha=0.25)
    top[0].set_ylabel("susceptible people")
    bottom[0].set_ylabel("largest error, people")
    figure.legend(
        *top[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
