"""The `multiscale` command. Heavy imports wait until a command runs, so that --help is quick."""

from typing import Annotated

import typer

from multiscale import __version__
from multiscale.cli import (
    equilibria,
    fit,
    models,
    orbit,
    r0,
    reduce,
    simulate,
    small_parameters,
    sweep,
    timescales,
    verify,
)
from multiscale.cli.common import run

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"multiscale {__version__}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
]


@app.callback(epilog="Example: multiscale verify michaelis_menten")
def _commands(version: Version = False) -> None:
    """Reduce slow-fast differential equations, and check that the reduction is justified."""


for command in (
    simulate.simulate,
    reduce.reduce,
    verify.verify,
    orbit.orbit,
    sweep.sweep,
    timescales.timescales,
    small_parameters.small_parameters,
    fit.fit,
    equilibria.equilibria,
    r0.r0,
    models.models,
):
    app.command()(command)


def main() -> None:
    run(app)
