"""Imports point one way, and `tamanrasset` uses the public API alone."""

import ast
from pathlib import Path

import pytest

import multiscale

ROOT = Path(__file__).parent.parent
LAYERS = [
    "errors",
    "limits",
    "model",
    "formats",
    "solvers",
    "storage",
    "reduction",
    "analysis",
    "sweeps",
]
LAYERS += ["fitting", "stochastic", "scaling", "report", "cli"]


def imported(path, top_only):
    tree = ast.parse(path.read_text("utf-8"))
    for node in tree.body if top_only else ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    allowed = [*LAYERS[: LAYERS.index(layer) + 1], "__version__"]
    paths = [*ROOT.glob(f"multiscale/{layer}/**/*.py"), *ROOT.glob(f"multiscale/{layer}.py")]
    assert paths
    for path in paths:
        used = {name[1] for name in imported(path, True) if name[0] == "multiscale" and name[1:]}
        assert used <= set(allowed), path
        assert "tamanrasset" not in {name[0] for name in imported(path, False)}, path


def test_tamanrasset_uses_the_public_api():
    names = (name for path in ROOT.glob("tamanrasset/**/*.py") for name in imported(path, False))
    assert {name[1] for name in names if name[0] == "multiscale" and name[1:]} <= {
        *multiscale.__all__
    }


@pytest.mark.parametrize("name", multiscale.__all__)
def test_every_public_name_loads_and_is_documented(name):
    assert getattr(multiscale, name).__doc__
    assert any(name in page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
