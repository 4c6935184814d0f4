"""The `tamanrasset` command."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

import multiscale
from tamanrasset.cli import classic, final_size, household, study, survey
from tamanrasset.cli.common import say

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tamanrasset {multiscale.__version__}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
]


@app.callback(epilog="Example: tamanrasset study --out results")
def _commands(version: Version = False) -> None:
    """The HIV model of Tamanrasset, its survey, and the other epidemic models of its sources."""


for command in (
    study.study,
    survey.survey,
    classic.classic,
    household.household,
    final_size.final_size,
):
    app.command()(command)


def main() -> None:
    # Importing makes millions of objects that live to the end. The collector would walk them
    # again and again, and once more on exit.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    # Our matrices are small, and OpenBLAS's idle threads would spin on the solver's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *where, **source: f"warning: {message}\n"
    try:
        app()
    except multiscale.MultiscaleError as error:
        say(f"error: {error}")
        sys.exit(error.exit_status)
    except OSError as error:
        say(f"error: cannot write {error.filename}: {error.strerror}. Choose another place.")
        sys.exit(2)
    except Exception as error:
        say(f"error: the computation failed unexpectedly ({type(error).__name__}: {error}).")
        sys.exit(1)
