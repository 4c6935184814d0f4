"""Imports point one way, private names stay at home, and the wheel is complete."""

import ast
import re
import zipfile
from graphlib import CycleError, TopologicalSorter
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


# Public in all but their spelling: the methods of a NamedTuple, and the hook of sympy's printers.
NOT_PRIVATE = {"_replace", "_asdict", "_fields", "_field_defaults", "_make", "_print"}


def sources():
    """The text of each file of the package, by its path there."""
    package = ROOT / "multiscale"
    files = {p.relative_to(package).as_posix(): p.read_text("utf-8") for p in package.rglob("*.py")}
    del files["__init__.py"], files["__main__.py"]
    return files


def part_of(file):
    return Path(file).parts[0].removesuffix(".py")


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def wrong_way(file, text):
    own, tree = part_of(file), ast.parse(text)
    for name in imported(ast.walk(tree)):
        if name[0] == "tamanrasset":
            yield name[0]
        elif name[0] == "multiscale":
            # The package as a whole reaches everything, so it is for the command line alone.
            part = name[1] if name[1:] and name[1] in RANK else "cli"
            if part != own and RANK[part] >= RANK[own]:
                yield ".".join(name)


def test_imports_point_one_way():
    files = sources()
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


def circle_of_imports(files):
    """Some files that import each other, even within a function or for types alone."""

    def file_of(name):
        for end in range(len(name), 1, -1):
            stem = "/".join(name[1:end])
            for file in (f"{stem}.py", f"{stem}/__init__.py"):
                if file in files:
                    return file
        return None

    graph = {}
    for file, text in files.items():
        names = imported(ast.walk(ast.parse(text)))
        targets = {file_of(name) for name in names if name[0] == "multiscale"}
        # A function that is sent to a worker may import its own file there.
        graph[file] = targets - {None, file}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_no_files_import_each_other_in_a_circle():
    files = sources()
    assert circle_of_imports(files) == set()


@pytest.mark.parametrize(
    "closing",
    [
        "from multiscale.model.a import A",
        "import multiscale.model.a",
        "def f():\n    from multiscale.model import a",
        "if TYPE_CHECKING:\n    from multiscale.model.a import A",
    ],
)
def test_a_circle_of_imports_is_found(closing):
    files = {
        "model/a.py": "from multiscale.model import b",
        "model/b.py": "from multiscale.model.c import C",
        "model/c.py": "",
    }
    assert circle_of_imports(files) == set()
    assert circle_of_imports(files | {"model/c.py": closing}) == set(files)


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NOT_PRIVATE


def is_own(owner):
    return ast.unparse(owner) in ("self", "cls", "super()")


def attributes_declared(tree):
    """What the classes of a file define in their bodies, or set on `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield member.name
                elif isinstance(member, ast.AnnAssign):
                    yield ast.unparse(member.target)
                elif isinstance(member, ast.Assign):
                    yield from map(ast.unparse, member.targets)
        is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_set and is_own(node.value):
            yield node.attr


def names_reached(tree):
    """The attributes that a file uses of objects other than `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node.value):
            yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr"):
            owner, name = node.args[:2]
            if isinstance(name, ast.Constant) and not is_own(owner):
                yield name.value


def trespasses(files):
    """Each use of a private name of another package, and each bypass of a constructor."""
    trees = {file: ast.parse(text) for file, text in files.items()}
    declared = {part_of(file): set() for file in files}
    for file, tree in trees.items():
        declared[part_of(file)].update(attributes_declared(tree))

    found = set()
    for file, tree in trees.items():
        own = part_of(file)
        for name in names_reached(tree):
            if name == "__new__" or (is_private(name) and name not in declared[own]):
                found.add((file, name))
        for name in imported(ast.walk(tree)):
            if name[0] == "multiscale" and is_private(name[-1]) and name[1] != own:
                found.add((file, name[-1]))
    return found


def test_no_package_reaches_into_another():
    found = trespasses(sources())
    assert found == set()


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("model._memo", "_memo"),
        ("self.model._memo = {}", "_memo"),
        ("getattr(model, '_memo')", "_memo"),
        ("reduced.full._horizon()", "_horizon"),
        ("from multiscale.model.a import _read", "_read"),
    ],
)
def test_a_reach_into_another_package_is_found(text, name):
    home = {"model/a.py": "class Model:\n    def _horizon(self):\n        self._memo = {}"}
    assert trespasses(home | {"model/b.py": text}) == set()
    assert trespasses(home | {"sweeps/b.py": text}) == {("sweeps/b.py", name)}


def test_a_bypass_of_a_constructor_is_found():
    assert trespasses({"model/a.py": "object.__new__(Model)"}) == {("model/a.py", "__new__")}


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
            if owner == "multiscale" or (is_private(node.attr) and owner != "self"):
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
