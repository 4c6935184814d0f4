import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

GOOD = 'time = 1\n[parameters]\nk = 2\n[initial]\nx = 1\n[equations]\nx = "-k*x"\n'


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda text, name="model.toml": (tmp_path / name).write_text(text, encoding="utf-8")


def test_simulate_prints_a_column_for_each_state(command, write):
    write(GOOD)
    options = "--points 5 --time 2 --set k=1/2 --set x=3 --rtol 1e-10"
    status, out, _ = command("multiscale", "simulate", "model.toml", *options.split())
    table = pd.read_csv(io.StringIO(out))
    assert (status, list(table), table["t"].tolist()) == (0, ["t", "x"], [0, 0.5, 1, 1.5, 2])
    np.testing.assert_allclose(table["x"], 3 * np.exp(-table["t"] / 2), rtol=1e-8)


def test_strata_give_a_row_for_each_time_and_cell_and_labels_stay_text(command, write):
    write(GOOD + '[strata]\ntable = "cells.csv"\naxes = ["g"]\nstates = ["x"]\n')
    write("g\n=1+1\né\n", "cells.csv")
    for name in ("out.csv", "out.nc"):
        assert command("multiscale", "simulate", "model.toml", "--points", 2, "--out", name)[0] == 0
    table, data = pd.read_csv("out.csv"), xr.load_dataset("out.nc")
    assert (list(table), table["g"].tolist()) == (["t", "g", "x"], ["'=1+1", "é"] * 2)
    assert data["g"].values.tolist() == ["=1+1", "é"]
    np.testing.assert_allclose(data["x"], [[1, 1], [np.exp(-2)] * 2], rtol=1e-5)


def test_a_saved_reduction_gives_the_columns_of_the_full_model(command, write):
    status, out, _ = command("multiscale", "reduce", "fast_binding", "--json", "--out", "r.toml")
    assert (status, strict(out)["initial"]["S"]) == (0, pytest.approx(2**0.5))
    table = pd.read_csv(io.StringIO(command("multiscale", "simulate", "r.toml")[1]))
    assert list(table) == ["t", "S", "E", "C", "P"]
    np.testing.assert_allclose(table["C"], table["S"] * table["E"], atol=1e-12)


def test_verify_prints_the_documented_json(command):
    status, out, err = command(
        "multiscale", "verify", "linear_threshold", "--json", "--eps", "1e-3,1e-4,1e-5"
    )
    document = strict(out)
    assert (status, document["verdict"], document["states"]) == (0, "holds", 2)
    assert (document["eps"], document["valid_until"]) == ([1e-3, 1e-4, 1e-5], None)
    assert {"name", "holds", "detail"} <= set(document["hypotheses"][0])
    assert {"errors", "order", "expected_order", "constant"} <= set(document["bounds"]["outer"])
    assert document["stability"]["eps_star"] == pytest.approx(0.5)
    assert "eps = 0.0001" in err


def test_verify_judges_a_file_of_the_users(command, write):
    write('[initial]\nx = 1\n[equations]\nx = "2*x"\n')
    status, out, _ = command("multiscale", "verify", "linear_threshold", "--against", "model.toml")
    assert status == 3
    assert "'model' as a reduction fails" in out


def test_equilibria(command):
    status, out, _ = command("multiscale", "equilibria", "linear_threshold", "--json")
    (point,) = strict(out)["equilibria"]
    assert (status, point["type"]) == (0, "stable node")
    np.testing.assert_allclose(np.array(point["eigenvalues"])[:, 0], np.roots([1, 98, 100])[::-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reduce repelling", "repels"),
        ("simulate van_der_pol --reduced", "stops attracting"),
    ],
)
def test_a_refusal_exits_with_3(command, arguments, message):
    status, out, err = command("multiscale", *arguments.split())
    assert (status, out) == (3, "")
    assert message in err


def test_a_failed_solve_exits_with_1_and_keeps_the_old_file(command, write, tmp_path):
    write(GOOD.replace("-k*x", "k*x^2"))
    write("old", "out.csv")
    status, _, err = command("multiscale", "simulate", "model.toml", "--out", "out.csv")
    assert (status, (tmp_path / "out.csv").read_text()) == (1, "old")
    assert "stopped at t = 0.5" in err


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (GOOD.replace("-k*x", "-kk*x"), "simulate", "[equations] x: unknown name 'kk'. Did you"),
        (GOOD.replace("x = 1", ""), "simulate", "'x' has no start. Add a line"),
        (GOOD.replace("k = 2", "k = inf"), "simulate", "[parameters] k: the value is not finite"),
        (GOOD + '[definitions]\na = "b"\nb = "a"', "simulate", "circular definition"),
        (GOOD.replace('"', ""), "simulate", "line 7"),
        (GOOD.replace("time = 1", ""), "simulate", "no horizon"),
        (GOOD, "simulate --set K=1", "--set: Cannot set 'K'"),
        (GOOD, "simulate --set k", "NAME=VALUE"),
        (GOOD, "simulate --time nan", "not finite"),
        (GOOD, "simulate --points 1000000000000", "over the limit"),
        (GOOD, "simulate --out paths.xlsx", ".csv or .nc"),
        (GOOD, "simulate --order 1", "Add --reduced"),
        (GOOD, "reduce", "names no small parameter"),
        (GOOD, "reduce --order 4", "0, 1, 2 or 3"),
        (GOOD, "reduce --out model.toml", "would replace the full model"),
        (GOOD, "verify --eps 0.1,-1", "positive values"),
    ],
    ids=lambda text: text[-20:],
)
def test_bad_input_exits_with_2_and_names_the_place(command, write, text, arguments, message):
    write(text)
    status, out, err = command("multiscale", *arguments.split(), "model.toml")
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    "arguments", ["simulate", "equilibria", "timescales", "small-parameters", "r0 --infected I"]
)
def test_json_records_its_version_and_its_model(command, arguments):
    status, out, _ = command("multiscale", *arguments.split(), "sir_births", "--json")
    document = strict(out)
    assert (status, document["format"], document["model"]) == (0, 1, "sir_births")
    assert document["provenance"]["parameters"]["mu"] == 0.01
