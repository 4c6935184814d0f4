"""The events of a model in stochastic runs, against exact distributions."""

import numpy as np
import pytest

from multiscale import InputError, Model, SolveError, Strata, simulate_stochastic

RUNS = 2000


def is_near(samples, mean):
    return abs(float(samples.mean()) - mean) < 4 * float(samples.std()) / np.sqrt(RUNS)


def deaths(events, start=0, **initial):
    flows = [{"from": "A", "rate": "k*A"}]
    return Model(initial={"A": start, "k": 0.5, **initial}, flows=flows, events=events)


@pytest.mark.parametrize(("method", "dose"), [("exact", 20), ("tau", 2000)])
def test_doses_and_a_change_of_rate(method, dose):
    events = [{"every": 1.1, "set": {"A": f"A + {dose}"}}, {"at": 3, "set": {"k": "k/2"}}]
    paths = simulate_stochastic(deaths(events), [0, 3.3], runs=RUNS, method=method)
    assert (paths["A"][:, 0] == dose).all() and (paths["k"] == [0.5, 0.25]).all()
    survivals = np.append(np.exp(-0.5 * (3 - 1.1 * np.arange(3)) - 0.25 * 0.3), 1)
    assert is_near(paths["A"][:, 1], dose * survivals.sum())
    variance = dose * np.sum(survivals * (1 - survivals))
    assert float(paths["A"][:, 1].var()) == pytest.approx(variance, rel=0.15)


def test_a_share_is_rounded_at_random_and_nobody_is_lost():
    strata = Strata({"age": ["young", "old"], "people": [7, 12]}, ["age"], ["S", "V"])
    events = [{"at": 1995, "set": {"S": "0.8*S", "V": "V + 0.2*S"}}]
    flows = [{"from": "V", "to": "S", "rate": "V"}]
    initial = {"S": "people", "V": 0}
    model = Model(initial=initial, flows=flows, strata=strata, events=events, begin=1990)
    paths = simulate_stochastic(model, [1995], runs=RUNS).isel(t=0)
    assert (paths["S"] + paths["V"] == [7, 12]).all()
    assert is_near(paths["V"][:, 0], 1.4) and is_near(paths["V"][:, 1], 2.4)


def test_a_test_of_the_counts_is_made_after_each_move():
    event = {"when": "x >= 5", "set": {"x": 0, "rounds": "rounds + 1"}}
    model = Model(initial={"x": 0, "rounds": 0}, flows=[{"to": "x", "rate": "6*t"}], events=[event])
    paths = simulate_stochastic(model, [3], runs=RUNS)
    assert paths["x"].max() == 4
    assert is_near(5 * paths["rounds"] + paths["x"], 27)


def test_a_test_of_t_and_delays_that_overlap():
    event = {"when": "mod(t, 1) > 0.25", "delay": 2.5, "set": {"n": "n + at_trigger(t)", "k": 0.5}}
    paths = simulate_stochastic(deaths([event], n=0), [2.7, 4.8], runs=4)
    np.testing.assert_allclose(paths["n"], [[0, 0.25 + 1.25 + 2.25]] * 4, rtol=1e-9)


def test_what_cannot_be_a_count_or_be_located_is_refused():
    with pytest.raises(SolveError, match="t = 1: an event makes the count A negative"):
        simulate_stochastic(deaths([{"at": 1, "set": {"A": "A - 9", "k": 1}}], 5), [2], runs=4)
    with pytest.raises(InputError, match="cannot locate"):
        simulate_stochastic(deaths([{"when": "t > A", "set": {"k": 1}}]), [2])
