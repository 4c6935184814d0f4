import pickle
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp

from multiscale import InputError, Model, Strata, load, simulate

DECAY = {"equations": {"x": "-k*x"}, "initial": {"x": 1}, "parameters": {"k": 2}, "time": 1}
CELLS = Strata({"group": ["a", "b"], "rate": [1, 2]}, ["group"], ["x"])


def test_sympy_input_equals_text_input():
    t, k = sp.symbols("t k")
    x = sp.Function("x")(t)
    given = Model({"x": -k * x + sp.Piecewise((1, t < 2), (0, True))}, {"x": 1}, {k: 2})
    assert given == Model({"x": "-k*x + where(t < 2, 1, 0)"}, {"x": 1}, {"k": 2})


def test_flows_add_to_equations():
    flows = [{"from": ["A", "A"], "to": "B", "rate": "A^2"}, {"to": "A", "rate": 3}]
    model = Model({"B": "-B"}, {"A": 1, "B": 0}, flows=flows)
    assert model.derivatives == Model({"A": "3 - 2*A^2", "B": "A^2 - B"}, model.initial).derivatives


def test_definitions_come_in_any_order_and_starts_may_use_them():
    model = Model({"x": "-b*x"}, {"x": "b"}, {"k": 1}, definitions={"b": "2*a", "a": "k + 1"})
    assert simulate(model, [0.5], rtol=1e-10)["x"].item() == pytest.approx(4 * np.exp(-2))


def test_a_model_is_immutable():
    model = Model(**DECAY)
    with pytest.raises(TypeError):
        model.parameters["k"] = 3
    with pytest.raises(AttributeError):
        model.time = 3
    changed = model.with_values({"k": 3, "x": 5}, time=2)
    assert (changed.parameters["k"], changed.initial["x"], changed.time) == (3, 5, 2)
    assert model == Model(**DECAY)


def test_a_model_pickles():
    model = load("hiv_cells")
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equations": {"x": "-K*x"}}, r"\[equations\] x: unknown name 'K'. Did you mean 'k'"),
        ({"initial": {}}, "'x' has no start"),
        ({"initial": {"x": 1, "y": 2}}, "no equation, flow or event changes 'y'"),
        ({"initial": {"x": "2*x"}}, "circular start"),
        ({"parameters": {"k": float("nan")}}, r"\[parameters\] k: the value is not finite"),
        ({"parameters": {"k": 1, "x": 2}}, "both a parameter and a differential state"),
        ({"parameters": {"k": 1, "t": 2}}, "always means time"),
        ({"definitions": {"a": "b", "b": "a"}}, "circular definition"),
        ({"small": "eps"}, "'eps' is not a parameter"),
        ({"small": "k", "parameters": {"k": 0}}, "must be positive"),
        ({"time": -1}, "must be positive"),
        ({"equations": {"x": "sum(x)"}}, r"no \[strata\]"),
        ({"flows": [{"from": "x", "rat": 1}]}, "Did you mean 'rate'"),
        ({"strata": CELLS, "equations": {"x": "sum_by(x, groups)"}}, "Did you mean 'group'"),
        (
            {"strata": CELLS, "equations": {"x": 0, "y": "x"}, "initial": {"x": 1, "y": 0}},
            r"Put sum\(...\) round",
        ),
    ],
)
def test_a_wrong_model_is_refused_with_its_place(change, message):
    with pytest.raises(InputError, match=message):
        Model(**DECAY | change)


def test_a_cell_may_not_stand_twice():
    with pytest.raises(InputError, match=r"\(group a\) has more than one row"):
        Strata({"group": ["a", "b", "a"]}, ["group"], ["x"])


def test_use_leaves_the_host_program_as_it_was():
    program = """
import logging, os, sys
import jax
before = dict(os.environ), dict(jax.config.values)
import multiscale, tamanrasset
result = multiscale.simulate(multiscale.load("forced"))
assert result["x"].dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
assert before == (dict(os.environ), dict(jax.config.values))
assert not logging.root.handlers and "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
