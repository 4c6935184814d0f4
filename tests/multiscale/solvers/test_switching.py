"""Switches on states are located however brief, and sliding follows Filippov. All by default."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from multiscale import Model, SolveError, Strata, fit, simulate, sweep

pytestmark = pytest.mark.filterwarnings("error::multiscale.AccuracyWarning")

PI = np.pi


def end_of(equations, initial, time, parameters=None, **options):
    result = simulate(Model(equations, initial, parameters), [time], **options)
    return {name: values.values[0] for name, values in result.items()}


# x = t runs to 100, and the rate of y has the area that is given.
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("(50 < x < 50 + w)/w", 1),
        ("(abs(x - 50) < w)/w", 2),
        ("((x - 50)^2 < w^2)/w", 2),
        ("(exp(-((x - 50)/w)^2) > exp(-1))/w", 2),
        ("where(x > 50, where(x < 50 + w, 1/w, 0), 0)", 1),
        ("(sign(x - 50) - sign(x - 50 - w))/w", 2),
        ("max(0, 1 - abs(x - 50)/w)/w", 1),
        ("(max(x, 50) - 2*max(x, 50 + w) + max(x, 50 + 2*w))/w^2", 1),
        ("(sin(x) > cos(w))/w", 32),
        ("(mod(x, 30) < w)/w", 4),
        ("(floor((x - 50)/100 - w) != floor((x - 50)/100))/w", 100),
        ("(x + t > 70)*(x < 35 + w)/w", 1),
        ("(x^20 > 50^20)*(x <= 50 + w)/w", 1),
    ],
)
def test_a_brief_window_has_its_area(rate, area):
    for width in (0.3, 1e-3):
        found = end_of({"x": "1", "y": rate}, {"x": 0, "y": 0}, 100, {"w": width})
        assert found["y"] == pytest.approx(area, rel=2e-5)


def test_a_window_narrower_than_the_tolerance():
    found = end_of({"x": "1", "y": "(50 < x < 50 + w)/w"}, {"x": 0, "y": 0}, 100, {"w": 1e-7})
    assert found["y"] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("equations", "initial", "time", "expected"),
    [
        # A third of the time is spent above the surface.
        ({"x": "where(x < 1, 1, -2)", "y": "x >= 1"}, {"x": 0, "y": 0}, 4, {"x": 1, "y": 1}),
        # The fields are mixed, and not the values inside them.
        ({"x": "1/where(x < 1, 1, -0.5)", "y": "exp(x > 1)"}, {"x": 1, "y": 0}, 3, {"y": 2 + np.e}),
        # The same surface in three spellings.
        (
            {"x": "(x < 1) - (2*x > 2) - max(sign(x - 1), 0)", "y": "1 - x < 0"},
            {"x": 1, "y": 0},
            3,
            {"x": 1, "y": 1},
        ),
        # It slides until t = 2, and then falls away as 1 - (t - 2)^2/2.
        ({"x": "where(x < 1, 2 - t, -2)"}, {"x": 0}, 3, {"x": 0.5}),
        # A moving threshold, and one that jumps.
        ({"x": "where(x < sin(t), 2, -2)"}, {"x": 0.5}, 20, {"x": np.sin(20)}),
        ({"x": "sign(1 + (t > 2) - x)"}, {"x": 0}, 2.5, {"x": 1.5}),
        # Round a circle, on which it stays.
        (
            {"x": "-y - x*sign(x^2 + y^2 - 1)", "y": "x - y*sign(x^2 + y^2 - 1)"},
            {"x": 2, "y": 0},
            20,
            {"x": np.cos(20), "y": np.sin(20)},
        ),
        # Two surfaces at once, each of which acts on the other.
        (
            {"x": "0.5 - 2*sign(x) + sign(y)", "y": "sign(x) - 2*sign(y)", "z": "sign(x)"},
            {"x": 0, "y": 0, "z": 0},
            3,
            {"x": 0, "y": 0, "z": 1},
        ),
        # Two names for one threshold.
        ({"x": "1 - (x > 1) - (exp(x) > exp(1))"}, {"x": 0}, 3, {"x": 1}),
        # A floor that is climbed, and one that holds the state at 3.
        ({"x": "1/(1 + floor(x))"}, {"x": 0}, 12.5, {"x": 4.5}),
        ({"x": "2.5 - floor(x)"}, {"x": 0}, 9, {"x": 3}),
        ({"x": "2.5 - floor(x)"}, {"x": 7}, 9, {"x": 3}),
        # At rest on the surface a test has the value that it has there.
        ({"x": "0", "y": "sign(x) + 2*(x >= 0) + 4*(x > 0)"}, {"x": 0, "y": 0}, 1, {"y": 2}),
        ({"x": "t", "y": "x > 0"}, {"x": 0, "y": 0}, 1, {"y": 1}),
        # Zero-order elimination, and a tank that empties, whose field ends at the surface.
        ({"x": "-(x > 0)", "y": "x > 0"}, {"x": 1, "y": 0}, 3, {"x": 0, "y": 1}),
        ({"x": "where(x > 1, -sqrt(x - 1), 0)"}, {"x": 2}, 3, {"x": 1}),
        # One that is empty all along passes on what comes in.
        (
            {"x": "0.3*(1 + sin(t)) - 0.7*(x > 0)", "y": "0.7*(x > 0)"},
            {"x": 0, "y": 0},
            PI,
            {"x": 0, "y": 0.3 * PI + 0.6},
        ),
        # A state that tends to the threshold never crosses it.
        ({"x": "-x", "y": "x < 0"}, {"x": 1, "y": 0}, 1000, {"y": 0}),
    ],
)
def test_sliding_against_closed_forms(equations, initial, time, expected):
    found = end_of(equations, initial, time)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("solver", [None, "Tsit5"])
def test_an_oscillator_with_dry_friction_sticks(solver):
    """Each half turn takes 2*mu from the amplitude, until the spring is too weak."""
    model = Model({"x": "v", "v": "-x - 0.12*sign(v)"}, {"x": 1, "v": 0})
    result = simulate(model, [PI, 2 * PI, 3 * PI, 4 * PI, 100], solver=solver)
    np.testing.assert_allclose(result["x"], [-0.76, 0.52, -0.28, 0.04, 0.04], atol=1e-5)
    assert abs(result["v"][-1]) < 1e-12


def test_stick_and_slip_against_a_steep_ramp():
    def field(t, y):
        return [y[1], -y[0] - 0.1 * y[1] + np.sin(0.3 * t) - 0.6 * np.tanh(y[1] / 1e-8)]

    times = np.linspace(0, 40, 21)
    expected = solve_ivp(field, (0, 40), [0, 0], "LSODA", times, rtol=1e-10, atol=1e-13).y[0]
    model = Model({"x": "v", "v": "-x - 0.1*v + sin(0.3*t) - 0.6*sign(v)"}, {"x": 0, "v": 0})
    np.testing.assert_allclose(simulate(model, times)["x"], expected, atol=2e-5)


def test_a_switch_on_a_fast_state():
    """z lags behind t by eps."""
    found = end_of({"z": "(t - z)/1e-9", "y": "(z > 1)*(z < 1.001)*1000"}, {"z": 0, "y": 0}, 5)
    assert found["y"] == pytest.approx(1, rel=1e-5)


def test_switches_that_pile_up_are_an_error_that_gives_the_time():
    """A twisting controller. Its first half turn takes 4*sqrt(2)/3, and each next sqrt(3) less."""
    with pytest.raises(SolveError, match="pile up") as caught:
        end_of({"x": "v", "v": "-2*sign(x) - sign(v)"}, {"x": 1, "v": 0}, 9, max_steps=5000)
    assert caught.value.time == pytest.approx(4 * np.sqrt(2) / (3 - np.sqrt(3)), rel=1e-5)


@pytest.mark.parametrize("driver", ["direct", "kernel", "xla"])
def test_each_cell_has_its_own_side_and_a_total_has_one(driver):
    top = np.linspace(0.5, 4.5, 11)
    strata = Strata({"cell": list("abcdefghijk"), "top": top}, ["cell"], ["x", "y"])
    equations = {"x": "where(x < top, 1, -2)", "y": "top*where(sum(y) < 11, 1, -3)"}
    result = simulate(Model(equations, {"x": 0, "y": 0}, strata=strata), [3], driver=driver)
    np.testing.assert_allclose(result["x"][0], np.minimum(top, 3), rtol=1e-6)
    np.testing.assert_allclose(result["y"][0], 11 * top / top.sum(), rtol=1e-6)


def test_a_sweep_of_a_lockdown_that_holds_prevalence_at_its_threshold():
    """While I is held, S falls at the rate gamma*I."""
    definitions = {"new": "where(I > top, 0.05, 0.5)*S*I"}
    model = Model(
        {"S": "-new", "I": "new - 0.1*I"},
        {"S": 0.999, "I": 0.001},
        {"top": 0.01},
        definitions=definitions,
    )
    top = np.linspace(0.005, 0.02, 19)
    result = sweep(model, {"top": top}, [50, 150])
    np.testing.assert_allclose(result["I"], np.c_[top, top], rtol=1e-6)
    np.testing.assert_allclose(result["S"][:, 0] - result["S"][:, 1], 10 * top, rtol=1e-5)


@pytest.mark.parametrize("cells", [1, 40])
def test_a_fit_moves_a_threshold(cells):
    times = np.arange(1.0, 9)
    data = {"t": times, "x": cells * np.where(times < 3.3, times, 3.3 + (times - 3.3) / 4)}
    strata = Strata({"cell": [f"c{i}" for i in range(cells)]}, ["cell"], ["x"])
    model = Model({"x": "where(x < top, 1, 0.25)"}, {"x": 0}, {"top": 2.5}, strata=strata)
    assert fit(model, data, "top", starts=1).parameters["top"].estimate == pytest.approx(3.3, 1e-6)


def test_a_window_just_past_the_jump_of_an_inner_switch():
    model = Model({"x": 1, "y": "(mod(x, 12) < 1e-5)/1e-5"}, {"x": 1, "y": 0})
    assert simulate(model, [50])["y"].item() == pytest.approx(4, rel=1e-6)
