import json

import numpy as np
import pytest
import sympy as sp
from oracles import scipy_solve, stacked

from multiscale import (
    InputError,
    Model,
    ReductionError,
    auto_reduce,
    load,
    reduce,
    simulate,
    timescales,
    with_fast,
)
from multiscale.model.parser import parse

ENZYME = Model(
    initial={"S": 10, "E": "E0", "C": 0, "P": 0},
    parameters={"k1": 1, "k2": 2, "k3": 3, "E0": 0.01},
    flows=[
        {"name": "bind", "from": ["S", "E"], "to": "C", "rate": "k1*S*E"},
        {"name": "release", "from": "C", "to": ["S", "E"], "rate": "k2*C"},
        {"name": "convert", "from": "C", "to": ["P", "E"], "rate": "k3*C"},
    ],
    time=1000,
)


def test_robertson(command, tmp_path):
    found = json.loads(
        command("multiscale", "timescales", "robertson", "--json", "--out", tmp_path)[1]
    )
    assert (found["fast"], found["conserved"]) == (["B"], ["A + B + C"])
    assert found["modes"][0]["time"] == pytest.approx(1e-4, rel=1e-3)
    assert (tmp_path / "timescales.png").exists()


def test_the_modes_of_a_linear_chain_and_a_horizon_for_it():
    flows = [
        {"name": "quick", "from": "x", "to": "y", "rate": "500*x"},
        {"from": "y", "rate": "2*y"},
    ]
    found = timescales(Model(initial={"x": 1, "y": 0}, flows=flows))
    quick, slow = found.modes
    assert (quick.time, slow.time, quick.gap) == pytest.approx((1 / 500, 1 / 2, 250))
    assert (quick.states["x"], quick.flows["quick"], slow.flows["flow2"]) == pytest.approx(
        (1, 1, 1)
    )
    assert 3 < found.model.time < 7


def test_auto_finds_michaelis_menten():
    found = auto_reduce(ENZYME, 0.01)
    ((name, rate),) = found.reduced.derivatives.items()
    assert name == "S"
    assert sp.simplify(rate + parse("k3*E0*S/(S + (k2 + k3)/k1)")) == 0
    assert found.interval[0] < 2

    def field(t, y):
        S, E, C, _ = y
        return [2 * C - S * E, 5 * C - S * E, S * E - 5 * C, 3 * C]

    times = np.geomspace(found.interval[0], 1000, 300)
    exact = scipy_solve(field, [10, 0.01, 0, 0], times)
    errors = np.abs(stacked(simulate(found.reduced, times, rtol=1e-9), "SECP") - exact)
    sizes = [10, 0.01, exact[2].max(), exact[3].max()]
    assert (errors.max(axis=1) / sizes).max() == pytest.approx(found.error, rel=0.05)


@pytest.mark.parametrize("time", [5, 100])
def test_with_all_rates_alike_only_the_laws_are_used(time):
    alike = ENZYME.with_values({"k2": 1, "k3": 1, "E0": 1, "S": 1}, time=time)
    assert "no useful separation" in timescales(alike).advice
    found = auto_reduce(alike, 0.001)
    assert ([step.kind for step in found.steps], found.fast) == (["conservation law"], ())


@pytest.mark.parametrize("names", ["bind,release", "k1,k2"])
def test_fast_flows_or_rate_constants_are_in_equilibrium(names):
    S, E, C = stacked(simulate(reduce(with_fast(ENZYME, names)), rtol=1e-9), "SEC")
    np.testing.assert_allclose(S * E, 2 * C, atol=1e-12)
    assert S[0] + C[0] == pytest.approx(10)


def test_the_commands_take_fast_and_auto(command):
    options = ["robertson", "--time", "40", "--json"]
    found = json.loads(command("multiscale", "reduce", *options, "--auto", "--tolerance", 0.02)[1])
    assert (found["auto"]["fast"], found["auto"]["interval"][1]) == (["B"], 40)
    status, out, _ = command("multiscale", "verify", *options, "--fast", "B")
    assert (status, json.loads(out)["verdict"]) == (0, "holds")


def test_a_search_that_runs_out_of_trials_says_so(monkeypatch):
    monkeypatch.setattr("multiscale.scaling.search.greedy.MAX_TRIALS", 0)
    assert "limit on trials" in str(auto_reduce(load("robertson")))
    with pytest.raises(ReductionError, match="limit on trials"):
        auto_reduce(Model({"x": "-z", "z": "1000*(x - z)"}, {"x": 1, "z": 0}, time=3))


def test_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="Did you mean 'k2'"):
        with_fast(load("robertson"), "K2")
