"""The examples in the README and the docs run, and print what they show."""

import re
from importlib import import_module
from inspect import signature
from pathlib import Path

import pytest
from typer.main import get_command

import multiscale
from experiments import manual

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


# A block may follow a sentence that names its file.
BLOCK = re.compile(r"(?:Save this as `([^`]+)`[^`]*?)?```(\w+)\n(.*?)```", re.DOTALL)


def check_transcript(transcript, command):
    for call in transcript.split("$ ")[1:]:
        line, *shown = call.splitlines()
        status, out, err = command(*line.split())
        assert status == (3 if "fails" in call else 0), err
        assert [part for part in shown if part != "..." and part not in out] == []


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    model_file = [*re.findall(r"Save this as `([^`]+\.toml)`", text), "model.toml"][0]

    for name, language, body in BLOCK.findall(text):
        if language == "toml":
            Path(name or model_file).write_text(body, "utf-8")
            model = multiscale.load(name or model_file)
            paths = multiscale.simulate(model.with_values(time=model.time or 1))
            assert paths.to_dataarray().notnull().all()
        elif language == "console":
            check_transcript(body, command)
        elif language == "python":
            exec(body, {})
        elif name:
            Path(name).write_text(body, "utf-8")


@pytest.mark.parametrize("program", ["multiscale", "tamanrasset"])
def test_every_command_and_option_is_in_the_manual(program):
    text = "".join(page.read_text("utf-8") for page in PAGES)
    words = set(re.findall(r"[\w-]+", text))
    commands = get_command(import_module(f"{program}.cli").app).commands

    names = set(commands)
    for command in commands.values():
        names |= {name for option in command.params for name in option.opts if name[0] == "-"}
    assert names - words == set()


def test_a_signature_in_the_manual_is_that_of_the_function():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    shown = re.findall(r"^\n?    multiscale\.(\w+)(\((?:.|\n     )*\))$", text, re.MULTILINE)
    assert len(shown) > 5

    def arguments(function):
        return [(p.name, p.kind, p.default) for p in signature(function).parameters.values()]

    for name, brackets in shown:
        written = eval(f"lambda {brackets[1:-1].replace(chr(10), '')}: None")
        assert arguments(written) == arguments(getattr(multiscale, name)), name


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
