import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import multiscale
from tamanrasset.cli.common import AsJson, OwnSurvey, say

if TYPE_CHECKING:
    from tamanrasset.study import Study

WIDTH = 96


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
    exposure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Relative exposure and infectiousness.")
    ] = None,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Fit each group's exposure to the survey.")
    ] = False,
    scenarios: Annotated[
        list[str] | None,
        typer.Option("--scenario", metavar="GROUP=FACTOR@YEAR", help="As PS=0.5@20. Repeatable."),
    ] = None,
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
    """Reduce the stratified model, and compare prevalence and incidence at each order.

    Exits with 3 unless the verdict is "holds".

    Example: tamanrasset study --strata marginal --set alpha=0.004 --out results
    """
    from tamanrasset import hiv
    from tamanrasset import study as steps
    from tamanrasset.setting import Setting

    pairs = [setting.partition("=") for setting in settings or ()]
    if not all(value for _, _, value in pairs):
        raise multiscale.InputError("--set: write NAME=VALUE, as in --set alpha=0.004.")
    people, factors = hiv.read_tables(survey, exposure)
    setting = Setting(strata, scales, communes, ageing, assortative, mixing_by, people, factors)
    values = {name.strip(): value for name, _, value in pairs}
    request = steps.Request(setting, values, time, order, calibrate, scenarios or ())
    steps.checked(request)
    if out:
        # Only the report needs matplotlib.
        from tamanrasset import report

        report.prepare(out)
    done = steps.run(request, say)
    text = done.to_json() if as_json else _as_text(done)
    try:
        print(text, flush=True)
    finally:  # A closed pipe must not cost the report.
        if out:
            say("Writing the report")
            report.write(done, out, survey)
    say(f"Wrote {out / 'report.html'}" if out else "For the report and figures, add --out DIR.")
    raise typer.Exit(0 if done.result.verdict == "holds" else 3)


def _as_text(done: "Study") -> str:
    from tamanrasset.epidemiology import words
    from tamanrasset.study import CAVEAT

    paragraphs = [words.MODEL, *done.summary()]
    if first := done.first_term():
        paragraphs.append(f"To its first term, in each cell, {str(first).splitlines()[-1]}")
    if done.calibration:
        paragraphs += words.calibrated(done.calibration)
    if done.averted:
        paragraphs += words.decision(done.averted)
    if done.outbreaks:
        paragraphs += words.recurring(done.outbreaks)
    lines = ["\n\n".join(textwrap.fill(text, WIDTH) for text in paragraphs), ""]
    if done.outbreaks and done.outbreaks.pairs():
        rows = words.outbreak_rows(done.outbreaks)
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        lines += [*("".join(map(str.rjust, row, widths)) for row in rows), ""]
    lines += [str(done.result), ""]
    if done.result.reduced:
        lines += ["Reduced model", textwrap.indent(str(done.result.reduced), "  "), ""]
    lines += [
        f"With {regime}: order {derived} derived, {linear} for the thesis's linear system"
        for regime, derived, linear in done.orders()
    ]
    return "\n".join([*lines, textwrap.fill(CAVEAT, WIDTH)])
