"""Models that go by name: the examples here, and those that other packages add.

A package adds its own by naming a folder of TOML files under the entry point `multiscale.models`.
"""

import tomllib
from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def bundled() -> dict[str, Path]:
    added = [Path(str(files(point.value))) for point in entry_points(group="multiscale.models")]
    found: dict[str, Path] = {}
    for folder in (EXAMPLES, *added):
        for path in sorted(folder.glob("*.toml")):
            found.setdefault(path.stem, path)
    return found


def summary(path: Path) -> str:
    """The description, or for a test case the comment that states its answer."""
    text = path.read_text("utf-8")
    comment = " ".join(line[2:] for line in text.splitlines() if line.startswith("# "))
    return " ".join(tomllib.loads(text).get("description", f"Test case. {comment}").split())
