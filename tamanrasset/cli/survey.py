from pathlib import Path
from typing import Annotated

import typer

from tamanrasset.cli.common import AsJson, OwnSurvey, Plot, say, show


def survey(
    template: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a .csv to fill with your own counts.")
    ] = None,
    own: OwnSurvey = None,
    as_json: AsJson = False,
    plot: Plot = None,
) -> None:
    """Show the survey's counts and prevalence.

    Example: tamanrasset survey --template mine.csv
    """
    from tamanrasset.survey import bundled, prevalence
    from tamanrasset.survey.own import read_survey, write_template

    if template:
        write_template(template)
        say(f"Wrote {template}. Put in your counts, then: tamanrasset study --survey {template}")
    show(prevalence.exhibit(read_survey(own) if own else bundled()), as_json, plot)
