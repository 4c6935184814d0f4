from importlib import import_module
from typing import Annotated

import typer

from multiscale import InputError
from tamanrasset.cli.common import AsJson, Plot, show

TOPICS = ("compartments", "boarding-school", "aids", "massachusetts", "bernoulli", "scenarios")


def classic(
    topic: Annotated[str, typer.Argument(help=f"One of: {', '.join(TOPICS)}.")],
    as_json: AsJson = False,
    plot: Plot = None,
) -> None:
    """Reproduce a table and a figure of the sources.

    Example: tamanrasset classic bernoulli --plot smallpox.png
    """
    if topic not in TOPICS:
        raise InputError(f"There is no topic '{topic}'. Choose from: {', '.join(TOPICS)}.")
    show(import_module(f"tamanrasset.classic.{topic.replace('-', '_')}").exhibit(), as_json, plot)
