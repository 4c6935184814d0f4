"""`multiscale simulate --json`, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import multiscale

# x = exp(-t), and z = (exp(-t) - exp(-t/eps))/(1 - eps).
LAGGING = """
time = 1
small = "eps"
parameters = { eps = 0.1 }
initial = { x = 1, z = 0 }
equations = { x = "-x", z = "(x - z)/eps" }
"""
CELLS = """
time = 1
initial = { x = 1, lost = 0 }
flows = [{ from = "x", to = "lost", rate = "k*x" }]

[strata]
table = { town = ["=1+1", "é", "c"], k = [1, 2, 3] }
axes = ["town"]
states = ["x"]
"""


@pytest.fixture
def simulate(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, options=""):
        Path("model.toml").write_text(text, "utf-8")
        line = f"multiscale simulate model.toml --json {options}"
        status, out, err = command(*line.split())
        assert status == 0, err
        return json.loads(out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    return run


@pytest.mark.parametrize(
    ("options", "kind", "order", "z"),
    [
        ("", "full", None, lambda t: (np.exp(-t) - np.exp(-10 * t)) / 0.9),
        ("--reduced", "reduced", 0, lambda t: np.exp(-t)),
        ("--reduced --order 1", "reduced", 1, lambda t: 1.1 * np.exp(-t)),
        ("--composite", "composite", 0, lambda t: np.exp(-t) - np.exp(-10 * t)),
    ],
)
def test_each_kind_of_solution(simulate, options, kind, order, z):
    document = simulate(LAGGING, f"--points 5 {options}")
    times = np.linspace(0, 1, 5)

    assert (document["kind"], document["order"]) == (kind, order)
    assert (document["t"], document["cells"], document["warning"]) == (list(times), None, None)
    assert list(document["outputs"]) == ["x", "z"]
    np.testing.assert_allclose(document["outputs"]["x"], np.exp(-times), rtol=1e-5)
    np.testing.assert_allclose(document["outputs"]["z"], z(times), atol=1e-5)


def test_an_output_with_cells_has_a_row_for_each_time(simulate):
    document = simulate(CELLS, "--points 2")
    left = np.exp(-np.array([1, 2, 3]))

    assert document["cells"] == {"town": ["=1+1", "é", "c"]}
    np.testing.assert_allclose(document["outputs"]["x"], [[1, 1, 1], left], rtol=1e-5)
    np.testing.assert_allclose(document["outputs"]["lost"], [0, 3 - left.sum()], rtol=1e-5)


def test_the_record_gives_the_model_as_it_was_run(simulate):
    dated = LAGGING.replace("time = 1", "begin = 1990\ntime = 1991")
    document = simulate(dated, "--set eps=0.5 --time 1992 --rtol 1e-8")
    made_from = document["provenance"]

    assert (document["model"], document["multiscale"]) == ("model", multiscale.__version__)
    assert (document["t"][0], document["t"][-1]) == (1990, 1992)
    assert (made_from["rtol"], made_from["solver"]) == (1e-8, "Rodas5P")
    Path("again.toml").write_text(made_from["model_file"], "utf-8")
    assert multiscale.load("again.toml").parameters == {"eps": 0.5}


def test_files_are_written_beside_the_json(simulate):
    document = simulate(LAGGING, "--out paths.csv --plot paths.png")

    np.testing.assert_allclose(pd.read_csv("paths.csv")["z"], document["outputs"]["z"], rtol=1e-12)
    assert Path("paths.png").read_bytes().startswith(b"\x89PNG")


def test_a_doubtful_solution_says_so(simulate):
    lorenz = """
    time = 60
    initial = { x = 1, y = 1, z = 1 }
    equations = { x = "10*(y - x)", y = "x*(28 - z) - y", z = "x*y - 8*z/3" }
    """
    with pytest.warns(multiscale.AccuracyWarning) as caught:
        document = simulate(lorenz)
    assert document["warning"] in str(caught[0].message)
