"""Signs are kept, and the default tolerance follows each state: in any units, to any depth."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit, gammainc

from multiscale import AccuracyWarning, Model, SolveError, Strata, fit, load, simulate, sweep
from multiscale.model.printer import to_text
from multiscale.solvers.drivers.choice import DRIVERS

pytestmark = pytest.mark.filterwarnings("error::multiscale.AccuracyWarning")

CASES = Path(__file__).parents[2] / "cases" / "solving"
# What heads each file.
ANSWERS = {
    "monod_batch": {"S": 0, "X": 10.01},
    "power_incidence": {"S": 0, "I": 14.33495},
    "picomolar": {"A": 1e-12 / 101},
    "tiny_seed": {"x": 1},
    "sir_births_trough": {"S": 0.091631},
    "sliding": {"x": 1},
    "state_window": {"y": 1},
}


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("name", ANSWERS)
def test_the_cases(name, driver):
    result = simulate(load(CASES / f"{name}.toml"), driver=driver)
    for state, value in ANSWERS[name].items():
        size = value or 1e-9 * float(result[state].max())
        assert float(result[state][-1]) == pytest.approx(value, abs=1e-5 * size)
    assert result.to_dataarray().min() >= 0


@pytest.mark.parametrize("atol", [None, 1e-9, 1e-4])
def test_no_mass_is_made_or_lost_at_zero(atol):
    saturation = np.logspace(-12, 0, 13)
    result = sweep(load(CASES / "monod_batch.toml"), {"Ks": saturation}, atol=atol)
    np.testing.assert_allclose(result["X"][:, -1], 10.01, rtol=1e-8)
    assert result["S"].min() >= 0


def test_signs_follow_the_numbers_of_each_run():
    model = Model({"x": "(1 - p)*a - x"}, {"x": 1}, {"p": 0.5, "a": 1})
    p, start = np.array([0, 0.5, 3, 1, 0.5]), np.array([1, 1, 1, 1, -5])
    result = sweep(model, {"p": p, "x": start}, [2])
    np.testing.assert_allclose(result["x"][:, 0], 1 - p + (start - 1 + p) * np.exp(-2), rtol=1e-5)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"x": "y", "y": "-x"}, np.cos(3)),
        ({"x": "-y", "y": "1"}, -3.5),
        ({"x": "cos(t) - 1", "y": "0"}, np.sin(3) - 2),
        ({"x": "x*(y - 1/x)", "y": "0"}, -2),
    ],
)
def test_a_state_that_may_be_negative_is_left_alone(equations, expected):
    found = simulate(Model(equations, {"x": 1, "y": 0}), [3])["x"]
    assert float(found[0]) == pytest.approx(expected, rel=1e-5)


def test_the_root_of_a_state_that_does_go_negative_is_an_error():
    with pytest.raises(SolveError, match="t = 1"):
        simulate(Model({"x": "-1", "y": "sqrt(x)"}, {"x": 1, "y": 0}), [2])


@pytest.mark.parametrize("seed", [1e-12, 1e-20, 1e-250, 1e-300])
def test_a_tiny_seed_grows_on_time(seed):
    times = -np.log(seed) + np.array([-5, 0, 5])
    found = simulate(Model({"x": "x*(1 - x)"}, {"x": seed}), times)["x"]
    np.testing.assert_allclose(found, expit([-5, 0, 5]), rtol=1e-4)


def test_a_chain_that_starts_at_zero_has_digits_at_its_far_end():
    equations = {"x0": "-x0"} | {f"x{i}": f"x{i - 1} - x{i}" for i in range(1, 16)}
    found = simulate(Model(equations, dict.fromkeys(equations, 0) | {"x0": 1}), [0.5])
    expected = gammainc(15, 0.5) - gammainc(16, 0.5)
    assert float(found["x15"][0]) == pytest.approx(expected, rel=1e-4, abs=0)


# x falls by depth/2 factors of e until t = 1, and is back at t = 2.
DIP = Model({"x": "depth*(s - 1)*x", "s": "1"}, {"x": 1, "s": 0}, {"depth": 100})


@pytest.mark.parametrize("driver", ["direct", "kernel", "xla"])
def test_a_dip_of_any_depth(driver):
    depth = np.array([1, 30, 100, 1000, 3000, 1e5])
    result = sweep(DIP, {"depth": depth}, [1, 2], driver=driver)
    np.testing.assert_allclose(result["x"][:, 1], 1, rtol=3e-4)
    np.testing.assert_allclose(result["x"][:, 0], np.exp(-depth / 2), rtol=3e-4)
    alone = sweep(DIP, {"depth": depth[3:4]}, [1, 2], driver=driver)
    np.testing.assert_array_equal(alone["x"][0], result["x"][3])


def test_a_dip_on_the_negative_side():
    result = sweep(DIP.with_values({"x": -1}), {"depth": [30, 100, 1000]}, [2], driver="direct")
    np.testing.assert_allclose(result["x"], -1, rtol=3e-4)


@pytest.mark.parametrize("driver", ["direct", "kernel"])
@pytest.mark.parametrize("noise", ["sin(x)^2 + cos(x)^2 - 1", "x - z"])
def test_a_state_of_rounding_errors_costs_few_steps(noise, driver):
    model = Model({"x": "-x", "z": "-0.3*z - 0.7*x", "y": noise}, {"x": 1, "z": 1, "y": 0})
    result = simulate(model, [5], driver=driver)
    assert abs(result["y"][0]) < 1e-14
    assert result.attrs["steps"] < 500


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_terms_that_cancel_beside_a_state_in_a_far_smaller_unit(driver):
    """y starts at a balance of terms of order 1, and w lends it a tolerance of 1e-37."""
    equations = {"x": "-x", "y": "x - exp(-t) + (1 - x)^3", "w": "-w"}
    result = simulate(Model(equations, {"x": 1, "y": 0, "w": 1e-25}), [2], driver=driver)
    expected = 2 - 3 * (1 - np.exp(-2)) + 1.5 * (1 - np.exp(-4)) - (1 - np.exp(-6)) / 3
    assert float(result["y"][0]) == pytest.approx(expected, rel=1e-5)
    assert result.attrs["steps"] < 10_000


def test_errors_of_phase_do_not_add_up_over_thousands_of_cycles():
    model, times = Model({"x": "y", "y": "-x"}, {"x": 1, "y": 0}), np.linspace(49_990, 50_000, 5)
    result = simulate(model, times)
    np.testing.assert_allclose(result["x"], np.cos(times), atol=2e-4)
    assert result.attrs["refined_rtol"] < result.attrs["rtol"] == 1e-6
    assert "refined_rtol" not in simulate(model, times, atol=1e-9).attrs


def test_chaos_is_right_for_as_long_as_it_can_be_and_then_said():
    def field(t, u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 * u[2] / 3]

    equations = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8*z/3"}
    model = Model(equations, {"x": 1, "y": 1, "z": 1})
    expected = solve_ivp(field, (0, 20), [1, 1, 1], "DOP853", rtol=1e-13, atol=1e-13).y[0, -1]
    assert float(simulate(model, [20])["x"][0]) == pytest.approx(expected, abs=4e-3)
    with pytest.warns(AccuracyWarning, match=r"From about t = [23]\d.*chaotic"):
        assert "chaotic" in simulate(model, [60]).attrs["warning"]


def test_a_given_atol_is_absolute():
    result = simulate(DIP, [2], atol=1e-9)
    assert (result.attrs["atol"], result.attrs["atol_unit"]) == (1e-9, "unit of each state")
    assert result.attrs["steps"] < simulate(DIP, [2]).attrs["steps"] / 2


def seir_in_logarithms(mu, times):
    def field(t, y):
        S, I = y[0], np.exp(y[2])
        ratio = np.exp(y[2] - y[1])
        return [mu - 2 * S * I - mu * S, 2 * S * ratio - 0.5 - mu, 0.5 / ratio - 0.2 - mu]

    start = [0.998, np.log(1e-3), np.log(1e-3)]
    return solve_ivp(field, (0, times[-1]), start, "LSODA", times, rtol=1e-12, atol=1e-13).y[0]


SEIR = {"S": "mu - f*S - mu*S", "E": "f*S - (0.5 + mu)*E", "I": "0.5*E - (0.2 + mu)*I"}
SEIR_START = {"S": 0.998, "E": 1e-3, "I": 1e-3}


@pytest.mark.parametrize("mu", [4e-4, 4e-5, 4e-6])
def test_a_group_comes_back_from_below_the_smallest_float(mu):
    times = np.array([0.15, 0.3, 0.4]) / mu
    model = Model(SEIR, SEIR_START, {"mu": mu}, definitions={"f": "2*I"})
    np.testing.assert_allclose(simulate(model, times)["S"], seir_in_logarithms(mu, times), 2e-4)


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_cells_come_back_together_or_each_alone(driver):
    times, rates = np.array([0.15, 0.3]) / 4e-6, np.array([4e-6, 5e-6])
    for force, mu in (("sum(I)", rates[[0, 0]]), ("2*I", rates)):
        strata = Strata({"cell": ["a", "b"], "mu": mu}, ["cell"], list(SEIR))
        model = Model(SEIR, SEIR_START, definitions={"f": force}, strata=strata)
        expected = np.transpose([seir_in_logarithms(rate, times) for rate in mu])
        np.testing.assert_allclose(simulate(model, times, driver=driver)["S"], expected, 0, 1e-4)


def test_a_trickle_sets_the_depth_of_a_trough():
    """From the bottom on, x is the trickle times the integral of a Gaussian."""
    model = DIP.replace(equations={"x": "depth*(s - 1)*x + 1e-40", "s": "1"})
    found = simulate(model.with_values({"depth": 400}), [1.6])["x"]
    assert float(found[0]) == pytest.approx(1e-40 * np.sqrt(np.pi / 200) * np.exp(72), 1e-4, 0)


def test_a_front_that_is_pulled_by_its_far_tail():
    equations = {f"x{i}": f"x{i}*(1 - x{i}) + 1e-30*x{i - 1}" for i in range(1, 3)}
    model = Model({"x0": "0"} | equations, {"x0": 1, "x1": 0, "x2": 0})
    found = simulate(model, [np.log(1e30)])["x1"]
    assert float(found[0]) == pytest.approx(0.5, rel=1e-4)


def test_what_cannot_be_followed_is_said_and_recorded():
    """The trickle keeps x from being a group, and lies below the smallest tolerance."""
    model = DIP.replace(equations={"x": "depth*(s - 1)*x + 1e-305", "s": "1"})
    with pytest.warns(AccuracyWarning, match="comes back"):
        assert "comes back" in simulate(model.with_values({"depth": 4000}), [2]).attrs["warning"]
    with pytest.warns(AccuracyWarning, match="1 of the runs"):
        result = sweep(model, {"depth": [10, 4000]}, [2], driver="direct")
    assert result["status"].values.tolist() == ["ok", "doubtful"]


def test_a_fit_across_a_trough():
    times = np.linspace(1.9, 2.1, 9)
    data = {"t": times, "x": np.exp(100 * (times**2 / 2 - times))}
    found = fit(DIP.with_values({"depth": 80}), data, "depth", starts=1).parameters["depth"]
    assert found.estimate == pytest.approx(100, rel=1e-5)


def in_other_units(model, units, time_unit):
    """Each state x becomes units[x]*x, and t becomes time_unit*t."""
    scales = {name: repr(float(unit)) for name, unit in (units | {"t": time_unit}).items()}
    names = re.compile(rf"\b({'|'.join(scales)})\b")

    def written(expr):
        return names.sub(lambda name: f"({name[0]}/unit_{name[0]})", to_text(expr))

    return Model(
        {n: f"unit_{n}*({written(e)})/unit_t" for n, e in model.derivatives.items()},
        {n: f"unit_{n}*({to_text(model.initial[n])})" for n in model.states},
        {**model.parameters, **{f"unit_{name}": float(unit) for name, unit in scales.items()}},
        definitions={name: written(e) for name, e in model.definitions.items()},
        strata=model.strata,
        time=model.time * time_unit,
    )


UNIT_MODELS = {
    **{name: lambda name=name: load(CASES / f"{name}.toml") for name in ANSWERS},
    **{name: lambda name=name: load(name) for name in ("robertson", "hiv7", "forced", "pulses")},
    "hiv_cells": lambda: load("hiv_cells"),
    "seir": lambda: Model(
        SEIR, SEIR_START | {"E": 0}, {"mu": 4e-6}, definitions={"f": "2*I"}, time=75_000
    ),
    "friction": lambda: Model({"x": "v", "v": "-x - 0.12*sign(v)"}, {"x": 1, "v": 0}, time=20),
}


@pytest.mark.parametrize("name", UNIT_MODELS)
def test_a_change_of_units_changes_no_solution(name):
    model, draw = UNIT_MODELS[name](), np.random.default_rng(14)
    expected = simulate(model.replace(outputs=None), rtol=1e-9)
    for driver in ["auto"] * 6 + ["kernel"] * 2:
        time_unit, *units = 10.0 ** draw.choice([-12, -7.3, -2, 3.1, 8, 12], 1 + len(model.states))
        units = dict(zip(model.states, units, strict=True))
        found = simulate(in_other_units(model, units, time_unit), driver=driver)
        for state, unit in units.items():
            size = float(abs(expected[state]).max())
            # The time of a tenth epidemic, after as many troughs, is the hardest of these.
            share = 5e-3 if name in ("sir_births_trough", "seir") else 2e-5
            np.testing.assert_allclose(found[state] / unit, expected[state], 0, share * size)
