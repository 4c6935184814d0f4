"""Any name that a model may have is saved or refused at once, and a CSV has its record."""

import json

import numpy as np
import pytest

from multiscale import (
    InputError,
    Model,
    Strata,
    load_result,
    save,
    save_result,
    simulate,
    simulate_stochastic,
    sweep,
)


def by(axis):
    strata = Strata({axis: ["a", "b"]}, [axis], ["x"])
    return Model({"x": "-k*x"}, {"x": 1}, {"k": 1}, time=1, strata=strata)


@pytest.mark.parametrize("axis", ["run", "status", "steps"])
@pytest.mark.parametrize("out", [None, "out.nc", "out.csv"])
def test_an_axis_that_clashes_is_refused_before_any_run(axis, out, tmp_path):
    with pytest.raises(InputError, match=f"'{axis}' would name two things"):
        sweep(by(axis), {"k": [1]}, out=out and tmp_path / out, progress=pytest.fail)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("axis", ["cell", "error", "file", "index", "âge"])
def test_other_axes_are_saved(axis, tmp_path):
    with sweep(by(axis), {"k": [2]}, [1], out=tmp_path / "out.nc", driver="direct") as result:
        assert result[axis].values.tolist() == ["a", "b"]
        np.testing.assert_allclose(result["x"], np.exp(-2), rtol=1e-5)


def test_totals_leave_no_axis_to_clash():
    result = sweep(by("status"), {"k": [2]}, [1], totals=True, driver="direct")
    np.testing.assert_allclose(result["x"], 2 * np.exp(-2), rtol=1e-5)


def test_a_csv_has_its_record_and_the_command_prints_json(command, tmp_path):
    save(Model({"x": "k*x^2"}, {"x": 1}, {"k": 1}, time=1), tmp_path / "m.toml")
    words = ["--grid", "k=0,0.5,2", "--rtol", "1e-7", "--json", "--out", tmp_path / "out.csv"]
    status, printed, _ = command("multiscale", "sweep", tmp_path / "m.toml", *words)
    assert status == 0
    summary = json.loads(printed)
    assert (summary["runs"], summary["statuses"]) == (3, {"ok": 2, "singular": 1})

    record = load_result(tmp_path / "out.csv.json")
    assert record["rtol"] == 1e-7
    assert "k*x^2" in record["model_file"]


def test_any_saved_csv_has_its_record(tmp_path):
    save_result(simulate(by("g").with_values({"k": 3})), tmp_path / "paths.csv")
    assert json.loads(load_result(tmp_path / "paths.csv.json")["parameters"]) == {"k": 3}


def test_stochastic_runs_refuse_a_state_called_run():
    model = Model(initial={"run": 5}, flows=[{"from": "run", "rate": "run"}], time=1)
    with pytest.raises(InputError, match="'run' would name two things"):
        simulate_stochastic(model)
