"""Narrow pulses and brief switches in time are found, whatever their shape, place and units."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import comb, gamma, i0e

from multiscale import InputError, Model, Strata, fit, load, simulate, sweep
from multiscale.model.evaluate import constants
from multiscale.solvers.drivers.choice import DRIVERS
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.numeric.switches import stops_of_runs, time_switches

CASE = Path(__file__).parents[2] / "cases/solving/smooth_pulse.toml"
SIDES = np.array([-1, 1])
ROOT_PI = np.sqrt(np.pi)
# Functions of u = (t - at)/w, and their integrals over u.
SHAPES = {
    "exp(-u^2)": ROOT_PI,
    "exp(-u^8)": 2 * gamma(9 / 8),
    "exp(-(t^2 - 2*at*t + at^2)/(900*w^2))": 30 * ROOT_PI,
    "2^(-u^2)": np.sqrt(np.pi / np.log(2)),
    "1/cosh(u)^2": 2,
    "1 - tanh(u)^2": 2,
    "1/(1 + u^2)^2": np.pi / 2,
    "u^2*exp(-u^2)": ROOT_PI / 2,
    "cos(3*u)*exp(-u^2)": ROOT_PI * np.exp(-9 / 4),
    "tanh(u + 3) - tanh(u - 3)": 12,
    "1/(1 + exp(-u - 2)) - 1/(1 + exp(2 - u))": 4,
    "1/(1 + exp(-u - 20))/(1 + exp(u - 20))": 40,
    "atan(u + 1) + atan(u - 1) - 2*atan(u) + exp(-u^2)": ROOT_PI,
    "1e-4 + sqrt(1 + (u + 1)^2) - 2*sqrt(1 + u^2) + sqrt(1 + (u - 1)^2)": 10 + 2,
    "where(u > 0, u^30*exp(-u), 0)/1e32": gamma(31) / 1e32,
    "max(0, 1 - u^2)^3": 32 / 35,
    "exp(-abs(u))": 2,
    "exp(-one*(t - at)^2/w^2)": ROOT_PI,
}


def pulse_model(text, at, width, horizon):
    return Model(
        {"x": f"({text})/w", "one": 0},
        {"x": 0, "one": 1},
        {"at": at, "w": width},
        definitions={"u": "(t - at)/w"},
        time=horizon,
    )


def stops_of(model):
    return NumericalForm(model).switch_times(0.0, model.time)


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_case_of_the_normal_density(driver):
    model = load(CASE)
    for changed in (model, model.with_values({"at": 5033}, time=10_000)):
        assert simulate(changed, driver=driver)["x"][-1] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("text", SHAPES)
def test_a_pulse_of_any_shape_place_and_unit_of_time_has_its_area(text):
    rng = np.random.default_rng(4)
    for place, unit in [(0.5, 1), *zip(rng.uniform(0.1, 0.9, 3), (1e-12, 3, 1e12), strict=True)]:
        model = pulse_model(text, place * 1e5 * unit, unit, 1e5 * unit)
        assert simulate(model, [model.time])["x"].item() == pytest.approx(SHAPES[text], rel=1e-4)


# The rate, and the state at t = 1000 from a start at 1. Each has a time of its own.
KINDS = {
    "trend": ("1e-3*t + 100*exp(-((t - 133.3)/0.01)^2)", 501 + ROOT_PI),
    "decay": ("-decay*100*bump", np.exp(-ROOT_PI)),
    "hill": ("t^n/(K^n + t^n)*(1/(1 + (t/K)^n))*n/K", 1 + np.pi / 80 / np.sin(np.pi / 80)),
    "early": ("(1e6*t)^6*exp(-1e6*t)*1e6/720", 2),
    "train": ("sin(pi*t/250)^1000", 1 + 1000 * comb(1000, 500, exact=True) / 2**1000),
    "kicks": ("exp(1e6*(cos(2*pi*(t - 77)/500) - 1))*10", 1 + 1e4 * i0e(1e6)),
    "repeats": ("100*exp(-((mod(t, 400) - 11)/0.01)^2)", 1 + 3 * ROOT_PI),
    "window": ("100*(abs(t - 901.234)^1.5 < 1e-3)", 3),
}
MANY = Model(
    {name: rate for name, (rate, _) in KINDS.items()},
    dict.fromkeys(KINDS, 1),
    {"K": 0.5, "n": 80, "at": 612.3},
    definitions={"gap": "(t - at)/0.01", "square": "gap^2", "bump": "exp(-square)"},
    time=1000,
)


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_many_kinds_of_pulse_at_once(driver):
    found = simulate(MANY, [1000], driver=driver)
    for name, (_, expected) in KINDS.items():
        assert found[name].item() == pytest.approx(expected, rel=1e-4), name


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_a_sweep_of_the_place_and_the_width(driver):
    design = {"at": [3.3, 50, 50, 98.7], "w": [1e-6, 1, 1e-3, 0.01]}
    np.testing.assert_allclose(sweep(load(CASE), design, times=[100], driver=driver)["x"], 1, 1e-4)


@pytest.mark.parametrize(("cells", "width"), [(1, 1e-5), (40, 1e-5)])
def test_a_fit_finds_when_a_brief_dose_was_given(cells, width):
    model = Model(
        {"x": "exp(-((t - at)/w)^2)/(w*sqrt(pi)) - k*x"},
        {"x": 0},
        {"at": 40, "w": width, "k": 0.1},
        strata=Strata({"i": list(map(str, range(cells)))}, ["i"], ["x"]),
    )
    times = np.linspace(60, 100, 9)
    exact = cells * np.exp(-0.1 * (times - 43.21) + (0.05 * width) ** 2)
    found = fit(model, {"t": times, "x": exact}, "at", starts=1)
    assert found.model.parameters["at"] == pytest.approx(43.21, rel=1e-6)


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_states_with_a_constant_rate_may_time_a_pulse(driver):
    equations = {"x": "exp(-((age - at)/w)^2)/w", "age": "pace", "at": 0}
    model = Model(equations, {"x": 0, "age": 7, "at": 5033.3}, {"w": 0.01, "pace": 1})
    assert simulate(model, [1e4], driver=driver)["x"].item() == pytest.approx(ROOT_PI, rel=1e-4)

    design = {"age": [0, 9000, 12.3], "at": [77.7, 123.4, 15_000], "pace": [1, -1, 2]}
    found = sweep(model, design, times=[1e4], driver=driver)
    np.testing.assert_allclose(found["x"].values.ravel(), ROOT_PI / np.array([1, 1, 2]), 1e-4)


def test_each_cell_has_its_own_clock():
    strata = Strata({"i": ["a", "b"], "born": [-3.0, 456.7]}, ["i"], ["x", "age"])
    rates = {"x": "100*exp(-(100*(age - 65))^2)", "age": 1}
    model = Model(rates, {"x": 0, "age": "-born"}, strata=strata)
    np.testing.assert_allclose(simulate(model, [1000])["x"], ROOT_PI, rtol=1e-4)


def test_the_stops_of_nudged_runs_move_with_the_pulse():
    model = pulse_model("exp(-u^2)", 612.3, 1e-6, 1000)
    given = constants(model) | {"at": 612.3 + np.array([0, 0.01, -0.01]), "t": np.zeros(3)}
    switches = time_switches(model, model.derivatives.values())
    inner = stops_of_runs(model, switches, given, 0, 1000, alike=True)[:, 1:-1]
    np.testing.assert_array_equal(inner[0], stops_of(model)[1:-1])
    np.testing.assert_allclose(inner[1:] - inner[0], [[0.01] * 4, [-0.01] * 4], rtol=1e-7)


def test_each_cell_has_its_own_place_and_width():
    table = {"i": ["a", "b", "c"], "at": [123.4, 123.4, 876.5], "w": [1e-3, 0.1, 1e-2]}
    pulse = "exp(-((t - at)/w)^2)/w"
    equations = {"x": pulse, "total": f"sum({pulse})", "late": "sum(exp(t - at - 1000)) > 1e-300"}
    model = Model(equations, dict.fromkeys(equations, 0), strata=Strata(table, ["i"], ["x"]))
    found = simulate(model, [1000])
    np.testing.assert_allclose(found["x"], ROOT_PI, rtol=1e-4)
    assert found["total"].item() == pytest.approx(3 * ROOT_PI, rel=1e-4)
    assert found["late"].item() == pytest.approx(np.log(2) + 300 * np.log(10) - 123.4)


def test_the_small_pulses_of_a_train_that_dies_away_get_stops_too():
    model = pulse_model("exp(1e5*(cos(t) - 1) - t)", 0, 1, 200)
    peaks = 2 * np.pi * np.arange(1, 32)
    assert np.abs(stops_of(model)[:, None] - peaks).min(axis=0).max() < 0.01


@pytest.mark.parametrize("text", ["1 + 0.3*cos(2*pi*t)", "t*sin(t)^2*one", "(1 + cos(t))^2 + t^3"])
def test_plain_forcing_is_not_searched(text):
    assert stops_of(pulse_model(text, 0, 1, 1000)) is None


@pytest.mark.parametrize(
    "text", ["exp(cos(2*pi*t))", "1/(1 + 0.5*sin(t))", "exp(-t/99)*sin(t)", "exp(-u^2)", "tanh(u)"]
)
def test_broad_forcing_gets_no_stops(text):
    assert len(stops_of(pulse_model(text, 500, 30, 1000))) == 2


def test_runs_searched_together_get_the_stops_that_each_gets_alone():
    model = pulse_model("exp(-u^2) + (sin(t/at) > 0.5) + (t > 7)", 1, 1, 1000)
    rng = np.random.default_rng(0)
    design = {"at": rng.choice([50.0, 70.0, 333.3], 90), "w": rng.choice([1e-3, 0.1, 99], 90)}
    given = constants(model) | design | {"t": np.zeros(90)}
    together = stops_of_runs(
        model, time_switches(model, model.derivatives.values()), given, 0, 1000
    )
    for run in range(0, 90, 7):
        alone = stops_of(model.with_values({name: design[name][run] for name in design}))
        np.testing.assert_array_equal(np.unique(together[run]), alone)


@pytest.mark.parametrize(
    ("test", "flips"),
    [
        ("t/100 + 20*exp(-u^2) > 15", 612.3 + 1e-5 * np.sqrt(np.log(20 / 8.877)) * SIDES),
        ("exp(-u^2) > 0.5", 612.3 + 1e-5 * np.sqrt(np.log(2)) * SIDES),
        ("1/u > 1", [612.3, 612.30001]),
        ("min(1, t^4/(1 + t^4)) > 0.5", [1]),
    ],
)
def test_a_brief_switch_is_found_to_the_last_places(test, flips):
    model = pulse_model(test, 612.3, 1e-5, 1000)
    assert np.abs(stops_of(model)[:, None] - flips).min(axis=0).max() < 1e-11


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exp(-1e30*(t - 612.3)^2)", "too narrow for double precision"),
        ("floor(1e9*t)", "switches too often"),
    ],
)
def test_what_cannot_be_resolved_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        simulate(pulse_model(text, 0, 1, 1000))
