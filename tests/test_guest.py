"""The packages leave their host as it was, and every command explains itself."""

import re
import shlex
import subprocess
import sys

import pytest
import typer

import multiscale.cli
import tamanrasset.cli

# The libraries are imported first, since what they do on import is not ours to change.
HOST = """
import importlib, logging, os, pkgutil, sys, warnings

before = dict(os.environ), list(warnings.filters)
import multiscale, tamanrasset
assert before == (dict(os.environ), list(warnings.filters))
assert not {"jax", "matplotlib", "sympy"} & set(sys.modules)

import diffrax, jax, matplotlib, numpy, pandas, scipy.stats, sympy, xarray
jax.devices()

def state():
    root = logging.getLogger()
    return {
        "jax": dict(jax.config.values),
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "logging": (root.level, list(root.handlers), logging.root.manager.disable),
        "environment": dict(os.environ),
        "numpy": (numpy.geterr(), numpy.get_printoptions()),
        "python": (sys.getrecursionlimit(), warnings.formatwarning, sys.excepthook),
    }

before = state()
for package in (multiscale, tamanrasset):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
model = multiscale.load("michaelis_menten")
assert multiscale.simulate(multiscale.reduce(model))["s"].dtype == "float64"
multiscale.sweep(model, {"K": [1, 2]})
assert not [part for part, value in state().items() if value != before[part]], "changed"
assert jax.numpy.ones(1).dtype == "float32"
assert "matplotlib.pyplot" not in sys.modules
"""

GROUPS = {p.__name__: typer.main.get_command(p.cli.app) for p in (multiscale, tamanrasset)}


def test_importing_and_solving_change_no_setting():
    done = subprocess.run([sys.executable, "-c", HOST], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "words", [f"{n} {c}".strip() for n, group in GROUPS.items() for c in ("", *group.commands)]
)
def test_help_has_an_example_whose_options_exist(words, command):
    status, out, _ = command(*words.split(), "--help")
    example = re.search(r"Example: (.*?)(\n\n|\Z)", out, re.DOTALL)[1]
    assert status == 0
    assert example.startswith(words)
    program, name, *arguments = shlex.split(example)
    assert GROUPS[program].commands[name].make_context(name, arguments).args == []


@pytest.mark.parametrize(
    "words", ["multiscale verify repelling", "tamanrasset study --strata none --set alpha_S=1e-3"]
)
def test_a_closed_pipe_costs_no_file(words, tmp_path):
    line = f"{shlex.quote(sys.executable)} -m {words} --out . | true"
    subprocess.run(line, shell=True, cwd=tmp_path)
    assert (tmp_path / "report.html").exists()


def test_a_closed_pipe_is_no_error():
    line = f"{shlex.quote(sys.executable)} -m multiscale simulate sir --points 50000 | head -1"
    done = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("t,S,I,R\n", "")
