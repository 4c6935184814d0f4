import json

import numpy as np
import pytest
import sympy as sp
from oracles import INFLOW, MU

from multiscale import InputError, Model, ReductionError, Strata, load, r0
from multiscale.model.parser import parse

RATES = {"a": 2, "b": 0.3, "g": 0.5, "m": 0.1, "p": 0.25, "N": 10}


@pytest.mark.parametrize(
    ("model", "infected", "formula", "value"),
    [
        (load("sis"), "I", "beta*S/gamma", 2.5),
        (load("seir"), "E,I", "beta*S/gamma", 2.5),
        (load("sir_births"), "I", "beta*K/(mu + alpha + gamma)", 0.5 / 0.23),
        (load("massachusetts_2"), "L", "p1/(p2 + de)", 0.0811 / 0.011217),
        (Model({"S": "-b*S*I", "I": "(b*S - g)*I"}, {"S": 5, "I": 1}, RATES), "I", "b*S/g", 3),
        (
            Model({"I": "b*(N - I)*W - g*I", "W": "a*(1 - W)*I - m*W"}, {"I": 1, "W": 0}, RATES),
            "I,W",
            "sqrt(a*b*N/(g*m))",
            120**0.5,
        ),
        (
            Model(
                {
                    "E": "b*(N - E - I - A)*(I + A/2) - (a + m)*E",
                    "I": "p*a*E - g*I",
                    "A": "(1 - p)*a*E - A",
                },
                {"E": 1, "I": 0, "A": 0},
                RATES,
            ),
            "E,I,A",
            "b*N*a/(a + m)*(p/g + (1 - p)/2)",
            6 / 2.1 * 0.875,
        ),
    ],
)
def test_textbook_formulas(model, infected, formula, value):
    found = r0(model, infected)
    assert found.value == pytest.approx(value, rel=1e-9)
    positive = {s: sp.Dummy(positive=True) for s in parse(formula).free_symbols}
    assert sp.simplify((found.formula - parse(formula)).xreplace(positive)) == 0


def test_cells_that_mix_freely_have_a_formula():
    model = load("hiv_cells").with_values({"alpha": 0})
    found = r0(model, "I")
    assert found.value == pytest.approx(np.sum(INFLOW / MU / (MU + 1000)), rel=1e-9)
    assert "sum(" in str(found.formula)


@pytest.mark.parametrize("towns", [1, 300])
def test_a_contact_matrix_gives_its_spectral_radius(towns):
    contacts, risk = np.array([[1, 0.2], [3, 0.5]]), np.linspace(0.5, 1, 2 * towns)
    table = {"age": np.tile([0, 1], towns), "town": np.repeat(range(towns), 2), "risk": risk}
    matrices = {"C": {"axis": "age", "classes": [0, 1], "values": contacts}}
    equations = {"S": "1 - S", "I": "risk*S*contact(I, C) - 4*I"}
    model = Model(
        equations, {"S": 3, "I": 1}, strata=Strata(table, ["age", "town"], [*"SI"], matrices)
    )
    expected = np.linalg.eigvals(risk.reshape(-1, 2).sum(axis=0)[:, None] * contacts / 4).max()
    assert r0(model, "I").value == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "infected", "error", "message"),
    [
        ("si", "I", ReductionError, "not finite"),
        ("hiv_cells", "I", ReductionError, "no uninfected equilibrium"),
        ("sir", "i", InputError, "Did you mean 'I'"),
        ("forced", "x", InputError, "depend on t"),
    ],
)
def test_refusals(name, infected, error, message):
    with pytest.raises(error, match=message):
        r0(load(name), infected)


def test_the_commands(command):
    listed = {row["name"]: row for row in json.loads(command("multiscale", "models", "--json")[1])}
    assert "thesis" in listed["sirs"]["description"]
    found = json.loads(command("multiscale", "r0", "sirs", "--infected", "I", "--json")[1])
    assert (found["r0"], found["equilibrium"]["S"]) == pytest.approx((2.5, 1000))
