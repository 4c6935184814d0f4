"""Other people's solvers, on our right-hand sides, against closed forms."""

import subprocess
import sys

import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from multiscale import InputError, Model, Strata, reduce, vector_field

CHAIN = Model({"y": "k*x", "x": "-k*x"}, {"x": "2*k", "y": 0}, {"k": 1})


@pytest.mark.parametrize("vectorized", [False, True])
def test_scipy(vectorized):
    f = vector_field(CHAIN)
    assert f.states == ("x", "y")
    settings = {"args": ({"k": 3},), "rtol": 1e-9, "atol": 1e-12, "vectorized": vectorized}
    end = solve_ivp(f, (0, 1), f.start, "Radau", **settings).y[:, -1]
    np.testing.assert_allclose(end, [2 * np.exp(-3), 2 - 2 * np.exp(-3)], rtol=1e-7)


def test_diffrax_with_a_gradient():
    f = vector_field(CHAIN)

    def end(k):
        term = diffrax.ODETerm(f)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.05, f.start, {"k": k}).ys[0, 0]

    np.testing.assert_allclose(jax.grad(end)(0.5), -2 * np.exp(-0.5), rtol=1e-5)


def test_t_is_the_models_own_time():
    f = vector_field(Model({"x": "where(t < 2000, t, 0)"}, {"x": 0}, begin=1990))
    assert [f(t, [0])[0] for t in (1995, 2001)] == [1995, 0]


def test_cells_and_columns():
    strata = Strata({"g": ["a", "b"], "k": [1.0, 2.0]}, ["g"], ["x"])
    f = vector_field(Model({"x": "-k*x", "y": "sum(k*x)"}, {"x": "k", "y": 0}, strata=strata))
    assert f.states == ("x[a]", "x[b]", "y")
    assert f(0, f.start).tolist() == [-1, -4, 5]
    assert f(0, f.start, {"k": [3, 0]}).tolist() == [-3, 0, 3]


def test_a_reduced_model_starts_after_its_layer():
    equations = {"x": "-x + z/eps", "z": "-z/eps"}
    full = Model(equations, {"x": 1, "z": 2}, {"eps": 1e-3}, small="eps", time=1)
    f = vector_field(reduce(full))
    np.testing.assert_allclose([f.start, f(0, f.start)], [[3], [-3]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vector_field(CHAIN.replace(events=[{"at": 1, "set": {"x": 1}}])), "events"),
        (
            lambda: vector_field(Model({"x": "z"}, {"x": 1, "z": 1}, constraints={"z": "z + x"})),
            "algebraic",
        ),
        (lambda: vector_field(CHAIN)([1, 2], 0), "tfirst"),
        (lambda: vector_field(CHAIN)(0, [1, 2], {"K": 1}), "Did you mean 'k'"),
        (lambda: vector_field(CHAIN)(0, [1, 2], {"x": 1}), "belongs in y"),
        (lambda: vector_field(CHAIN)(0, [1, 2], {"k": [1, 2]}), "one number"),
        (lambda: vector_field(CHAIN)(0, [1, 2], {"k": "fast"}), "expected a number"),
        (lambda: vector_field(CHAIN)(0, [1, 2], 3.0), "dictionary"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_numpy_alone_does_not_import_jax():
    program = (
        "import sys, multiscale as m;"
        "f = m.vector_field(m.Model.from_function(lambda t, y: -y, [1]));"
        "assert f(0, f.start) == -1 and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
