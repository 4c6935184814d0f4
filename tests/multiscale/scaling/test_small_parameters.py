"""Critical parameter values, against Goeke, Walcher and Zerz and against SciPy at small values."""

import json

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

from multiscale import InputError, Model, load, save, small_parameters
from multiscale.model.parser import parse

ENZYME = Model(
    {"S": "-k1*e0*S + (k1*S + km1)*C", "C": "k1*e0*S - (k1*S + km1 + k2)*C"},
    {"S": 1, "C": 0},
    {"e0": 0.05, "k1": 2, "km1": 1, "k2": 1.5},
)
PREDATORS = Model(
    {"B": "r*B*(1 - B) - a*B*H", "S": "-e*S + g*B*H", "H": "(b + e)*S - d*H - g*B*H"},
    {"B": 0.5, "S": 0.3, "H": 0.2},
    {"r": 1, "a": 0.7, "e": 0.9, "g": 1.3, "b": 0.4, "d": 0.8},
)


def distinct(found):
    return {m.equations for critical in found.sets for m in critical.manifolds}


def manifold(found, *small):
    return next(critical for critical in found.sets if set(critical.small) == {*small}).manifolds[0]


def is_same(expr, text):
    return sp.cancel(expr - parse(text)) == 0


def test_the_enzyme_has_twelve_sets_and_five_manifolds():
    found = small_parameters(ENZYME)
    assert (len(found.sets), len(distinct(found)), found.complete) == (12, 5, True)
    assert [s.small for s in found.sets if s.minimal] == [("e0",), ("k1",), ("k2",)]
    assert is_same(manifold(found, "e0").reduced["S"], "-k1*k2*e0*S/(k1*S + km1 + k2)")
    slow_product = "-k1*k2*e0*S*(k1*S + km1)/(k1*km1*e0 + (k1*S + km1)^2)"
    assert is_same(manifold(found, "k2").reduced["S"], slow_product)


def test_the_predators_have_fifteen_sets_and_seven_manifolds():
    found = small_parameters(PREDATORS, 2)
    assert (len(found.sets), len(distinct(found))) == (15, 7)


@pytest.mark.parametrize(("slow", "small"), [(2, "reb"), (2, "raeg"), (1, "r")])
def test_a_reduction_is_the_limit_of_the_full_model(slow, small):
    found, eps = manifold(small_parameters(PREDATORS, slow), *small), 1e-6
    values = {parse(n): v * (eps if n in small else 1) for n, v in PREDATORS.parameters.items()}

    def solved(rates, start):
        field = sp.lambdify([list(map(parse, rates))], [e.subs(values) for e in rates.values()])
        return solve_ivp(lambda t, y: field(y), (0, 1 / eps), start, "LSODA", rtol=1e-10).y[:, -1]

    start = {parse(name): float(PREDATORS.initial[name]) for name in found.reduced}
    on_it = {parse(z): float(e.subs(values | start)) for z, e in found.formulas.items()} | start
    full = solved(PREDATORS.derivatives, [on_it[parse(name)] for name in "BSH"])
    reduced = solved(found.reduced, list(start.values()))
    np.testing.assert_allclose(reduced, [full["BSH".index(n)] for n in found.reduced], rtol=1e-4)


def test_a_conserved_total_may_be_the_small_parameter():
    flows = [
        {"from": ["S", "E"], "to": "C", "rate": "k1*S*E - km1*C"},
        {"from": "C", "to": ["P", "E"], "rate": "k2*C"},
    ]
    start = {"S": 1, "C": 0, "E": 0.1, "P": 0}
    found = small_parameters(Model(None, start, {"k1": 1, "km1": 1, "k2": 1}, flows=flows))
    (total,) = (name for name, expr in found.totals.items() if expr == parse("C + E"))
    assert is_same(manifold(found, total).reduced["S"], f"-k1*k2*{total}*S/(k1*S + km1 + k2)")


def test_a_manifold_with_no_formula_and_a_rational_rate():
    model = Model({"x": "-a*z/(1 + z)", "z": "x^2 - z^3 - z"}, {"x": 1, "z": 0}, {"a": 1})
    (critical,) = small_parameters(model).sets
    (found,) = critical.manifolds
    assert (critical.small, found.formulas) == (("a",), {})
    assert is_same(found.attracts_if[0], "3*z^2 + 1")


def test_a_zero_eigenvalue_across_the_equilibria_gives_no_set():
    model = Model({"x": "a", "z": "-z^2"}, {"x": 1, "z": 1}, {"a": 1})
    assert small_parameters(model).sets == ()


@pytest.mark.parametrize(
    ("model", "slow", "reason"),
    [
        (load("forced"), None, "ratios of polynomials"),
        (load("hiv7"), None, "up to 6 states"),
        (load("hiv_cells"), None, "without strata"),
        (ENZYME, 2, "from 1 to 1"),
    ],
)
def test_what_cannot_be_listed_is_refused(model, slow, reason):
    with pytest.raises(InputError, match=reason):
        small_parameters(model, slow)


def test_the_command(command, tmp_path):
    save(ENZYME, path := tmp_path / "enzyme.toml")
    status, out, _ = command("multiscale", "small-parameters", path, "--slow", 1, "--json")
    first = json.loads(out)["sets"][0]
    assert (status, first["small"], first["minimal"]) == (0, ["e0"], True)
    assert first["manifolds"][0]["formulas"] == {"C": "0"}
