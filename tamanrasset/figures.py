"""The figures of the study."""

from collections.abc import Sequence
from itertools import cycle
from typing import Literal

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tamanrasset.exhibit import COLOURS
from tamanrasset.thesis import Regime

_LINES: dict[str, Literal["-", "--"]] = {"full": "-", "reduced": "--"}
_REDUCTIONS = {"full": ("#1b1b1b", "-"), "derived": ("#d55e00", "--"), "linear": ("#0072b2", "-.")}


def by_class(totals: xr.Dataset) -> Figure:
    """S and I on the dimensions `solution`, `t` and `category`."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    classes = totals["category"].values.tolist()
    colours = dict(zip(classes, cycle(COLOURS)))
    for ax, state, title in zip(
        figure.subplots(1, 2), "SI", ("Susceptible", "Infected"), strict=True
    ):
        for name in classes:
            for kind, line in _LINES.items():
                path = totals[state].sel(category=name, solution=kind)
                ax.plot(totals["t"], path, line, color=colours[name], linewidth=1.4)
        ax.set(title=title, xlabel="years", ylabel="people")
    handles = [
        Line2D([], [], color=colour, label=name.replace("$", r"\$"))
        for name, colour in colours.items()
    ]
    handles += [Line2D([], [], color="0.4", linestyle=s, label=kind) for kind, s in _LINES.items()]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure


def linear_against_derived(regimes: Sequence[Regime]) -> Figure:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    top, bottom = figure.subplots(2, len(regimes), sharey="row")
    for regime, paths, errors in zip(regimes, top, bottom, strict=True):
        for kind, (colour, line) in _REDUCTIONS.items():
            paths.plot(regime.paths[kind]["t"], regime.paths[kind], line, color=colour, label=kind)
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
