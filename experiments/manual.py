"""Putting results into the manual. A value stands between <!-- key --> and <!-- /key -->."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

import multiscale
from multiscale.formats.files import write_files

ROOT = Path(__file__).parent.parent


def fill(key: str, text: str, root: Path = ROOT) -> None:
    place = re.compile(rf"(?<=<!-- {key} -->).*?(?=<!-- /{key} -->)", re.DOTALL)
    pages = {p: p.read_text("utf-8") for p in (root / "README.md", *root.glob("docs/*.md"))}
    if not (found := {path: page for path, page in pages.items() if place.search(page)}):
        raise LookupError(f"No page has a place for '{key}'.")
    write_files({path: place.sub(lambda _: text, page) for path, page in found.items()})
    print(f"{key}: {text}", flush=True)


def table(key: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    head, *body = (f"| {' | '.join(row)} |" for row in (header, *rows))
    fill(key, "\n".join(["", "", head, "|---" * len(header) + "|", *body, "", ""]))


def figure(name: str, drawn: Figure) -> None:
    multiscale.save_result(drawn, ROOT / "docs" / "figures" / f"{name}.png")
    print(f"Wrote docs/figures/{name}.png", flush=True)


def rounded(value: float) -> str:
    """To two digits, which is all that a time on a shared machine is good for."""
    value = float(f"{value:.2g}")
    return f"{value:,.{max(0, 1 - math.floor(math.log10(value)))}f}"


def span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(map(rounded, (min(values), max(values)))))
