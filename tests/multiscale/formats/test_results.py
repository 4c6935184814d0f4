"""A result says what made it, and writing one never spoils an earlier one."""

import json
import stat

import pandas as pd
import pytest
import xarray as xr

import multiscale
from multiscale import InputError, Model, Strata, load, load_result, save_result
from multiscale.formats.files import write_files

DECAY = Model(
    None,
    {"x": 5},
    {"μ": 2},
    flows=[{"from": "x", "rate": "μ*own*x"}],
    strata=Strata({"g": ["a", "b"], "own": [1, 2]}, ["g"], ["x"]),
    time=1,
)


@pytest.mark.parametrize(
    ("job", "settings"),
    [
        (lambda m: multiscale.simulate(m, rtol=1e-7), {"rtol": 1e-7, "solver": "Rodas5P"}),
        (lambda m: multiscale.sweep(m, {"x": [1]}, atol=1e-5), {"rtol": 1e-6, "atol": 1e-5}),
        (lambda m: multiscale.simulate_stochastic(m, runs=2, seed=7), {"seed": 7}),
    ],
)
def test_paths_record_the_model_as_it_was_run(job, settings, tmp_path):
    job(DECAY)
    model = DECAY.with_values({"μ": 3, "own": 4})
    save_result(result := job(model), tmp_path / "paths.nc")
    xr.testing.assert_equal(again := load_result(tmp_path / "paths.nc"), result)
    expected = settings | {"format": 1, "multiscale": multiscale.__version__}
    assert {name: again.attrs[name] for name in expected} == expected
    assert json.loads(again.attrs["parameters"]) == {"μ": 3}
    assert load(tmp_path / "paths.nc") == model


@pytest.mark.parametrize(
    "words",
    [
        "reduce michaelis_menten --set K=3",
        "verify michaelis_menten --set K=3",
        "equilibria michaelis_menten --set K=3",
        "timescales michaelis_menten --set K=3",
        "r0 sir --infected I --set gamma=3",
        "simulate sir --stochastic --runs 2 --set gamma=3",
    ],
)
def test_json_records_the_model_as_it_was_run(words, command, tmp_path):
    document = json.loads(command("multiscale", *words.split(), "--json")[1])
    assert (document["format"], document["multiscale"]) == (1, multiscale.__version__)
    changed, record = words.split()[-1].removesuffix("=3"), document["provenance"]
    assert record["parameters"][changed] == 3
    (tmp_path / "again.toml").write_text(record["model_file"], "utf-8")
    assert load(tmp_path / "again.toml") == load(words.split()[1]).with_values({changed: 3})
    if "eps" in document:
        assert record["rtol"] == [1e-11] * len(document["eps"])


def test_further_dimensions_become_columns(tmp_path):
    data = xr.Dataset({"x": (("t", "kind"), [[1, 2]])}, {"t": [0], "kind": ["@a", "b"]})
    save_result(data, tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv").to_dict("list")
    assert table == {"kind": ["'@a", "b"], "t": [0, 0], "x": [1, 2]}


def test_files_are_replaced_together_or_not_at_all(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / "c").mkdir()
    with pytest.raises(InputError, match="Cannot write"):
        write_files({tmp_path / name: "new" for name in "abcd"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]
    assert (tmp_path / "a").read_text() == "old"


def test_a_link_and_permissions_outlive_a_write(tmp_path):
    private, link = tmp_path / "private.toml", tmp_path / "link.toml"
    private.touch(0o600)
    link.symlink_to(private)
    multiscale.save(DECAY, link)
    assert (link.is_symlink(), stat.S_IMODE(private.stat().st_mode)) == (True, 0o600)
    assert load(private) == DECAY
