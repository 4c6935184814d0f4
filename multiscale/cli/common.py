"""What the commands share: options, loading a model, progress, and exit statuses."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from multiscale.errors import InputError, MultiscaleError

if TYPE_CHECKING:
    import numpy as np

    from multiscale.model.model import Model
    from multiscale.scaling.auto import Proposal
    from multiscale.sweeps.designs import Design

# The error that --auto allows, as a share of each output's size, unless --tolerance is given.
AUTO_TOLERANCE = 0.01

# Importing makes millions of objects that live to the end. At its default thresholds the garbage
# collector would walk them again and again.
_COLLECTOR_THRESHOLDS = (50_000, 20, 20)

ModelName = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A TOML or SBML file, or the name of a bundled model."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or a start. Repeatable."),
]
Time = Annotated[
    float | None, typer.Option(metavar="T", help="The horizon: the time at which a run ends.")
]
Order = Annotated[int, typer.Option(metavar="K", help="The number of correction terms, 0 to 3.")]
Reduced = Annotated[bool, typer.Option("--reduced", help="Solve the reduced model.")]
Points = Annotated[
    int, typer.Option(metavar="N", min=2, help="The number of equally spaced times that are saved.")
]
Rtol = Annotated[float, typer.Option(metavar="R", help="Relative tolerance.")]
Atol = Annotated[
    float | None,
    typer.Option(metavar="A", help="Absolute tolerance. By default it follows each state's size."),
]
MaxSteps = Annotated[int, typer.Option(metavar="N", help="The limit on the steps of a run.")]
Fast = Annotated[
    str | None, typer.Option(metavar="A,B,...", help="Put eps into these flows, rates or states.")
]
Auto = Annotated[bool, typer.Option("--auto", help="Find the smallest model within --tolerance.")]
Keep = Annotated[
    str | None, typer.Option(metavar="A,B,...", help="For --auto: only these outputs matter.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def option(metavar: str, text: str) -> Any:
    """An option that takes a value, with the value's name and the text for --help."""
    return typer.Option(metavar=metavar, help=text)


def read_settings(settings: list[str] | None) -> dict[str, str]:
    """The values of --set by name. They stay text, since each may be an expression."""
    values = {}
    for setting in settings or ():
        name, _, value = (part.strip() for part in setting.partition("="))
        if not name or not value:
            raise InputError(f"--set {setting}: write NAME=VALUE, as in --set eps=0.01.")
        values[name] = value
    return values


def load_model(
    source: str,
    settings: list[str] | None,
    time: float | None,
    species: str | None = None,
    full: bool = False,
) -> "Model":
    """The MODEL of a command, with --set and --time applied.

    SBML means its fast reactions to be at equilibrium from the start. A command that reduces the
    model asks for it in `full`, with the start as it is written.
    """
    from multiscale.storage import at_equilibrium, read

    values = read_settings(settings)
    model, has_fast_reactions = read(source, species)

    model = model.with_values(time=time)
    try:
        model = model.with_values(values)
    except InputError as error:
        raise InputError(f"--set: {error}") from None

    if has_fast_reactions and not full:
        return at_equilibrium(model)
    return model


def scaled(
    model: "Model",
    fast: str | None,
    auto: bool,
    tolerance: float | None,
    keep: str | None,
    conditions: "Design | None" = None,
) -> tuple["Model", "Proposal | None"]:
    """The model with eps put in, as --fast or --auto asks, and what --auto has found."""
    import multiscale

    if fast and auto:
        raise InputError("--auto finds what is fast. Leave out --fast or --auto.")
    if keep is not None and not auto:
        raise InputError("--keep is for --auto. Add that, or set outputs in the model file.")

    if fast:
        return multiscale.with_fast(model, fast), None
    if not auto:
        return model, None

    if tolerance is None:
        tolerance = AUTO_TOLERANCE
    with progress() as say:
        proposal = multiscale.auto_reduce(
            model, tolerance, keep=keep, conditions=conditions, progress=say
        )
    return proposal.reduced.full, proposal


def even_times(model: "Model", points: int) -> "np.ndarray":
    """The times of --points, from the start to the horizon."""
    from multiscale.solvers import options

    options.check_points(model, points)
    return options.even_times(model, points)


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Takes the runs done and their total. A bar on a terminal, and a line a tenth in a log."""
    from rich.console import Console
    from rich.progress import Progress

    on_terminal = sys.stderr.isatty()
    tenths_logged = set()

    with Progress(console=Console(stderr=True), disable=not on_terminal) as bar:
        task = bar.add_task("Solving", total=None)

        def report(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if on_terminal:
                return
            tenth = 10 * done // total
            if tenth not in tenths_logged:
                tenths_logged.add(tenth)
                print(f"{done:,} of {total:,} runs done", file=sys.stderr, flush=True)

        try:
            yield report
        except KeyboardInterrupt:
            print("Stopped. The same command resumes.", file=sys.stderr)
            raise


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal, and a line for each step in a log."""
    if not sys.stderr.isatty():
        yield lambda text: print(text, file=sys.stderr, flush=True)
        return
    from rich.console import Console

    with Console(stderr=True, markup=False).status("Starting") as status:
        yield status.update


def show(text: object) -> None:
    """Print. A reader who has stopped, as `head` does, must not cost the files still to come."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def show_written(path: Path) -> None:
    """Name a file that was written. Standard output is kept for the result itself."""
    print(f"Wrote {path}", file=sys.stderr)


def _prepare_process() -> None:
    """Settings for a process of our own, which the library must not make in a user's."""
    gc.set_threshold(*_COLLECTOR_THRESHOLDS)
    # This spares the collector one more walk on exit.
    atexit.register(gc.freeze)

    # Our matrices are small, and OpenBLAS's idle threads would spin on the solver's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    # A model may have Greek names, which not every terminal can encode.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    # The line of our source that gave a warning means nothing to the user of a command.
    warnings.formatwarning = lambda message, *where, **source: f"warning: {message}\n"


def run(app: Callable[[], object]) -> None:
    """Run a command line. Errors become a message and an exit status, never a traceback."""
    _prepare_process()
    try:
        app()
    except MultiscaleError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except Exception as error:
        # XLA reports a lack of memory as an error of its own.
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            sys.exit("error: there is not enough memory. Ask for fewer runs, points or cells.")
        if os.environ.get("MULTISCALE_TRACEBACK"):
            raise
        print(
            f"error: the computation failed unexpectedly ({type(error).__name__}: {error!s:.300}). "
            "Set MULTISCALE_TRACEBACK=1 for details to report.",
            file=sys.stderr,
        )
        sys.exit(1)
