"""The examples in the README and the docs run, and print what they show."""

import re
from pathlib import Path

import pytest

import multiscale

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "toml"):
        Path("enzyme.toml").write_text(text, "utf-8")
        assert multiscale.simulate(multiscale.load("enzyme.toml")).notnull().all()
    for transcript in blocks(page, "console"):
        for call in transcript.split("$ ")[1:]:
            line, *shown = call.splitlines()
            out = command(*line.split())[1]
            assert [part for part in shown if part != "..." and part not in out] == []
    for program in blocks(page, "python"):
        exec(program, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
