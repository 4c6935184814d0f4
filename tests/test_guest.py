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

LIGHT = """
import importlib, sys

for line in sys.stdin:
    sys.argv = line.split()
    try:
        importlib.import_module(f"{sys.argv[0]}.cli").main()
    except SystemExit as stop:
        assert not stop.code, line
    assert not {"jax", "diffrax", "matplotlib"} & set(sys.modules), line
    assert "--" not in sys.argv[1] or not {"numpy", "sympy"} & set(sys.modules), line
"""
LIGHT_COMMANDS = """\
multiscale --help
multiscale --version
tamanrasset --help
multiscale models
multiscale simulate michaelis_menten --out paths.nc
multiscale simulate hiv_cells --reduced
multiscale reduce implicit_manifold
multiscale verify michaelis_menten --json
multiscale sweep michaelis_menten --grid K=1,2 --out sweep.csv
multiscale timescales robertson
multiscale equilibria sir_births
multiscale r0 sir --infected I
multiscale fit michaelis_menten data.csv --free K --starts 1
tamanrasset study --strata none
"""

GROUPS = {p.__name__: typer.main.get_command(p.cli.app) for p in (multiscale, tamanrasset)}


def test_importing_and_solving_change_no_setting():
    done = subprocess.run([sys.executable, "-c", HOST], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_command_imports_jax_and_matplotlib_only_if_it_needs_them(tmp_path):
    (tmp_path / "data.csv").write_text("t,s\n1,0.77\n2,0.57\n4,0.28\n")
    words = [sys.executable, "-c", LIGHT]
    done = subprocess.run(words, input=LIGHT_COMMANDS, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("program", GROUPS)
def test_version(program, command):
    assert command(program, "--version") == (0, f"{program} {multiscale.__version__}\n", "")


def test_a_required_option_is_required(command):
    status, _, err = command("multiscale", "sweep", "sir", "--grid", "gamma=1,2")
    assert (status, "--out" in err) == (2, True)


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
