"""The `multiscale` command. Heavy imports wait until a command runs, so that --help is quick."""

import typer

from multiscale.cli import equilibria, fit, models, r0, reduce, simulate, sweep, timescales, verify
from multiscale.cli.common import run

app = typer.Typer(
    help="Reduce slow-fast differential equations, and check that the reduction is justified.",
    epilog="Example: multiscale verify michaelis_menten",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    simulate.simulate,
    reduce.reduce,
    verify.verify,
    sweep.sweep,
    timescales.timescales,
    fit.fit,
    equilibria.equilibria,
    r0.r0,
    models.models,
):
    app.command()(command)


def main() -> None:
    run(app)
