"""Fast terms that jump in time, outputs that divide by eps, and algebraic states."""

import numpy as np
import pytest
from printed_forms import assert_follows, case, model, solved
from scipy.optimize import brentq

from multiscale import Model, reduce, verify

TIMES = np.linspace(1, 3, 5)


def test_a_square_wave_starts_a_layer_at_each_jump():
    full, times = case("rc_square"), np.array([0.5, 1.5, 2.5, 3.5])
    steps = ((-1) ** k * (times > k) * (1 - np.exp(-(times - k) / 2)) for k in range(4))
    np.testing.assert_allclose(solved(reduce(full), ["v1"], times)[0], sum(steps), rtol=1e-8)
    assert verify(full).verdict == "holds"
    assert verify(full, 1).verdict == "holds"


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_a_step_from_rest_is_a_jump_in_any_unit(unit):
    full = model({"x": "z - x", "z": "(u*(t > 1) - z)/eps"}, {"x": 0, "z": 0}, {"u": unit})
    found = solved(reduce(full), "x", np.array([2.0]))
    np.testing.assert_allclose(found, unit * (1 - np.exp(-1)), rtol=1e-7)
    assert verify(full).verdict == "holds"


def test_a_switch_remembers_a_pulse_that_has_ended():
    equations = {"x": "z - x", "z": "(z - z^3 + 2*(1 <= t < 2))/eps"}
    full = model(equations, {"x": -1, "z": -1})
    pushed = brentq(lambda z: z - z**3 + 2, 1, 2)
    found = solved(reduce(full), "z", np.array([0.5, 1.5, 2.5]))[0]
    np.testing.assert_allclose(found, [-1, pushed, 1], rtol=1e-7)
    assert verify(full).verdict == "holds"


def test_a_jump_in_a_binding_constant_keeps_the_total():
    binding = "(where(t < 1.75, 1, 3)*u - b)/eps"
    full = model({"u": f"-{binding} - u", "b": binding}, {"u": 2, "b": 0})
    total = 2 * np.exp(-np.minimum(TIMES, 1.75) / 2 - np.maximum(TIMES - 1.75, 0) / 4)
    exact = total / np.where(TIMES < 1.75, 2, 4)
    np.testing.assert_allclose(solved(reduce(full), "u", TIMES)[0], exact, rtol=1e-7)
    assert verify(full).verdict == "holds"


def test_a_flow_out_of_a_state_of_order_eps_has_a_limit():
    full = case("output_over_eps")
    np.testing.assert_allclose(solved(reduce(full), ["rate"], TIMES)[0], np.exp(-TIMES), rtol=1e-8)
    assert verify(full).verdict == "holds"


@pytest.mark.parametrize(("rate", "expected"), [("A", "holds"), ("2*A", "fails")])
def test_that_limit_is_checked_in_a_reduction_of_ones_own(rate, expected):
    own = Model({"A": "-A", "P": "A"}, {"A": 1, "P": 0}, definitions={"B": "0", "rate": rate})
    assert verify(case("output_over_eps"), against=own).verdict == expected


@pytest.mark.parametrize("order", [0, 1])
def test_the_current_through_a_small_resistance(order):
    """v = (sin t - eps cos t)/(1 + eps^2) after the layer, and the current is v'."""
    more = {"definitions": {"current": "(sin(t) - v)/eps"}, "outputs": ["v", "current"]}
    full = model({"v": "current"}, {"v": 1}, **more)
    exact = np.cos(TIMES) + order * 0.01 * np.sin(TIMES)
    np.testing.assert_allclose(solved(reduce(full, order), ["current"], TIMES)[0], exact, 1e-9)


def test_an_output_with_no_limit_is_left_out_with_a_note():
    more = {"definitions": {"large": "z/eps"}, "outputs": ["x", "large"]}
    reduced = reduce(model({"x": "-z", "z": "(x - z)/eps"}, {"x": 1, "z": 0}, **more))
    assert "large" not in reduced.outputs


def test_a_node_voltage_with_a_formula():
    equations = {"x": "u - x", "z": "(u - 2*z)/eps"}
    full = model(equations, {"x": 1, "z": 0, "u": 0}, constraints={"u": "x + z - 3*u"})
    assert_follows(reduce(full), "x", lambda t, x: -0.6 * x, [1], TIMES)
    assert verify(full).verdict == "holds"


@pytest.mark.parametrize("order", [0, 1])
def test_a_diode_voltage_with_no_formula(order):
    equations = {"x": "-z", "z": "(u - z)/eps"}
    full = model(equations, {"x": 2, "z": 0, "u": 0}, constraints={"u": "exp(u) - 1 + u - x"})

    def field(t, y):
        return [-brentq(lambda u: np.exp(u) - 1 + u - y[0], -5, 5, xtol=1e-15)]

    assert_follows(reduce(full), "x", field, [2], TIMES)
    assert verify(full, order).verdict == "holds"
    moved = reduce(full).with_values({"x": 1})
    assert_follows(moved, "x", field, [1], TIMES)


def test_a_faster_scale_with_no_formula_is_reduced_further():
    equations = {"x": "-y", "y": "(z - y)/eps", "z": "(x - z - z^5)/delta"}
    parameters, start = {"eps": 0.01, "delta": 1e-4}, {"x": 2, "y": 0, "z": 0}
    full = Model(equations, start, parameters, small=["eps", "delta"], time=3)

    def field(t, y):
        return [-brentq(lambda z: y[0] - z - z**5, -5, 5, xtol=1e-15)]

    assert_follows(reduce(full), "x", field, [2], TIMES)
    assert verify(full).verdict == "holds"
