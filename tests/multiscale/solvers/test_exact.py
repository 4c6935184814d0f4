"""Every driver decides as IEEE arithmetic does, and takes the same limits at 0/0."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import exprel, sici

from multiscale import InputError, Model, Strata, fit, load, simulate, sweep
from multiscale.solvers.drivers.choice import DRIVERS

CASES = Path(__file__).parents[2] / "cases/solving"
SWEEPERS = ("direct", "kernel", "xla")


def ends(found):
    return {name: found[name].values.ravel()[-1] for name in found}


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_case_of_exact_arithmetic(driver):
    found = simulate(load(CASES / "exact_arithmetic.toml"), driver=driver)
    assert ends(found) == pytest.approx({"a": 1, "b": 0, "c": 1, "d": 1, "e": 1, "f": 3}, abs=1e-12)


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_case_of_zero_over_zero(driver):
    found = simulate(load(CASES / "zero_over_zero.toml"), driver=driver)
    assert found["n"][-1] == pytest.approx((1 - math.exp(-1.1)) / 11, rel=1e-6)


# Functions of a whole number n, as a model has them and as Python does. s is a state that holds n.
DECISIONS = {
    "floor(n/m)": lambda n: 1,
    "(s/m == 1) + sign(n/m - 1) + (n/m >= 1)": lambda n: 2,
    "mod(7*n, m)": lambda n: 0,
    "(mod(n, tenth) < 0)": lambda n: n - 0.1 * math.floor(n / 0.1) < 0,
    "floor(n/49) + ceil((n + 1)/49)": lambda n: n // 49 - (-(n + 1) // 49),
    "floor(m*n/(m*7))": lambda n: n // 7,
    "floor(ratio)": lambda n: 3,
    "n^three == n*n*m": lambda n: 1,
    "floor(square^(1/two))": lambda n: n,
    "floor(log2(two^n))": lambda n: n,
    "floor(log10(ten^mod(n, 23)))": lambda n: n % 23,
    "ceil(log10(ten^mod(n, 23)))": lambda n: n % 23,
    "floor(exp(logarithm))": lambda n: math.floor(math.exp(math.log(n))),
    "sign(n*tenth - m/10)": lambda n: np.sign(n * 0.1 - n / 10),
    "sqrt((n*tenth)^2 - (m*tenth)^2)": lambda n: 0,
    "sqrt((s*tenth)^2 - (m*tenth)^2)": lambda n: 0,
    "acos(n/m)": lambda n: 0,
    "where(n*tenth - m*tenth, 1, 2)": lambda n: 2,
}
NUMBERS = {"tenth": 0.1, "two": 2, "three": 3, "ten": 10}
WHOLE = np.arange(1.0, 200)


def deciding(parameters, **more):
    rates = {f"x{i}": text for i, text in enumerate(DECISIONS)} | {"s": 0}
    start = dict.fromkeys(rates, 0) | {"s": "n"}
    definitions = {"ratio": "3*n/m", "square": "n*m", "logarithm": "log(n)"}
    return Model(rates, start, NUMBERS | parameters, definitions=definitions, **more)


def check_decisions(found, whole):
    for i, (text, function) in enumerate(DECISIONS.items()):
        expected = [function(int(n)) for n in whole]
        np.testing.assert_allclose(found[f"x{i}"].values.ravel(), expected, 1e-9, err_msg=text)


@pytest.mark.parametrize("driver", SWEEPERS)
def test_decisions_in_a_sweep(driver):
    model = deciding({"n": 1, "m": 1})
    check_decisions(sweep(model, {"n": WHOLE, "m": WHOLE}, times=[1], driver=driver), WHOLE)


def test_a_switch_on_a_state_starts_on_the_right_side():
    model = Model(
        {"x": "floor(s/n) + (s/n >= 1) + sign(s/n - 1)", "s": 0}, {"x": 0, "s": "n"}, {"n": 1}
    )
    np.testing.assert_allclose(sweep(model, {"n": WHOLE}, times=[1], driver="kernel")["x"], 2)


def test_decisions_in_cells():
    rates = {"a": "floor(n/m) + mod(n, m)", "b": "sqrt((n/10)^2 - (m/10)^2) + floor(log2(2^n))"}
    table = {"i": [f"cell {n}" for n in WHOLE], "n": WHOLE, "m": WHOLE}
    model = Model(rates, {"a": 0, "b": 0}, strata=Strata(table, ["i"], ["a", "b"]))
    found = simulate(model, [1], driver="kernel")
    np.testing.assert_allclose(found["a"], 1)
    np.testing.assert_allclose(found["b"][0], WHOLE)


@pytest.mark.parametrize("driver", DRIVERS)
def test_denormal_numbers_are_not_taken_for_zero(driver):
    rates = {"a": "p > 0", "b": "log(p)", "c": "sign(K^n)", "d": "p*big", "e": "exp(-k*t) > 0"}
    ordinary = {"p": 1, "K": 1, "n": 35, "big": 1e300, "k": 1}
    model = Model(rates, dict.fromkeys(rates, 0), ordinary)
    # exp(x) rounds to 0 below half of the smallest float, which is 2^-1074.
    for values, expected in [
        ({"p": 1e-310}, {"a": 1, "b": math.log(1e-310), "d": 1e-10}),
        ({"K": 1e-9}, {"c": 1}),
        ({"k": 1000}, {"e": 1.075 * math.log(2)}),
    ]:
        found = ends(simulate(model.with_values(values), [1], driver=driver))
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("driver", SWEEPERS)
def test_a_denormal_start_counts_among_ordinary_runs(driver):
    seeds = np.array([1e-300, 1e-310, 0, 1e-305])
    model = Model({"x": 0, "y": "big*x"}, {"x": 1, "y": 0}, {"big": 1e300})
    found = sweep(model, {"x": seeds}, times=[1], driver=driver)
    np.testing.assert_allclose(found["y"].values.ravel(), seeds * 1e300, rtol=1e-9)


def test_a_denormal_number_in_too_many_cells_to_write_out_is_refused():
    table = {"i": list(map(str, range(70_000))), "p": np.full(70_000, 1e-310)}
    model = Model({"x": "(p > 0) - 2*x"}, {"x": 0}, strata=Strata(table, ["i"], ["x"]))
    with pytest.raises(InputError, match="XLA would take for 0"):
        simulate(model, [1], driver="xla")


GATE = "0.01*(V + 55)/(1 - exp(-(V + 55)/10))"
VOLTAGES = -55 + np.array([0, 1e-14, -1e-12, 1e-9, -1e-5, 0.1, -3, 40])


def open_share(voltage, t):
    rate = 0.1 / exprel(-(voltage + 55) / 10)
    return rate / (rate + 1) * -np.expm1(-(rate + 1) * t)


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_a_sweep_through_the_singular_voltage(driver):
    found = sweep(load(CASES / "zero_over_zero.toml"), {"V": VOLTAGES}, times=[1], driver=driver)
    np.testing.assert_allclose(found["n"].values.ravel(), open_share(VOLTAGES, 1), rtol=1e-5)


def clamped_cells(voltages):
    table = {"i": [f"cell {i}" for i in range(len(voltages))], "rest": voltages}
    return Model(
        {"n": "a*(1 - n) - n"},
        {"n": 0},
        {"shift": 0},
        definitions={"V": "rest + shift", "a": GATE},
        strata=Strata(table, ["i"], ["n"]),
    )


@pytest.mark.parametrize("driver", ["kernel", "xla"])
def test_cells_at_the_singular_voltage(driver):
    found = simulate(clamped_cells(VOLTAGES), [1], driver=driver)
    np.testing.assert_allclose(found["n"][0], open_share(VOLTAGES, 1), rtol=1e-5)


def test_a_fit_that_starts_at_the_singular_voltage():
    times = np.linspace(0.2, 3, 8)
    data = {"t": times, "n": 2 * open_share(-53, times)}
    model = clamped_cells([-55.0, -55.0])
    found = fit(model, data, "shift", bounds={"shift": (-10, 10)}, starts=1)
    assert found.model.parameters["shift"] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_states_and_times_that_start_at_a_singular_point(driver):
    rates = {"V": "-40*n", "n": f"{GATE}*(1 - n)", "sine": "sin(t)/t", "cells": "-cells*log(cells)"}
    model = Model(rates, {"V": -55, "n": 0, "sine": 0, "cells": 0})

    def by_hand(t, y):
        return [-40 * y[1], 0.1 / exprel(-(y[0] + 55) / 10) * (1 - y[1])]

    voltage, share = solve_ivp(by_hand, (0, 5), [-55, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    expected = {"V": voltage, "n": share, "sine": sici(5)[0], "cells": 0}
    assert ends(simulate(model, [5], driver=driver)) == pytest.approx(expected, rel=1e-5)
