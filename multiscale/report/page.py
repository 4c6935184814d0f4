"""A standalone HTML page: no script, and no request for anything."""

import base64
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import mathtext
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from multiscale.formats.files import replacing, write_text
from multiscale.model.model import Model

_LONGEST_TYPESET = 320


@dataclass(frozen=True)
class Section:
    """A part of a report. All its text is shown as text, never as markup.

    `equations` is a Model to typeset. `table` starts with its header row. `figures` maps captions
    to figures; with `tabs`, one shows at a time and the captions are the tabs' names.
    """

    title: str
    text: Sequence[str] = ()
    equations: Model | None = None
    table: Sequence[Sequence[str]] = ()
    figures: Mapping[str, Figure] = field(default_factory=dict)
    tabs: bool = False


def _embedded(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _typeset(model: Model) -> list[dict[str, str | None]]:
    """Each equation as text, and as an image if it is short enough to typeset."""
    lines = []
    for text, (left, right) in zip(str(model).splitlines(), model._latex_lines(), strict=True):
        image, buffer = None, io.BytesIO()
        if len(right) < _LONGEST_TYPESET:
            formula = f"${left} = {right}$".replace(r"\frac", r"\dfrac").replace(r"\le ", r"\leq ")
            font = FontProperties(size=13, math_fontfamily="stix")
            with warnings.catch_warnings(action="ignore"):
                try:
                    mathtext.math_to_image(formula, buffer, font, format="svg")
                    image = _embedded(buffer.getvalue(), "svg+xml")
                except ValueError:
                    image = None
        lines.append({"text": text, "image": image})
    return lines


def _saved(figure: Figure, folder: Path, label: str, taken: set[str]) -> str:
    name = "-".join(re.findall("[a-z0-9]+", label.lower()))[:60] or "figure"
    while name in taken:
        name += "-"
    taken.add(name)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    with replacing(folder / f"{name}.png") as temporary:
        temporary.write_bytes(buffer.getvalue())
    return _embedded(buffer.getvalue(), "png")


def write_page(folder: Path, sections: Sequence[Section], **head: Any) -> None:
    """Write report.html, and each figure beside it."""
    taken: set[str] = set()
    parts = []
    for section in sections:
        figures = {
            caption: _saved(figure, folder, f"{section.title} {caption * section.tabs}", taken)
            for caption, figure in section.figures.items()
        }
        text = [section.text] if isinstance(section.text, str) else section.text
        equations = _typeset(section.equations) if section.equations else []
        parts.append(vars(section) | {"figures": figures, "equations": equations, "text": text})
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("multiscale.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(sections=parts, **head)
    write_text(folder / "report.html", page)
