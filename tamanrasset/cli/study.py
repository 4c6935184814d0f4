import textwrap
from pathlib import Path
from typing import Annotated

import typer

import multiscale
from tamanrasset.cli.common import AsJson, OwnSurvey, say


def study(
    strata: Annotated[
        str, typer.Option(metavar="none|marginal|crossed", help="7, 139 or 8,065 states.")
    ] = "crossed",
    scales: Annotated[int, typer.Option(metavar="2|3", help="The number of time scales.")] = 2,
    order: Annotated[int, typer.Option(metavar="K", help="Correction terms.")] = 0,
    communes: Annotated[bool, typer.Option("--communes", help="Add the four communes.")] = False,
    ageing: Annotated[bool, typer.Option("--ageing", help="Move people up age classes.")] = False,
    assortative: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of contacts within one's own class.")
    ] = 0.0,
    mixing_by: Annotated[
        str, typer.Option(metavar="AXIS", help="The classes for --assortative.")
    ] = "group",
    survey: OwnSurvey = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Set a rate. Repeatable."),
    ] = None,
    time: Annotated[float | None, typer.Option(metavar="T", help="The horizon in years.")] = None,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write report.html, figures and numbers.")
    ] = None,
) -> None:
    """Reduce the stratified model, and measure the error as eps shrinks.

    Exits with 3 unless the verdict is "holds".

    Example: tamanrasset study --strata marginal --set alpha=0.004 --out results
    """
    from tamanrasset import hiv
    from tamanrasset import study as steps

    pairs = [setting.partition("=") for setting in settings or ()]
    if not all(value for _, _, value in pairs):
        raise multiscale.InputError("--set: write NAME=VALUE, as in --set alpha=0.004.")
    model = hiv.model(
        strata,
        scales=scales,
        communes=communes,
        ageing=ageing,
        assortative=assortative,
        mixing_by=mixing_by,
        survey=survey,
    ).with_values({name.strip(): value for name, _, value in pairs}, time=time)
    if negative := [name for name, value in model.parameters.items() if value < 0]:
        raise multiscale.InputError(f"--set {negative[0]}: a rate cannot be negative.")
    if out:
        # Only the report needs matplotlib.
        from tamanrasset import report

        report.prepare(out)
    done = steps.run(model, hiv.default_rates(scales, ageing), order, say)
    lines = [str(done.result), ""]
    if done.result.reduced:
        lines += ["Reduced model", textwrap.indent(str(done.result.reduced), "  "), ""]
    lines += [
        f"With {regime}: order {derived} derived, {linear} for the thesis's linear system"
        for regime, derived, linear in done.orders()
    ]
    text = done.to_json() if as_json else "\n".join([*lines, textwrap.fill(steps.CAVEAT, 96)])
    try:
        print(text, flush=True)
    finally:  # A closed pipe must not cost the report.
        if out:
            say("Writing the report")
            report.write(done, out, survey)
    say(f"Wrote {out / 'report.html'}" if out else "For the report and figures, add --out DIR.")
    raise typer.Exit(0 if done.result.verdict == "holds" else 3)
