"""Values and derivatives under JAX's transformations, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import exp
from scipy.special import erf, lambertw

from multiscale import InputError, Model, Strata, reduce, solution_function

DECAY = Model({"x": "a - k*x"}, {"x": 1}, {"k": 2, "a": 0})


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def slopes(model, times, output, **point):
    solve = solution_function(model, times)
    return jax.jacrev(lambda values: solve(values)[output])(point)


def test_at_the_default_precision_under_every_transformation():
    solve = solution_function(DECAY, [1, 0])

    def end(k):
        return solve({"k": k, "x": 3})["x"][0]

    rates = np.array([0.5, 2.0], np.float32)
    values, found = jax.vmap(jax.jit(jax.value_and_grad(end)))(rates)
    assert values.dtype == np.float32
    np.testing.assert_allclose([values, found], [3 * exp(-rates), -3 * exp(-rates)], rtol=1e-5)
    assert not jax.config.jax_enable_x64
    with pytest.raises(InputError, match="jax_enable_x64"):
        jax.hessian(end)(1.0)


def test_slopes_keep_the_tolerance_where_the_states_are_at_rest(float64):
    unit = 1e-9
    times = np.array([1e-3, 0.01, 0.05, 3])
    # The slopes of y are far larger, and would allow any step.
    model = DECAY.replace(equations={"x": "a - k*x", "y": "1e12*(a + k)"}, initial={"x": 1, "y": 1})
    found = slopes(model, times, "x", a=100 * unit, k=100.0, x=unit)
    risen = 1 - exp(-100 * times)
    np.testing.assert_allclose(found["a"], risen / 100, rtol=1e-5)
    np.testing.assert_allclose(found["k"], -unit * risen / 100, rtol=1e-5)
    np.testing.assert_allclose(found["x"], 1 - risen, atol=1e-5)


def test_switches_in_time_that_fall_together_and_a_narrow_pulse(float64):
    rate = "(t > a) + 2*(t > 1) + 4*(mod(t, 1) < d) + 100*exp(-((t - c)/0.001)^2)"
    model = Model({"x": rate}, {"x": 0}, {"a": 0.3, "d": 0.1, "c": 0.7})
    point = {"a": 1.0, "d": 0.25, "c": 2.5005}
    solve = solution_function(model, [2.5])
    value, found = jax.value_and_grad(lambda values: solve(values)["x"][0])(point)
    np.testing.assert_allclose(value, 7.5 + 0.05 * np.sqrt(np.pi) * (1 + erf(-0.5)), rtol=1e-5)
    expected = [-1, 12, -100 * exp(-0.25)]
    np.testing.assert_allclose([found[name] for name in point], expected, rtol=1e-4)


def test_a_dose_and_a_switch_on_a_state(float64):
    # x decays from the dose on, and y counts the time until x has fallen to 1.
    doses = [{"at": "when", "set": {"x": "x + dose"}}]
    values = {"k": 1, "dose": 2, "when": 1}
    model = Model({"x": "-k*x", "y": "x > 1"}, {"x": 0, "y": 0}, values, events=doses)
    differentiated = jax.jacfwd(solution_function(model, [4, 1]))
    none_yet = differentiated({"k": 0.5, "dose": 0.0, "when": 0.5})
    np.testing.assert_allclose(none_yet["x"]["dose"], exp([-1.75, -0.25]), rtol=1e-5)
    found = differentiated({"k": 0.5, "dose": 3.0, "when": 0.5})
    left = exp(-0.5 * 3.5)
    of_x, of_y = ([found[state][name][0] for name in values] for state in "xy")
    np.testing.assert_allclose(of_x, [-3.5 * 3 * left, left, 0.5 * 3 * left], rtol=1e-4)
    np.testing.assert_allclose(of_y, [-4 * np.log(3), 2 / 3, 0], atol=1e-4)


def test_the_start_of_a_reduced_model_is_differentiated_through_its_layer(float64):
    # The layer is an epidemic, whose final size is Lambert's W. Then S decays slowly.
    equations = {"S": "-b*S*I/eps - S", "I": "(b*S - 1)*I/eps"}
    values = {"b": 2, "eps": 1e-3}
    reduced = reduce(Model(equations, {"S": 0.99, "I": 0.01}, values, small="eps", time=1))
    solve = solution_function(reduced, [1])
    value, slope = jax.value_and_grad(lambda b: solve({"b": b})["S"][0])(3.0)
    left = -lambertw(-3 * 0.99 * exp(-3)).real / 3
    np.testing.assert_allclose(value, left / np.e, rtol=1e-5)
    np.testing.assert_allclose(slope, -left * (1 - left) / (1 - 3 * left) / np.e, rtol=1e-5)


def test_a_first_order_reduction(float64):
    # The layer takes z from 1 to a, and eps (1 - a) from x. At a = 0, z ends on its bound.
    equations = {"x": "-z", "z": "(a*x - z)/eps"}
    model = Model(equations, {"x": 1, "z": 1}, {"a": 2, "eps": 0.01}, small="eps", time=1)
    solve = solution_function(reduce(model, order=1), [0])
    found = jax.value_and_grad(lambda a: solve({"a": a})["x"][0])(0.0)
    np.testing.assert_allclose(found, [0.99, 0.01], rtol=1e-5)


def test_a_column_of_cells(float64):
    strata = Strata({"g": ["a", "b"], "k": [1.0, 1.0]}, ["g"], ["x"])
    model = Model({"x": "-k*x", "y": "sum(k*x)"}, {"x": 1, "y": 0}, strata=strata)
    rates = np.array([0.5, 2.0])
    np.testing.assert_allclose(slopes(model, [1], "y", k=rates)["k"], [exp(-rates)], rtol=1e-5)


def test_an_algebraic_state(float64):
    model = Model({"x": "-z"}, {"x": 1, "z": 1}, {"k": 1}, constraints={"z": "z^3 - (k*x)^3"})
    np.testing.assert_allclose(slopes(model, [0, 1], "z", k=2.0)["k"], [1, -exp(-2)], rtol=1e-5)


def test_a_deep_trough_another_sign_and_a_failure(float64):
    # x falls to exp(-depth) and comes back. y may turn negative, which it cannot at a = 1.
    equations = {"x": "2*depth*(t - 1)*x", "y": "a", "z": "b*z^2"}
    model = Model(equations, {"x": 1, "y": 0, "z": 1}, {"depth": 1, "a": 1, "b": 0})
    design = {"depth": [60, 1, 1], "a": [1, -1, 1], "b": [0, 0, 1]}
    found = jax.vmap(solution_function(model, [0.5, 2]))({n: jnp.array(design[n]) for n in design})
    np.testing.assert_allclose(found["x"][:, 1], [1, 1, np.nan], rtol=1e-3)
    np.testing.assert_allclose(found["y"], [[0.5, 2], [-0.5, -2], [0.5, np.nan]], rtol=1e-6)


def test_refusals():
    with pytest.raises(InputError, match="Did you mean 'k'"):
        solution_function(DECAY, [1])({"K": 1.0})
    with pytest.raises(InputError, match=r"jax\.vmap"):
        solution_function(DECAY, [1])({"k": [1.0, 2.0]})
    dose = [{"at": 1, "set": {"x": 1}}]
    model = Model({"x": "-z"}, {"x": 1, "z": 1}, constraints={"z": "z - x"}, events=dose)
    with pytest.raises(InputError, match="cannot be traced"):
        solution_function(model, [2])
