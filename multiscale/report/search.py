"""What the search for a reduction found, as text, as figures and as a page."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from multiscale import __version__
from multiscale.formats.model_writer import to_toml
from multiscale.formats.results import to_json
from multiscale.report.drawing import figure, grid_shape, label, legend_above
from multiscale.report.page import Section, write_page
from multiscale.report.text import columns, wrapped
from multiscale.scaling.auto import Proposal
from multiscale.scaling.search.moves import REACTION
from multiscale.scaling.search.steps import Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The figure of paths has the outputs with the largest errors, so many at most, in so many columns.
_PANELS = 9
_COLUMNS = 3
# A step's names are cut to so many characters.
_WIDEST = 56


def _subject(step: Step) -> str:
    text = " through ".join(step.names) if step.kind == REACTION else ", ".join(step.names)
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST - 3]}..."


def _step_rows(found: Proposal) -> list[list[str]]:
    rows = [[s.kind, _subject(s), str(s.states), f"{s.error:.2g}"] for s in found.steps]
    return [["step", "of", "states left", "error"], *rows]


def _reach(found: Proposal) -> list[str]:
    return [
        f"With every parameter and start changed by up to a factor {reach.factor:g}, the error "
        f"stays within {found.tolerance:g} in {reach.within} of {reach.runs} runs."
        for reach in found.reach
    ]


def search_text(found: Proposal) -> str:
    return "\n".join([columns(_step_rows(found)), *map(wrapped, [str(found), *_reach(found)])])


def _errors_figure(found: Proposal) -> Figure:
    from matplotlib.ticker import MaxNLocator

    drawn = figure(3.4)
    ax = drawn.add_subplot()
    states = [found.states_before, *(step.states for step in found.steps)]
    ax.plot(states, [0, *(step.error for step in found.steps)], color="0.7")
    for kind in dict.fromkeys(step.kind for step in found.steps):
        points = [(step.states, step.error) for step in found.steps if step.kind == kind]
        ax.plot(*np.transpose(points), "o", label=kind)
    ax.axhline(found.tolerance, color="k", linestyle=":", label="tolerance")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.invert_xaxis()
    ax.set(xlabel="differential states left", ylabel="relative error")
    drawn.legend(loc="outside right upper", frameon=False)
    return drawn


def _paths_figure(found: Proposal) -> Figure:
    assert found.paths is not None
    names = sorted(found.errors, key=found.errors.__getitem__, reverse=True)[:_PANELS]
    down, across = grid_shape(len(names), _COLUMNS)
    drawn = figure(0.8 + 2 * down, max(5.0, 2.8 * across))
    for number, name in enumerate(names, 1):
        ax = drawn.add_subplot(down, across, number)
        full, reduced = found.paths[name].values
        ax.plot(found.paths["t"], full, "C0", linewidth=2.5, alpha=0.5, label="full")
        ax.plot(found.paths["t"], reduced, "C3--", linewidth=1.2, label="reduced")
        ax.axvspan(found.reduced.begin, found.interval[0], color="0.92", label="not measured")
        ax.set_title(f"{label(name)}: {found.errors[name]:.2g}", fontsize="medium")
        ax.set_xlabel("t")
    legend_above(drawn, ax)
    return drawn


def search_sections(found: Proposal) -> list[Section]:
    note = "The last error is measured on the reduced model. The others are the search's estimates."
    errors = {"The error against the states that are left": _errors_figure(found)}
    paths = {"The outputs with the largest relative errors": _paths_figure(found)}
    return [
        Section("Steps", [note], table=_step_rows(found), figures=errors),
        Section("Full and reduced paths", [str(found), *_reach(found)], figures=paths),
        Section("The model that was found", equations=found.reduced),
    ]


def search_files(found: Proposal) -> dict[str, str]:
    return {"search.json": to_json(found.to_dict()) + "\n", "found.toml": to_toml(found.reduced)}


def write_search_report(found: Proposal, folder: Path) -> None:
    left = len(found.reduced.derivatives)
    write_page(
        folder,
        search_sections(found),
        search_files(found),
        title=f"Reduction of {found.reduced.full.name}",
        verdict="holds",
        verdict_after=0,
        headline=f"{found.states_before} states are reduced to {left}, within {found.tolerance:g}.",
        summary=_reach(found),
        preface="",
        footer=f"Made by multiscale {__version__}.",
    )
