from typing import Annotated

import typer

from multiscale import InputError
from tamanrasset.cli.common import AsJson, Infectives, Plot, Susceptibles, show


def household(
    model: Annotated[str, typer.Option(metavar="greenwood|reed-frost", help="The chain binomial.")],
    susceptibles: Susceptibles,
    infectives: Infectives = 1,
    escape: Annotated[
        float | None, typer.Option(metavar="A", help="The probability of escaping infection.")
    ] = None,
    beta: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="INFECTION ESCAPE", help="Or draw it for each household from a Beta."),
    ] = None,
    as_json: AsJson = False,
    plot: Plot = None,
) -> None:
    """The size and duration of an epidemic in a household.

    Example: tamanrasset household --model reed-frost --susceptibles 3 --escape 0.7
    """
    from tamanrasset.stochastic import Beta, Household, exhibits

    if (escape is None) == (beta is None):
        raise InputError("Give either --escape or --beta, as in --escape 0.7.")
    drawn = Beta(infection=beta[0], escape=beta[1]) if beta else None
    chain = Household(model, susceptibles, infectives, drawn or escape)
    document = {"model": model, "susceptibles": susceptibles, "infectives": infectives}
    document |= {"escape": vars(drawn) if drawn else escape, "joint": chain.joint.tolist()}
    distributions = {"final_size": chain.final_size, "duration": chain.duration}
    show(exhibits.exhibit(distributions, document), as_json, plot)
