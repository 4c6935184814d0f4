"""What the commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import multiscale

if TYPE_CHECKING:
    from tamanrasset.exhibit import Exhibit

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it: .png, .svg or .pdf.")]
Susceptibles = Annotated[int, typer.Option(metavar="N", help="At the start.")]
Infectives = Annotated[int, typer.Option(metavar="M", help="At the start.")]
OwnSurvey = Annotated[
    Path | None, typer.Option("--survey", metavar="FILE", help="Your counts, as in the template.")
]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show(exhibit: "Exhibit", as_json: bool, plot: Path | None) -> None:
    if plot:
        multiscale.save_result(exhibit.draw(), plot)
        say(f"Wrote {plot}")
    print(exhibit.to_json() if as_json else exhibit)
