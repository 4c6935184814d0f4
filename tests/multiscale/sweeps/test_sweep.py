"""Designs, reduced models and errors, files, resuming, and clusters."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from oracles import final_size

from multiscale import InputError, Model, Strata, grid, load, plot_sweep, sample, save, sweep

DECAY = Model({"x": "-k*x"}, {"x": 1}, {"k": 1}, time=2, name="decay")
FOLLOWER = Model(
    {"x": "-x", "z": "(x - z)/eps"}, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps", time=2
)
RATES = np.linspace(0, 3, 50)


def check_decay(result, rates=RATES):
    np.testing.assert_allclose(result["x"], np.exp(-np.outer(rates, result["t"])), rtol=1e-5)
    assert (result["status"] == "ok").all()


def test_a_grid_has_every_combination():
    design = grid({"k": [1, 2], "x": [3, 4, 5]})
    result = sweep(DECAY, design, [1, 0])
    assert result["x_start"].values.tolist() == [3, 4, 5] * 2
    np.testing.assert_allclose(result["x"][:, 0], design["x"] * np.exp(-design["k"]), rtol=1e-5)


def test_a_sample_is_seeded_and_even():
    ranges = {"a": (0, 8), "b": (1e-8, 1, "log")}
    design = sample(ranges, 64, seed=1)
    for values in (design["a"], -np.log10(design["b"])):
        assert np.bincount(values.astype(int)).tolist() == [8] * 8
    np.testing.assert_array_equal(design["a"], sample(ranges, 64, seed=1)["a"])
    assert not np.allclose(design["a"], sample(ranges, 64, seed=2)["a"])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"K": [1]}, {}, "Did you mean 'k'"),
        ({"k": [1, np.nan]}, {}, "run 1 is not finite"),
        ({"k": [1, 2], "x": [1, 2, 3]}, {}, "multiscale.grid"),
        ({"k": []}, {}, "flat list"),
        ({}, {}, "list of values"),
        ({"k": [1]}, {"kind": "reduced"}, "no small parameter"),
        ({"k": [1]}, {"driver": "llvm"}, "auto, kernel, xla"),
        ({"k": [1]}, {"chunk": 0}, "positive"),
        ({"k": np.ones(10**4)}, {"times": np.ones(10**5)}, "out="),
    ],
)
def test_a_wrong_sweep_is_refused(values, options, message):
    with pytest.raises(InputError, match=message):
        sweep(DECAY, values, **options)


def test_the_start_of_each_reduced_run_is_the_end_of_its_own_layer():
    rates = np.array([1e-4, 1e-3, 1.5e-3, 4e-3, 1e-3])
    result = sweep(load("hiv_cells"), {"alpha_I": rates}, [0], kind="reduced", totals=True)
    expected = [601 * final_size(601, 3, rate) for rate in rates]
    np.testing.assert_allclose(result["S"][:, 0], expected, rtol=1e-8)


@pytest.mark.parametrize("order", [0, 1])
def test_a_layer_in_far_smaller_amounts_or_far_slower_is_still_followed(order):
    binding = "on*(L*R - c*C)/eps"
    equations = {"L": f"-{binding}", "R": f"-{binding}", "C": binding}
    values = {"c": 1, "on": 1, "eps": 1e-3}
    model = Model(equations, {"L": "2*c", "R": "c", "C": 0}, values, small="eps", time=1)
    c, on = np.array([[1e-3, 1e-9, 1e-12, 1e-9, 1, 1e6], [1, 1, 1, 1e9, 1e-10, 1]])
    result = sweep(model, {"c": c, "on": on}, [0], kind="reduced", order=order)
    np.testing.assert_allclose(result["C"][:, 0] / c, 2 - np.sqrt(2), rtol=1e-6)


def test_a_corrected_start_follows_swept_starts():
    s, eps = np.array([0.5, 1, 3]), np.array([0.01, 0.02, 0.03])
    result = sweep(load("michaelis_menten"), {"s": s, "eps": eps}, [0], kind="reduced", order=1)
    np.testing.assert_allclose(result["s"][:, 0], s - eps * (s + 0.5) * s / (s + 1) ** 2, 1e-8)


def test_a_run_whose_layer_ends_on_another_branch_is_marked():
    result = sweep(load("bistable_layer"), {"z": [2, -0.5, 0.01]}, [1], kind="reduced")
    assert result["status"].values.tolist() == ["ok", "other branch", "ok"]
    np.testing.assert_array_equal(result["z"][:, 0], [1, np.nan, 1])


@pytest.mark.parametrize("stratified", [False, True])
def test_a_reduced_run_ends_where_its_manifold_stops_attracting(stratified):
    strata = Strata({"g": ["a", "b"]}, ["g"], ["z"]) if stratified else None
    equations, parameters = {"x": "k", "z": "(x - 1)*z/eps"}, {"eps": 0.01, "k": 0.1}
    model = Model(equations, {"x": 0, "z": 1}, parameters, strata=strata, small="eps", time=3)
    result = sweep(model, {"k": [0.2, 0.6]}, [0, 1, 2, 3], kind="reduced")
    assert result["status"].values.tolist() == ["ok", "not attracting"]
    np.testing.assert_allclose(result["x"], [[0, 0.2, 0.4, 0.6], [0, 0.6, np.nan, np.nan]])


def test_the_error_between_full_and_reduced():
    eps, t = np.geomspace(1e-4, 1e-2, 5)[:, None], np.array([0, 1, 2])
    result = sweep(FOLLOWER, {"eps": eps[:, 0]}, t, kind="error", rtol=1e-10, atol=1e-13)
    exact = (eps * np.exp(-t) - np.exp(-t / eps)) / (1 - eps)
    np.testing.assert_allclose(result["z"], exact, rtol=1e-5)
    np.testing.assert_allclose(result["error"], exact[:, 1], rtol=1e-5)


def test_lines_and_heat_maps_hold_the_values():
    lines = plot_sweep(sweep(DECAY, {"k": [1, 2]}), ax=Figure().add_subplot()).collections[0]
    np.testing.assert_allclose(lines.get_segments()[1][-1], [2, np.exp(-4)], rtol=1e-5)
    result = sweep(DECAY, grid({"k": [1, 2], "x": [1, 10, 100]}))
    ax = plot_sweep(result, "x", Figure().add_subplot())
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    expected = np.outer([1, 10, 100], np.exp([-2, -4]))
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, rtol=1e-5)


def interrupted(out):
    def stop(done, total):
        if done >= 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(DECAY, {"k": RATES}, out=out, chunk=10, progress=stop)


def test_an_interrupted_sweep_resumes_and_redoes_a_damaged_chunk(tmp_path):
    out, seen = tmp_path / "sweep.nc", []
    interrupted(out)
    damaged = tmp_path / "sweep.nc.parts" / "chunk-000000.npz"
    damaged.write_bytes(damaged.read_bytes()[:200])
    with sweep(DECAY, {"k": RATES}, out=out, progress=lambda done, _: seen.append(done)) as result:
        check_decay(result)
        assert (result["k"].dims, result.attrs["format"]) == (("run",), 1)
        (tmp_path / "again.toml").write_text(result.attrs["model_file"])
    assert seen == [10, 20, 30, 40, 50]
    assert load(tmp_path / "again.toml") == DECAY
    assert sorted(path.name for path in tmp_path.iterdir()) == ["again.toml", "sweep.nc"]


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"model": DECAY.with_values({"x": 2})}, "different model"),
        ({"values": {"k": RATES + 1e-12}}, "different design"),
        ({"times": [1]}, "different times"),
        ({"rtol": 1e-7}, "different rtol"),
    ],
)
def test_it_refuses_to_resume_onto_another_sweep(change, what, tmp_path):
    interrupted(tmp_path / "sweep.nc")
    with pytest.raises(InputError, match=what):
        sweep(**{"model": DECAY, "values": {"k": RATES}} | change, out=tmp_path / "sweep.nc")
    assert len(list(tmp_path.glob("*/chunk-*"))) == 2


def test_a_folder_of_the_users_in_the_way_is_left_whole(tmp_path):
    (tmp_path / "sweep.nc.parts").mkdir()
    (tmp_path / "sweep.nc.parts" / "mine.txt").write_text("notes")
    with pytest.raises(InputError, match="in the way"):
        sweep(DECAY, {"k": RATES}, out=tmp_path / "sweep.nc")
    assert (tmp_path / "sweep.nc.parts" / "mine.txt").read_text() == "notes"


def test_chunks_from_a_later_release_are_refused(tmp_path):
    interrupted(tmp_path / "sweep.nc")
    manifest = tmp_path / "sweep.nc.parts" / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 3}))
    with pytest.raises(InputError, match="Upgrade"):
        sweep(DECAY, {"k": RATES}, out=tmp_path / "sweep.nc")


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(DECAY, "decay.toml")
    return tmp_path


def test_the_same_command_resumes_after_a_kill(command, in_folder):
    words = ["sweep", "decay.toml", "--grid", "k=0:3:600", "--chunk", "2", "--out", "out.nc"]
    with subprocess.Popen([sys.executable, "-m", "multiscale", *words]) as process:
        while process.poll() is None and not (in_folder / "out.nc.parts/chunk-000005.npz").exists():
            time.sleep(0.005)
        process.kill()
    assert not (in_folder / "out.nc").exists()
    status, out, err = command("multiscale", *words)
    assert (status, out) == (0, "Runs: 600 ok. Driver: kernel on cpu.\n")
    assert int(err.split()[0]) >= 12
    check_decay(xr.load_dataset("out.nc"), np.linspace(0, 3, 600))


def test_a_table_of_runs_to_csv(command, in_folder):
    (in_folder / "runs.csv").write_text("My runs\nScenario;K\n=low;0,5\nhigh;2\n", "utf-8-sig")
    words = "sweep decay.toml --table runs.csv --points 2 --chunk 1 --out out.csv"
    assert command("multiscale", *words.split())[0] == 0
    table = pd.read_csv("out.csv")
    assert list(table) == ["run", "k", "Scenario", "t", "x", "status", "steps"]
    assert table["Scenario"].tolist() == ["'=low", "'=low", "high", "high"]
    np.testing.assert_allclose(table["x"], np.exp([0, -1, 0, -4]), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Give one of"),
        ("--grid k=0:1", "NAME=LOW:HIGH:N"),
        ("--grid k=0:1:5:log", "positive ends"),
        ("--grid k=0:1:1e12", "fewer values"),
        ("--grid k=0:1:1e6 --grid x=0:1:1e6", "fewer values"),
        ("--sample k=0:1 --runs 0", "from 1 up"),
        ("--table runs.csv", "the column 'kk' is not"),
    ],
)
def test_a_wrong_design_exits_with_2(command, in_folder, options, message):
    (in_folder / "runs.csv").write_text("kk,x\n1,2\n")
    status, _, err = command("multiscale", "sweep", "decay.toml", "--out", "o.nc", *options.split())
    assert status == 2
    assert message in err


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(command, in_folder):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill(done, total):
            if done >= 6 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        result = sweep(DECAY, {"k": RATES}, chunk=2, client=client, progress=kill)
        words = "sweep decay.toml --grid k=0:3:50 --chunk 20 --out out.nc --scheduler"
        assert command("multiscale", *words.split(), cluster.scheduler_address)[0] == 0
    assert not victims
    xr.testing.assert_identical(result, sweep(DECAY, {"k": RATES}))
    check_decay(xr.load_dataset("out.nc"))
