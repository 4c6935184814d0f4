"""A model that begins at another time than 0 is the same model, on another axis."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import multiscale
from multiscale import InputError, Model, ReductionWarning, SolveError, simulate


def forced(begin):
    """x = cos(t - begin), until it is halved 2.3 later. z gains 1 in a window of 1e-3."""
    equations = {"x": "-sin(t - t0)*scale", "z": "1000*(t0 + 1.1 <= t < t0 + 1.101)"}
    events = [{"at": "t0 + 2.3", "set": {"x": "x/2", "scale": 0.5}}]
    initial = {"x": "1 + t - t0", "z": 0, "scale": 1}
    return Model(equations, initial, {"t0": begin}, begin=begin, time=begin + 5, events=events)


@pytest.mark.parametrize("begin", [1990, -5, -2.2, 0.1])
@pytest.mark.parametrize("solve", [simulate, lambda m: multiscale.sweep(m, {"z": [0]}).isel(run=0)])
def test_times_are_read_and_shown_on_the_models_axis(begin, solve):
    paths = solve(forced(begin))
    assert paths["t"].values[[0, -1]].tolist() == [begin, begin + 5]
    elapsed = paths["t"].values - begin
    exact = np.cos(elapsed) * np.where(elapsed > 2.3 - 1e-9, 0.5, 1)
    np.testing.assert_allclose(paths["x"], exact, atol=1e-6)
    assert paths["z"][-1] == pytest.approx(1, rel=1e-6)


def test_a_run_may_end_at_0_and_is_saved_so(tmp_path):
    multiscale.save(forced(-5), tmp_path / "model.toml")
    assert multiscale.load(tmp_path / "model.toml") == forced(-5)


def test_repeats_and_saved_times_meet_in_spite_of_rounding():
    model = Model(initial={"n": 0}, begin=1990, events=[{"every": 0.1, "set": {"n": "n + 1"}}])
    counts = simulate(model, np.linspace(1990, 2000, 101))["n"]
    assert counts.values.tolist() == list(range(1, 102))


@pytest.mark.parametrize("begin", [1990, -24, 2_460_000])
@pytest.mark.parametrize(
    ("test", "count"), [("mod(t, 1) > 0.5", 5), ("mod(t, 2) == 0", 2), ("floor(t) > t0 + 2", 1)]
)
def test_a_start_on_the_jump_of_a_test(begin, test, count):
    events = [{"when": test, "set": {"n": "n + 1"}}]
    equations = {"x": "floor(t + x/1e9) > t0"}
    model = Model(equations, {"x": 0, "n": 0}, {"t0": begin}, begin=begin, events=events)
    paths = simulate(model, [begin + 5])
    assert (paths["n"].item(), paths["x"].item()) == (count, pytest.approx(4))


@pytest.mark.parametrize("begin", [1990, 1.7e9])
def test_the_date_of_an_event_is_fitted(begin):
    events = [{"at": "first", "set": {"G": "G + 1"}}]
    equations = {"G": "-G", "A": "G"}
    model = Model(equations, {"G": 0, "A": 0}, {"first": begin + 2}, begin=begin, events=events)
    elapsed = np.arange(0.5, 12, 0.5)
    data = {"t": begin + elapsed, "A": 1 - np.exp(-np.maximum(elapsed - 2.7, 0))}
    found = multiscale.fit(model, data, "first", starts=1).parameters["first"].estimate
    assert found - begin == pytest.approx(2.7, abs=1e-4)


def test_a_thin_layer_at_a_late_start_keeps_its_digits():
    model = Model({"z": "-1e15*z"}, {"z": 1}, begin=1990, time=2000)
    assert abs(simulate(model)["z"][-1]) < 1e-10


def test_errors_give_the_models_time():
    with pytest.raises(SolveError, match="t = 1991") as stop:
        simulate(Model({"x": "x^2"}, {"x": 1}, begin=1990, time=2000))
    assert stop.value.time == pytest.approx(1991, abs=1e-4)
    with pytest.raises(InputError, match="Did you mean 2020"):
        Model({"x": "x"}, {"x": 1}, begin=1990, time=30)
    with pytest.raises(InputError, match="none below 1990"):
        simulate(forced(1990), [0, 1])


def tracking(fast="(sin(t) - z)/eps"):
    equations = {"x": "z", "z": fast}
    return Model(equations, {"x": 0, "z": 0}, {"eps": 0.01}, small="eps", begin=1990, time=1995)


def test_a_reduction_and_its_verdict(tmp_path, command):
    reduced = multiscale.reduce(tracking(), order=1)
    multiscale.save(reduced, tmp_path / "reduced.toml")
    t = np.array([1990, 1992, 1995])
    found = simulate(multiscale.load(tmp_path / "reduced.toml"), t)["x"]
    np.testing.assert_allclose(found, np.cos(1990) - np.cos(t) - 0.01 * np.sin(t), atol=1e-6)
    assert reduced.composite([1990])["z"].item() == pytest.approx(0, abs=1e-9)

    result = multiscale.verify(tracking())
    assert "holds on [1990, 1995]" in str(result)
    assert 1990 < result.t_b < 1991 and 1990 < result.own_eps.layer_ends < 1990.2
    assert result.solutions()["t"].values[[0, -1]].tolist() == [1990, 1995]


def test_a_loss_of_attraction_has_its_date():
    model = tracking("(t - 1993.25)*(z - 1)/eps")
    with pytest.warns(ReductionWarning, match="t = 1993.25"):
        assert multiscale.reduce(model).valid_until == pytest.approx(1993.25)
    assert multiscale.verify(model).valid_until == pytest.approx(1993.25)


def test_data_are_in_the_models_time_or_are_dates():
    model = Model({"x": "-k*x"}, {"x": 1}, {"k": 1}, begin=1990)
    years = np.arange(1992, 1997)
    values = np.exp(-0.3 * (years - 1990))
    for times in ({"t": years}, {"date": [f"{year}-01-01" for year in years]}):
        found = multiscale.fit(model, times | {"x": values}, "k", unit="years", starts=1)
        assert found.parameters["k"].estimate == pytest.approx(0.3, rel=1e-6)
        assert found.curves["t"][0] == 1990
    with pytest.raises(InputError, match="before the model starts, at t = 1990"):
        multiscale.fit(model, {"t": years - 1990, "x": values}, "k")


def test_commands(tmp_path, command):
    model = Model(initial={"x": 0}, flows=[{"to": "x", "rate": "t - 1990"}], begin=1990, time=2000)
    multiscale.save(model, path := tmp_path / "model.toml")
    table = pd.read_csv(io.StringIO(command("multiscale", "simulate", path, "--time", 1994)[1]))
    np.testing.assert_allclose(table.iloc[[0, -1]], [[1990, 0], [1994, 8]], atol=1e-6)
    random = json.loads(command("multiscale", "simulate", path, "--stochastic", "--json")[1])
    assert random["t"][0] == random["provenance"]["begin"] == 1990
    assert random["states"]["x"]["mean"][-1] == pytest.approx(50, abs=4 * np.sqrt(50 / 1000))


def test_time_scales_and_the_search_for_a_reduction():
    model = Model({"x": "-z", "z": "1000*(x - z)"}, {"x": 1, "z": 0}, begin=1990, time=1993)
    assert multiscale.timescales(model).times[-1] == 1993
    proposal = multiscale.auto_reduce(model)
    assert proposal.fast == ("z",) and 1990 < proposal.interval[0] < 1990.3
