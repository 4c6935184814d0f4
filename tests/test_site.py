"""The site's settings, tried on a small manual. `make docs` builds the real one."""

import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("sphinx")

SETTINGS = Path(__file__).parent.parent / "docs" / "site"
README = """# Front

## Documentation

### Guides

| Page | Topic |
|---|---|
| [The guide](docs/guide.md) | [One part](docs/guide.md#a-part) of it, and [a folder](docs) |
"""
GUIDE = r"""# Guide

## A part

The error is $\varepsilon^2$.

<!-- reference: package -->
"""
PACKAGE = '''
__all__ = ["shown"]


def shown(x):
    """Twice `x`. docs/guide.md has more."""


def hidden():
    """Internal."""
'''


def build(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text, "utf-8")
    # `-m` puts the folder on the path, and with it the package.
    line = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", SETTINGS, ".", "build"]
    return subprocess.run(line, cwd=root, capture_output=True, text=True)


def test_a_site_has_its_sidebar_mathematics_reference_and_search(tmp_path):
    done = build(tmp_path, {"README.md": README, "docs/guide.md": GUIDE, "package.py": PACKAGE})
    assert done.returncode == 0, done.stderr

    front, guide, index = (
        (tmp_path / "build" / name).read_text("utf-8")
        for name in ("index.html", "docs/guide.html", "searchindex.js")
    )
    assert 'href="docs/guide.html#a-part"' in front
    assert '<span class="caption-text">Guides</span>' in guide
    assert "<msup>" in guide
    assert 'id="package.shown"' in guide
    assert "package.hidden" not in guide
    assert "package.shown" in index


def test_each_fault_of_a_page_fails_the_build(tmp_path):
    faults = r"[a](lost.md) [b](../README.md#nowhere) [c](#absent) ![d](unseen.png) $\unheard$"
    files = {
        "README.md": README,
        "docs/guide.md": f"{GUIDE}\n{faults}\n",
        "docs/unlisted.md": "# Unlisted\n",
        "package.py": PACKAGE.replace("guide.md", "gone.md"),
    }
    done = build(tmp_path, files)

    assert done.returncode != 0
    named = ["lost", "nowhere", "absent", "unseen", "unheard", "unlisted", "gone"]
    assert [word for word in named if word not in done.stderr] == []
