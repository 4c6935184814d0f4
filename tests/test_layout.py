"""Imports point one way, `tamanrasset` uses the public API alone, and the wheel is complete."""

import ast
import re
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

import multiscale
from multiscale import solvers

ROOT = Path(__file__).parent.parent
# A part may import itself and the rows above its own.
LAYERS = [
    ["__version__", "errors"],
    ["limits"],
    ["model"],
    ["formats", "solvers"],
    ["simulation"],
    ["storage", "reduction"],
    ["analysis", "sweeps"],
    ["fitting", "stochastic", "scaling", "orbits", "proof", "interop"],
    ["report"],
    ["shown"],
    ["cli"],
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def wrong_way(file, text):
    own, tree = Path(file).parts[0].removesuffix(".py"), ast.parse(text)
    for name in imported(ast.walk(tree)):
        if name[0] == "tamanrasset":
            yield name[0]
        elif name[0] == "multiscale":
            # The package as a whole reaches everything, so it is for the command line alone.
            part = name[1] if name[1:] and name[1] in RANK else "cli"
            if part != own and RANK[part] >= RANK[own]:
                yield ".".join(name)


def test_imports_point_one_way():
    package = ROOT / "multiscale"
    files = {p.relative_to(package).as_posix(): p.read_text("utf-8") for p in package.rglob("*.py")}
    del files["__init__.py"], files["__main__.py"]
    assert [(file, name) for file, text in files.items() for name in wrong_way(file, text)] == []


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("model/a.py", "def f():\n    from multiscale.solvers import b"),
        ("solvers/a.py", "import multiscale.formats.b"),
        ("reduction/a.py", "from multiscale import verify"),
        ("fitting/result.py", "def f():\n    from multiscale.report import b"),
        ("cli/a.py", "import tamanrasset"),
    ],
)
def test_an_import_the_wrong_way_is_found(file, text):
    assert list(wrong_way(file, text))


def test_the_folders_of_the_solvers_import_in_the_order_that_they_state():
    package = ROOT / "multiscale/solvers"
    folders = re.findall(r"^    (\w+)  ", solvers.__doc__, re.MULTILINE)
    assert set(folders) == {path.parent.name for path in package.glob("*/__init__.py")}
    wrong = [
        (path.name, ".".join(name))
        for rank, folder in enumerate(folders)
        for path in (package / folder).rglob("*.py")
        for name in imported(ast.walk(ast.parse(path.read_text("utf-8"))))
        if name[:2] == ["multiscale", "solvers"] and name[2] not in folders[: rank + 1]
    ]
    assert wrong == []


def test_tamanrasset_uses_the_public_api():
    used, own = set(), set()
    for path in ROOT.glob("tamanrasset/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        used |= {name[1] for name in imported(nodes) if name[0] == "multiscale" and name[1:]}
        for node in (node for node in nodes if isinstance(node, ast.Attribute)):
            owner = ast.unparse(node.value)
            is_private = node.attr[0] == "_" != node.attr[1:2] and node.attr != "_asdict"
            if owner == "multiscale" or (is_private and owner != "self"):
                used.add(node.attr)
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    private = {name for name in own if name.startswith("_")}
    assert used - {*multiscale.__all__, "__version__"} - private == set()


def test_the_wheel_holds_every_file_of_both_packages(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    paths = (p for package in ("multiscale", "tamanrasset") for p in (ROOT / package).rglob("*.*"))
    files = {p.relative_to(ROOT).as_posix() for p in paths if "__pycache__" not in p.parts}
    assert packed == files >= {"multiscale/py.typed", "tamanrasset/py.typed"}
    assert f"-{multiscale.__version__}-" in Path(wheel).name


@pytest.mark.parametrize("name", multiscale.__all__)
def test_every_public_name_loads_and_is_documented(name):
    assert getattr(multiscale, name).__doc__
    assert any(name in page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
