"""Equations that a person would print, and the same solution from every form of a model."""

import re

import numpy as np
import pytest
import sympy as sp
from oracles import scipy_solve
from printed_forms import CASES, assert_follows, case, model, quietly_reduced, solved
from scipy.optimize import brentq

from multiscale import Model, Strata, load, reduce, save, verify

TIMES = np.linspace(1, 3, 5)


def lines(reduced):
    return str(reduced).splitlines()


def test_a_gate_is_written_in_the_users_own_rates():
    assert "m = am/(am + bm)" in lines(reduce(case("hodgkin_huxley")))


def test_a_promoter_is_written_in_the_users_own_rates():
    rates = {"on": "3*p^2/(1 + p^2)", "off": "exp(-p)"}
    equations = {"g": "(on*(1 - g) - off*g)/eps", "p": "g - p"}
    reduced = reduce(model(equations, {"g": 0, "p": 1}, definitions=rates))
    assert "g = on/(off + on)" in lines(reduced)


def test_the_law_of_michaelis_and_menten_looks_like_one():
    assert lines(reduce(load("michaelis_menten"))) == ["s' = -lambda*s/(K + s)", "c = s/(K + s)"]


def test_a_futile_cycle_has_one_total_and_three_constants():
    def bound(total, enzyme, constant):
        return brentq(lambda c: (total - c) * (enzyme - c) - constant * c, -1e-9, enzyme)

    def field(t, y):
        return [0.7 * bound(1 - y[0], 0.3, 1 / 3) - bound(min(y[0], 1), 0.4, 1 / 2)]

    full = case("futile_cycle")
    reduced = reduce(full)
    assert list(reduced.derivatives) == ["S_total"]
    assert {"E_total = 0.4", "F_total = 0.3", "where S_total is C1 + S"} <= set(lines(reduced))
    total = solved(reduced, ["S", "C1"], TIMES).sum(axis=0)
    np.testing.assert_allclose(total, scipy_solve(field, [1], TIMES, 1e-10)[0], rtol=1e-7)
    assert verify(full).verdict == "holds"


def test_ozone_has_one_equation_in_the_odd_oxygen():
    ratio = 1e-3 / (5e-34 * 8e16 * 4e17)
    gain, loss = 2 * 1e-11 * 8e16, 2e-15 * ratio / (1 + ratio) ** 2
    limit, times = np.sqrt(gain / loss), np.array([1e6, 3e6])
    exact = limit * np.tanh(np.sqrt(gain * loss) * times + np.arctanh(1e12 / limit))
    reduced = reduce(case("chapman"))
    assert list(reduced.derivatives) == ["O3_total"]
    np.testing.assert_allclose(solved(reduced, ["O", "O3"], times).sum(axis=0), exact, rtol=1e-7)


@pytest.mark.parametrize(
    ("states", "expected"), [("own", ["S", "E", "P", "F"]), ("totals", ["S_total"])]
)
def test_the_choice_of_states_changes_no_output(states, expected):
    full = case("futile_cycle").with_values({"d1": 0.4, "eps": 1e-7})
    reduced = reduce(case("futile_cycle"), states=states).with_values({"d1": 0.4})
    assert list(reduced.derivatives) == expected
    found, exact = (solved(m, full.states, TIMES) for m in (reduced, full))
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize(
    "name", sorted(p.stem for p in CASES.glob("*.toml") if "200" not in p.stem)
)
def test_every_name_is_explained_and_the_saved_file_agrees(name, tmp_path):
    full = case(name)
    reduced = quietly_reduced(full)
    text = str(reduced)
    for new in {*reduced.states, *reduced.definitions} - {*full.states, *full.definitions}:
        assert f"where {new} is " in text
    assert not re.search(r"\d{5}/\d|/\d{5}", text)
    save(reduced, tmp_path / "reduced.toml")
    opened = load(tmp_path / "reduced.toml")
    assert (str(opened), opened.latex()) == (text, reduced.latex())


def test_the_command_takes_the_choice_of_states(command):
    status, out, _ = command("multiscale", "reduce", "fast_binding", "--states", "totals")
    assert status == 0
    assert "S_total' = " in out


def equivalent_forms(slow, fast):
    """Of x' = slow and eps z' = fast, each with the factor by which its time is longer."""
    start = {"x": 1, "z": 0}
    yield model({"x": slow, "z": f"({fast})/eps"}, start), 1
    yield model({"x": f"eps*({slow})", "z": fast}, start, time=300), 100
    yield model({"x": slow, "z": f"({fast})/eps^2"}, start), 1
    yield model({"x": slow, "z": f"({fast})/sqrt(eps)"}, start), 1
    lagging = {"x": slow.replace("z", "w"), "z": f"({fast})/eps", "w": "(z - w)/eps^2"}
    yield model(lagging, start | {"w": 1}), 1
    tied = {"x": slow.replace("z", "u"), "z": f"({fast})/eps"}
    yield model(tied, start | {"u": 0}, constraints={"u": "u + u^5 - z - z^5"}), 1
    cells = Strata({"p": [1, 2], "part": [0.3, 0.7]}, axes=["p"], states=["n"])
    mixing = {"n": f"(x/2 - n)/eps + part*({slow})", "z": f"({fast})/eps"}
    more = {"definitions": {"x": "sum(n)"}, "outputs": ["x"], "strata": cells}
    yield model(mixing, {"n": "part", "z": 0}, **more), 1
    yield Model({"x": slow, "z": f"({fast})/h"}, start, {"h": 1e-3}, small="h", time=3), 1


@pytest.mark.parametrize("seed", range(6))
def test_every_form_of_a_model_has_the_same_reduced_solution(seed):
    a, b, c, d = (sp.Rational(int(n), 10) for n in np.random.default_rng(seed).integers(3, 20, 4))

    def field(t, y):
        x = y[0]
        return [float(a - x - b * x * c * x / (1 + d * x**2))]

    for form, stretch in equivalent_forms(f"{a} - x - {b}*x*z", f"{c}*x - (1 + {d}*x^2)*z"):

        def in_its_time(t, y, stretch=stretch):
            return np.divide(field(t, y), stretch)

        assert_follows(reduce(form), "x", in_its_time, [1], stretch * TIMES)
