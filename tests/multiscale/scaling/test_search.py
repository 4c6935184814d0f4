"""The search for a reduction. Each error is measured again here, against SciPy."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from oracles import scipy_solve, stacked

from multiscale import (
    InputError,
    Model,
    ReductionError,
    ReductionWarning,
    SolveError,
    auto_reduce,
    load,
    reduce,
    save,
    simulate,
    sweep,
    verify,
)

ENZYME = Model(
    initial={"S": 10, "E": 0.01, "C": 0, "P": 0},
    parameters={"k1": 1, "k2": 2, "k3": 3},
    flows=[
        {"name": "bind", "from": ["S", "E"], "to": "C", "rate": "k1*S*E - k2*C"},
        {"name": "convert", "from": "C", "to": ["P", "E"], "rate": "k3*C"},
    ],
    time=1000,
)


def enzyme(t, y):
    S, E, C, _ = y
    return [2 * C - S * E, 5 * C - S * E, S * E - 5 * C, 3 * C]


def kinds(found):
    return [step.kind for step in found.steps]


def measured(found, names, field, start, reduced=None):
    times = np.linspace(0, found.interval[1], 101)
    exact = scipy_solve(field, start, times)[: len(names)]
    errors = np.abs(stacked(simulate(reduced or found.reduced, times, rtol=1e-9), names) - exact)
    return (errors / np.abs(exact).max(axis=1, keepdims=True))[:, times >= found.interval[0]].max()


def test_the_steps_lead_to_the_error_that_is_reported():
    found = auto_reduce(ENZYME)
    assert kinds(found) == ["conservation law", "quasi-steady state"]
    assert [step.states for step in found.steps] == [2, 1]
    assert found.steps[-1].error == found.error == max(found.errors.values())
    assert measured(found, "SECP", enzyme, [10, 0.01, 0, 0]) <= found.error < 0.01
    assert found.reduced.parameters.keys() == {"k1", "k2", "k3", "eps"}


def buffer(rate=500):
    """Much of A is bound, so no state alone is at a quasi-steady state."""
    flows = [
        {"name": "bind", "from": "A", "to": "B", "rate": "k*(A - B)"},
        {"from": "A", "rate": "A"},
    ]
    return Model(initial={"A": 1, "B": 0}, parameters={"k": rate}, flows=flows, time=4)


def test_a_fast_reaction_leaves_its_total():
    found = auto_reduce(buffer())
    assert kinds(found) == ["fast reaction"]
    assert found.steps[0].names[1] == "bind"
    result = simulate(found.reduced, [1, 4], rtol=1e-9)
    np.testing.assert_allclose(result["A"], np.exp([-0.5, -2]) / 2, rtol=1e-7)
    assert "_total is A + B" in str(found.reduced)


def test_the_full_model_of_the_result_is_the_given_one_and_can_be_verified():
    found = auto_reduce(buffer(), 0.05)
    exact = scipy_solve(lambda t, y: [500 * (y[1] - y[0]) - y[0], 500 * (y[0] - y[1])], [1, 0], [2])
    np.testing.assert_allclose(stacked(simulate(found.reduced.full, [2]), "AB"), exact, rtol=1e-5)
    assert verify(found.reduced.full).verdict == "holds"


def test_a_state_that_hardly_moves_is_frozen():
    model = Model({"x": "-x*pool", "pool": "-pool^2/1e4"}, {"x": 1, "pool": 2}, time=2)
    found = auto_reduce(model)
    assert (kinds(found), found.fast) == (["frozen state"], ())
    np.testing.assert_allclose(simulate(found.reduced, [1])["x"], np.exp(-2), rtol=1e-5)


def test_a_negligible_flow_frees_the_state_that_it_comes_from():
    equations = {"x": "-x + y/1e4", "y": "v", "v": "-y"}
    found = auto_reduce(Model(equations, {"x": 1, "y": 1, "v": 0}, time=5), keep="x")
    assert (list(found.reduced.derivatives), found.reduced.outputs) == (["x"], ("x",))
    assert found.error < 1e-3


def test_what_the_kept_outputs_do_not_depend_on_is_dropped():
    model = Model({"x": "-x", "y": "x - y"}, {"x": 1, "y": 0}, time=5)
    assert kinds(auto_reduce(model, keep=["x"])) == ["not needed"]
    with pytest.raises(ReductionError, match=r"No reduction found.*nearest"):
        auto_reduce(model)


def test_a_root_that_repels_is_not_taken():
    """z stays on its root, at which it starts, so only the check of attraction rules it out."""
    model = Model({"x": "-x", "z": "(z - x^2)/2 - 2*x^2"}, {"x": 1, "z": 1}, time=3)
    with pytest.raises(ReductionError, match="No reduction found"):
        auto_reduce(model, 0.05)


@pytest.mark.parametrize(("amount", "time"), [(1e-12, 1), (1e9, 3600)])
def test_units_change_nothing(amount, time):
    values = {"S": 10 * amount, "E": 0.01 * amount, "k1": 1 / amount / time}
    other = ENZYME.with_values(values | {"k2": 2 / time, "k3": 3 / time}, time=1000 * time)
    found, plain = auto_reduce(other), auto_reduce(ENZYME)
    assert kinds(found) == kinds(plain)
    assert found.error == pytest.approx(plain.error, rel=1e-3)


def test_conditions_rule_out_what_holds_only_at_the_models_own_values():
    assert auto_reduce(buffer(), conditions={"k": [300, 900]}).conditions == 2
    with pytest.raises(ReductionError, match="No reduction found"):
        auto_reduce(buffer(), conditions={"k": [300, 1]})


def test_a_start_that_the_conditions_vary_becomes_a_parameter():
    found = auto_reduce(ENZYME, conditions={"S": [5, 20]})
    moved = found.reduced.with_values({"S_start": 20})
    assert measured(found, "SECP", enzyme, [20, 0.01, 0, 0], moved) <= found.error


def test_a_condition_under_which_the_full_model_fails_is_named():
    model = Model({"x": "a*x^2", "z": "100*(x - z)"}, {"x": 1, "z": 1}, {"a": -1}, time=2)
    with pytest.raises(SolveError, match="at a = 1"):
        auto_reduce(model, conditions={"a": [1]})


def test_the_reach_is_short_for_a_reduction_that_only_just_holds():
    wide, narrow = auto_reduce(buffer(), 0.01), auto_reduce(buffer(20), 0.01)
    assert [(reach.factor, reach.within) for reach in wide.reach] == [(1.1, 32), (2, 32)]
    assert narrow.error > 0.007
    assert 0 < narrow.reach[1].within < 28


def ring(size):
    """Fast states with no formula, each of which reads the next."""
    equations = {f"z{k}": f"1000*(x + z{(k + 1) % size}/2 - z{k} - z{k}^5)" for k in range(size)}
    return Model(equations | {"x": "-z0"}, dict.fromkeys(equations, 0) | {"x": 1}, time=2)


@pytest.mark.parametrize("suffix", ["toml", "xml"])
def test_a_result_with_many_algebraic_states_is_saved(suffix, tmp_path):
    found = auto_reduce(ring(7))
    assert (len(found.reduced.derivatives), len(found.reduced.constraints)) == (1, 7)
    save(found.reduced, path := tmp_path / f"reduced.{suffix}")

    def field(t, y):
        return [-y[1], 1000 * (y[0] - y[1] / 2 - y[1] ** 5)]

    assert measured(found, ["x", "z0"], field, [1, 0], load(path)) <= 1.01 * found.error


def test_a_switch_in_a_fast_term_gives_a_model_without_events():
    equations = {"x": "z - x", "z": "1000*(1 + (t > 0.1) - z - z^3)", "w": "1000*(x - w)"}
    found = auto_reduce(Model(equations, {"x": 0, "z": 0, "w": 0}, time=2), 0.05)
    assert (found.fast, found.reduced.events) == (("z", "w"), ())
    np.testing.assert_allclose(simulate(found.reduced, [1])["z"], 1, rtol=1e-6)


@pytest.mark.parametrize("pulse", ["(5.0437 < t < 5.0442)", "exp(-((t - 5.0437)/2e-4)^2)"])
def test_a_pulse_between_the_even_times_is_not_missed(pulse):
    model = Model({"x": "-x*z", "z": f"1e4*{pulse} - 2000*(z - 1)"}, {"x": 1, "z": 1}, time=10)
    with pytest.raises(ReductionError, match="No reduction found"):
        auto_reduce(model)


def test_a_new_start_is_warned_of_where_a_total_holds_the_old_one(tmp_path):
    save(auto_reduce(ENZYME).reduced, path := tmp_path / "reduced.toml")
    with pytest.warns(ReductionWarning, match="do not follow a new start"):
        load(path).with_values({"S": 20})
    with pytest.warns(ReductionWarning, match="do not follow a new start"):
        sweep(load(path), {"S": [10, 20]})


def test_results_can_be_pickled():
    found = auto_reduce(buffer())
    assert pickle.loads(pickle.dumps(found)).reduced.fast == found.fast
    reduced = reduce(load("michaelis_menten"), 1)
    again = pickle.loads(pickle.dumps(reduced))
    assert (again, again.order, again.fast) == (reduced, 1, ("c",))


def test_an_unknown_output_is_refused():
    with pytest.raises(InputError, match="Did you mean 'P'"):
        auto_reduce(ENZYME, keep="p")


def test_the_command_in_two_processes_gives_one_answer_and_a_report(tmp_path):
    save(ENZYME, path := tmp_path / "enzyme.toml")
    words = "reduce", path, "--auto", "--keep", "P", "--grid", "k3=2,4", "--json", "--report"
    first, second = (
        subprocess.run(
            [sys.executable, "-m", "multiscale", *words, tmp_path / name],
            capture_output=True,
            check=True,
        ).stdout
        for name in ("first", "second")
    )
    found = json.loads(first)["auto"]
    assert found == json.loads(second)["auto"]
    assert (found["states"], found["conditions"], list(found["paths"])) == (1, 2, ["P"])
    assert "conservation law" in (tmp_path / "first" / "report.html").read_text("utf-8")
    assert load(tmp_path / "first" / "found.toml").outputs == ("P",)


def test_verify_reports_the_search_too(command, tmp_path):
    save(ENZYME, path := tmp_path / "enzyme.toml")
    status, out, _ = command("multiscale", "verify", path, "--auto", "--json", "--out", tmp_path)
    assert (status, json.loads(out)["auto"]["states"]) == (0, 1)
    assert (tmp_path / "steps.png").exists()
