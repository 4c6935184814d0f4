"""The site's sidebar and front page, from the README.

Under "Documentation" the README has a heading and a table for each group of pages. The sidebar
repeats them, so a new page needs one row there. Sphinx warns of a page that has none.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

_GROUP = re.compile(r"^### (.+)$", re.MULTILINE)
_ROW = re.compile(r"^\| \[(.+?)\]\((.+?)\.md\) \|", re.MULTILINE)
_LINK = re.compile(r"\[([^\]]+)\]\(([^)#]+)\)")


def sidebar(readme: str) -> str:
    """A hidden table of contents for each group of pages."""
    section = readme.partition("\n## Documentation\n")[2]
    _, *parts = _GROUP.split(section)

    lines = []
    for caption, table in zip(parts[::2], parts[1::2], strict=True):
        lines += ["```{toctree}", ":hidden:", f":caption: {caption}", ""]
        lines += [f"{title} <{page}>" for title, page in _ROW.findall(table)]
        lines += ["```", ""]
    return "\n".join(lines)


def without_links_to_folders(text: str, folder: Path) -> str:
    """A site cannot show a folder of the repository, so such a link keeps its words alone."""

    def replaced(link: re.Match[str]) -> str:
        words, target = link.groups()
        return words if (folder / target).is_dir() else link[0]

    return _LINK.sub(replaced, text)


def _prepare(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = without_links_to_folders(source[0], (app.srcdir / page).parent)
    if page == app.config.root_doc:
        source[0] += "\n" + sidebar(source[0])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _prepare)
    app.connect("build-finished", _add_index)
