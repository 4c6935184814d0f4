"""Models from outside the bundled set, against the reductions that textbooks give."""

import numpy as np
import pytest
from oracles import scipy_solve, stacked
from scipy.special import wrightomega

from multiscale import Model, ReductionError, reduce, simulate

TIMES = np.linspace(0.5, 5, 10)


def model(equations, initial, **parameters):
    return Model(equations, initial, {"eps": 0.01} | parameters, small="eps", time=5)


def check(full, names, field, start):
    found = stacked(simulate(reduce(full), TIMES, rtol=1e-10, atol=1e-12), names)
    np.testing.assert_allclose(found, scipy_solve(field, start, TIMES), rtol=1e-7, atol=1e-9)


def test_vector_borne_disease_has_a_saturating_force_of_infection():
    equations = {
        "I": "b*(1 - I)*W - I",
        "V": "(mu*(V + W) - a*V*I - mu*V)/eps",
        "W": "(a*V*I - mu*W)/eps",
    }
    full = model(equations, {"I": 0.01, "V": 9, "W": 1}, a=0.7, b=0.3, mu=0.5)
    check(full, "I", lambda t, I: 0.3 * (1 - I) * 7 * I / (0.7 * I + 0.5) - I, [0.01])


def test_predator_and_prey_with_fast_migration_aggregate():
    equations = {
        "n1": "(k2*n2 - k1*p*n1)/eps + n1*(1 - p)",
        "n2": "(k1*p*n1 - k2*n2)/eps + n2/2",
        "p": "p*(n1 - 1)",
    }
    reduced = reduce(model(equations, {"n1": 2, "n2": 0, "p": 1}, k1=2, k2=3))

    def field(t, y):
        n, p = y
        exposed = 3 * n / (3 + 2 * p)
        return [exposed * (1 - p) + (n - exposed) / 2, p * (exposed - 1)]

    n1, n2, p = stacked(simulate(reduced, TIMES, rtol=1e-10), ["n1", "n2", "p"])
    np.testing.assert_allclose([n1 + n2, p], scipy_solve(field, [2, 1], TIMES), rtol=1e-7)


def test_a_gene_switch_has_hill_functions():
    equations = {
        "u": "4*(1 - A) - u",
        "v": "3*(1 - B) - v",
        "A": "(v^n*(1 - A) - A)/eps",
        "B": "(u^2*(1 - B) - B)/eps",
    }
    full = model(equations, {"u": 1, "v": 1.5, "A": 0, "B": 0}, n=2.5)
    check(full, "uv", lambda t, y: [4 / (1 + y[1] ** 2.5), 3 / (1 + y[0] ** 2)] - y, [1, 1.5])


def test_a_diode_circuit_has_an_implicit_operating_point():
    equations = {"u": "2 + sin(t) - u - (u - v)", "v": "(u - v - 1e-9*exp(v/0.026))/eps"}

    def field(t, u):
        current = 0.026 * wrightomega(u / 0.026 + np.log(1e-9 / 0.026))
        return 2 + np.sin(t) - u - current

    check(model(equations, {"u": 1, "v": 0}), "u", field, [1])


def test_a_motor_without_inductance_under_a_voltage_step():
    equations = {"w": "(k*i - b*w)/J", "i": "(where(t < 2, 12, 6) - k*w - R*i)/eps"}
    full = model(equations, {"w": 0, "i": 0}, k=0.5, b=0.125, J=0.25, R=2)
    exact = 12 * (1 - np.exp(-TIMES)) - 6 * (1 - np.exp(np.minimum(2 - TIMES, 0)))
    np.testing.assert_allclose(simulate(reduce(full), TIMES, rtol=1e-10)["w"], exact, rtol=1e-7)


def test_decimal_coefficients_with_no_closed_form():
    equations = {
        "x": "-y*z",
        "y": "(0.731*x - 1.113*y - 0.27*y^3*z^2)/eps",
        "z": "(0.917*y - z - 0.4142*z^3 + 0.113*tanh(z))/eps",
    }
    result = simulate(reduce(model(equations, {"x": 2, "y": 0, "z": 0})), TIMES, rtol=1e-10)
    x, y, z = stacked(result, "xyz")
    np.testing.assert_allclose(0.731 * x, 1.113 * y + 0.27 * y**3 * z**2, rtol=1e-8)
    np.testing.assert_allclose(0.917 * y, z + 0.4142 * z**3 - 0.113 * np.tanh(z), rtol=1e-8)


def test_eps_in_the_start_and_inside_a_function():
    full = model({"x": "-z", "z": "(sin(x + eps) - z)/(eps + eps^2)"}, {"x": "1 + eps", "z": "eps"})
    check(full, "x", lambda t, x: -np.sin(x), [1])


def test_a_model_in_which_every_state_is_fast():
    result = simulate(reduce(model({"z": "(sin(t) - z)/eps"}, {"z": 1}), 1), TIMES)
    np.testing.assert_allclose(result["z"], np.sin(TIMES) - 0.01 * np.cos(TIMES), rtol=1e-12)


@pytest.mark.parametrize(
    ("fast", "reason"),
    [
        ("-z^3/eps", "hyperbolic|exponential rate"),
        ("(x - z + sin(t/eps))/eps", "smooth|powers"),
        ("(x - z)/(eps*log(1/eps))", "smooth|powers"),
        ("eps*z", "Nothing is fast"),
        ("(1 + z^2)/eps", "escapes"),
    ],
)
def test_what_the_theorem_does_not_cover_is_refused(fast, reason):
    with pytest.raises(ReductionError, match=reason):
        reduce(model({"x": "-z", "z": fast}, {"x": 1, "z": 1}))
