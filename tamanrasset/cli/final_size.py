from pathlib import Path
from typing import Annotated, Any

import typer

import multiscale
from tamanrasset.cli.common import AsJson, Infectives, Plot, Susceptibles, show


def final_size(
    susceptibles: Susceptibles,
    r0: Annotated[
        float, typer.Option("--r0", metavar="R", help="Pairwise rate * susceptibles * mean period.")
    ],
    infectives: Infectives = 1,
    period: Annotated[
        str,
        typer.Option(
            metavar="exponential|constant|gamma|FILE", help="A file has a column 'period'."
        ),
    ] = "exponential",
    shape: Annotated[float | None, typer.Option(metavar="K", help="Of a gamma period.")] = None,
    as_json: AsJson = False,
    plot: Plot = None,
) -> None:
    """The exact distribution of an epidemic's final size, for any infectious period.

    Example: tamanrasset final-size --susceptibles 1000 --r0 1.8 --period gamma --shape 3
    """
    from tamanrasset import checks, stochastic
    from tamanrasset.stochastic import exhibits

    lengths: Any = period
    rate = checks.positive("--r0", r0) / max(susceptibles, 1)
    if Path(period).suffix:
        lengths = multiscale.read_table(period, ["period"]).numbers("period")
        rate /= checks.positive("The mean period", float(lengths.mean()))
    sizes = stochastic.final_size(susceptibles, infectives, rate, lengths, shape=shape)
    document = {"susceptibles": susceptibles, "infectives": infectives, "r0": r0, "period": period}
    show(exhibits.exhibit({"final_size": sizes}, document | {"shape": shape}), as_json, plot)
