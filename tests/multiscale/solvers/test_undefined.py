"""A value that is undefined stops the solve, with a message that names the expression."""

import re

import jax
import numpy as np
import pytest

from multiscale import InputError, Model, SolveError, Strata, simulate, sweep
from multiscale.model.evaluate import Evaluator


def model_of(rate, start=1):
    definitions = {"gate": "(V + 54)/(1 - exp(-V - 55))", "twice": "2*gate", "none": 0}
    parameters = {"V": -55, "p": 0, "q": 0, "m": -2}
    return Model({"x": rate, "y": -1}, {"x": start, "y": 1}, parameters, definitions=definitions)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("1 - twice*x", "in the definition of gate, divides by zero, with V = -55"),
        ("x + p/q", "p/q is 0/0, with p = 0, q = 0"),
        ("x + x/sqrt(m)", "1/sqrt(m) takes a root of a negative number, with m = -2"),
        ("x + p*log(m)", "log(m) takes the logarithm of -2"),
        ("x + none*log(m)", "log(m) takes the logarithm of -2"),
        ("exp(-1/p) + asin(m*x)", "asin(m*x) is not defined for the argument -2"),
        ("where(p > 0, log(p), exp(-1000*m))", "exp(-1000*m) overflows"),
        ("max(0, sqrt(m*x))", "sqrt(m*x) takes a root"),
        ("min(sqrt(m*x), 0)", "sqrt(m*x) takes a root"),
        ("sqrt(y) > 2", "sqrt(y) takes a root"),
        ("sign(sqrt(y) + 1)", "sqrt(y) takes a root"),
        ("floor(sqrt(y)/3)", "sqrt(y) takes a root"),
        ("sign(sqrt(m*x))", "sqrt(m*x) takes a root"),
        ("1/(1 + where(sqrt(m) < 1, 1, 2))", "sqrt(m) takes a root"),
        ("where(sqrt(1 - t) < 5, 0, 1)", "sqrt(1 - t) takes a root"),
    ],
)
def test_the_message_names_the_part_and_the_values(rate, message):
    with pytest.raises(SolveError, match=f"the equation of x .*{re.escape(message)}"):
        simulate(model_of(rate), [2])


# Each of a, b and c makes one term undefined when it is negative.
HIDDEN = Model(
    {"x": "max(0, sqrt(a)) + (log(b) > 9) + sign(sqrt(c*x)) + min(1, sqrt(d))"},
    {"x": 1},
    dict.fromkeys("abcd", 1),
)


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_no_driver_lets_a_switch_hide_it(driver):
    for name in "abcd":
        with pytest.raises(SolveError, match=f"with {name} = -1"):
            simulate(HIDDEN.with_values({name: -1}), [1], driver=driver)


def test_nor_does_xla():
    def rate(values):
        return Evaluator(HIDDEN, values, jax.numpy)(HIDDEN.derivatives["x"])

    values = dict(zip("abcdx", 1 - 2 * np.eye(5), strict=True)) | {"x": 1.0}
    np.testing.assert_array_equal(jax.jit(rate)(values), [np.nan] * 4 + [3])


def test_a_sweep_marks_the_run():
    found = sweep(HIDDEN, {"b": [1, -1]}, times=[1])
    assert list(found["status"].values) == ["ok", "singular"]
    np.testing.assert_allclose(found["x"].values.ravel(), [4, np.nan])


def test_the_values_are_those_of_the_cell_at_fault():
    strata = Strata({"i": ["a", "b", "c"], "w": [1, -3, 2]}, ["i"], ["x"])
    model = Model({"x": "sum(log(w))"}, {"x": 0}, strata=strata)
    with pytest.raises(SolveError, match="logarithm of -3, with w = -3"):
        simulate(model, [1])


def test_an_undefined_start():
    with pytest.raises(InputError, match=r"\[initial\] x: .* p/q is 0/0"):
        simulate(model_of("-x", "1 + p/q"), [1])
