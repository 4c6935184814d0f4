"""The report of a singular orbit: the verdict first, then the orbit and what it rests on."""

import os
from collections.abc import Iterator
from pathlib import Path

from multiscale import __version__
from multiscale.formats.model_writer import to_toml
from multiscale.formats.results import to_csv, to_json
from multiscale.orbits import curves
from multiscale.orbits.result import SingularOrbit, course_of
from multiscale.report import orbit, orbit_figures
from multiscale.report.page import Section, write_page


def write_report(result: SingularOrbit, folder: str | os.PathLike[str]) -> None:
    model = result.model
    files = {
        "orbit.json": to_json(result.to_dict()) + "\n",
        "orbit.csv": to_csv(result.path),
        "orbit-model.toml": to_toml(model),
    }
    write_page(
        Path(folder),
        [*_sections(result), Section("Full model", equations=model)],
        files,
        title=f"Singular orbit of {model.name}",
        verdict=result.verdict,
        verdict_after=0,
        headline=orbit.headline(result),
        summary=orbit.summary(result),
        preface=model.description,
        footer=f"{model.size:,} states. Made by multiscale {__version__}.",
    )


def _sections(result: SingularOrbit) -> Iterator[Section]:
    course = course_of(result)
    is_cut = curves.end_of_picture(course) < course.end
    span = f" The first {curves.MOST_JUMPS} jumps are drawn." if is_cut else ""
    caption = "The orbit follows a branch of the critical manifold until it jumps to another."
    if result.model.size > 2:
        caption += " This is a projection, with the branches that the orbit runs along."
    yield Section("Phase portrait", figures={caption + span: orbit_figures.portrait(result)})

    caption = "In the limit a jump takes no time, so it is a vertical line."
    yield Section("Paths", figures={caption + span: orbit_figures.paths(result)})
    if result.jumps:
        yield Section(orbit.jumps_title(result), table=orbit.jump_rows(result))

    if result.errors:
        meaning = (
            "Lag: the longest time by which the full model misses the middle of a jump. States: "
            "the largest error between the jumps once they are lined up, as a share of the state's "
            "size. The error is the larger of the two, with the lag as a share of a typical arc. "
            "One in brackets may be the solver's, and is not fitted."
        )
        drawn = orbit_figures.errors(result)
        figures = {f"Theory gives {result.expected_rate}.": drawn} if drawn else {}
        yield Section(
            "Error against eps", [meaning], table=orbit.error_rows(result), figures=figures
        )
