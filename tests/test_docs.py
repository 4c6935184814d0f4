"""The examples in the README and the docs run, and print what they show."""

import re
from pathlib import Path

import pytest

import multiscale
from experiments import manual

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = [*re.findall("Save this as `(.*?)`", page.read_text("utf-8")), "model.toml"][0]
    for text in blocks(page, "toml"):
        Path(name).write_text(text, "utf-8")
        assert multiscale.simulate(multiscale.load(name)).to_dataarray().notnull().all()
    for transcript in blocks(page, "console"):
        for call in transcript.split("$ ")[1:]:
            line, *shown = call.splitlines()
            status, out, err = command(*line.split())
            assert status == (3 if "fails" in call else 0), err
            assert [part for part in shown if part != "..." and part not in out] == []
    for program in blocks(page, "python"):
        exec(program, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall("^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in ["-".join(re.findall(r"\w+", title.lower())) for title in titles]


def test_every_measured_value_and_figure_has_its_experiment():
    code = "".join(path.read_text("utf-8") for path in ROOT.glob("experiments/**/*.py"))
    text = "".join(page.read_text("utf-8") for page in PAGES)
    places = re.findall(r"<!-- ([\w-]+) -->(.*?)<!-- /\1 -->", text, re.DOTALL)
    made = re.findall(r'manual\.(?:fill|table)\(\s*"(.*?)"', code)
    assert {key for key, _ in places} == set(made)
    shown = sorted(path.stem for path in ROOT.glob("docs/figures/gallery/*"))
    assert shown == sorted(path.stem[3:] for path in ROOT.glob("experiments/gallery_models/*"))
    for path in ROOT.glob("docs/figures/*.png"):
        assert f"figures/{path.name}" in text
        assert f'figure("{path.stem}"' in code or f"def {path.stem}(ax" in code


def test_every_experiment_has_been_run():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    places = re.findall(r"<!-- ([\w-]+) -->(.*?)<!-- /\1 -->", text, re.DOTALL)
    assert [key for key, value in places if not re.search(r"\d", value)] == []


def test_an_experiment_changes_its_own_place_alone(tmp_path):
    page = "a <!-- k -->{}<!-- /k --> b <!-- k2 -->2<!-- /k2 -->"
    (tmp_path / "README.md").write_text(page.format(1))
    manual.fill("k", r"\3", tmp_path)
    assert (tmp_path / "README.md").read_text() == page.format(r"\3")
    with pytest.raises(LookupError):
        manual.fill("missing", "4", tmp_path)
