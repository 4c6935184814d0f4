"""HTML with no script and no request for anything: a whole page, or a part for a notebook."""

from __future__ import annotations

import base64
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from multiscale.formats import results
from multiscale.formats.files import write_files
from multiscale.model.model import Model
from multiscale.report.typeset import typeset

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """A part of a report, for `Verification.write_report`.

    All its text is shown as text, never as markup.

    Parameters
    ----------
    title : str
        The heading.
    text : sequence of str, optional
        Paragraphs.
    equations : Model, optional
        A model whose equations are typeset.
    table : sequence of sequence of str, optional
        Rows, of which the first is the header.
    figures : mapping of str to matplotlib.figure.Figure, optional
        By their captions.
    tabs : bool, optional
        Whether one figure shows at a time, with the captions as the names of tabs.

    Examples
    --------
    >>> import multiscale
    >>> rows = [["name", "value"], ["k", "2"]]
    >>> multiscale.Section("Parameters", ["Per day."], table=rows).title
    'Parameters'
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
    lines = typeset(model)
    return [
        {"text": text, "image": _embedded(svg, "svg+xml") if svg else None} for text, svg in lines
    ]


def _file_name(label: str, taken: Collection[str]) -> str:
    name = "-".join(re.findall("[a-z0-9]+", label.lower()))[:60] or "figure"
    while f"{name}.png" in taken:
        name += "-"
    return f"{name}.png"


def _rendered(template: str, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("multiscale.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(**values)


def fragment(sections: Sequence[Section]) -> str:
    """Titles, tables and text, for a notebook."""
    return _rendered("fragment.html", sections=sections)


def write_page(
    folder: Path, sections: Sequence[Section], beside: Mapping[str, str], **head: Any
) -> None:
    """Write report.html, with each figure and the files in `beside`."""
    files: dict[str, str | bytes] = dict(beside)
    parts = []
    for section in sections:
        figures = {}
        for caption, figure in section.figures.items():
            label = f"{section.title} {caption}" if section.tabs else section.title
            name = _file_name(label, files)
            files[name] = data = results.image(figure)
            figures[caption] = {"file": name, "data": _embedded(data, "png")}
        text = [section.text] if isinstance(section.text, str) else section.text
        equations = _typeset(section.equations) if section.equations else []
        parts.append(vars(section) | {"figures": figures, "equations": equations, "text": text})
    files["report.html"] = _rendered("page.html", sections=parts, **head)

    outdated = [path for path in _figures_of_report(folder) if path.name not in files]
    write_files({folder / name: content for name, content in files.items()})
    for path in outdated:
        path.unlink(missing_ok=True)


def _figures_of_report(folder: Path) -> Iterator[Path]:
    """The figures that were written with the page now in `folder`, and have not changed since."""
    with suppress(OSError):
        page = (folder / "report.html").read_text("utf-8", "replace")
        for data, name in re.findall(r'<img src="([^"]*)" data-file="([a-z0-9-]+\.png)"', page):
            if (path := folder / name).is_file() and _embedded(path.read_bytes(), "png") == data:
                yield path
