from pathlib import Path
from typing import Annotated

import typer

from tamanrasset.cli.common import AsJson, OwnSurvey, Plot, say, show


def survey(
    template: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a .csv to fill with your own counts.")
    ] = None,
    exposure_template: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a .csv of relative exposures to edit."),
    ] = None,
    own: OwnSurvey = None,
    as_json: AsJson = False,
    plot: Plot = None,
) -> None:
    """Show the survey's counts and prevalence.

    Example: tamanrasset survey --template mine.csv
    """
    from tamanrasset import exposure
    from tamanrasset.survey import bundled, prevalence
    from tamanrasset.survey.own import read_survey, write_template

    if template:
        write_template(template)
        say(f"Wrote {template}. Put in your counts, then: tamanrasset study --survey {template}")
    if exposure_template:
        exposure.write_template(exposure_template)
        say(f"Wrote {exposure_template}. Edit it, then give it to tamanrasset study --exposure")
    show(prevalence.exhibit(read_survey(own) if own else bundled()), as_json, plot)
