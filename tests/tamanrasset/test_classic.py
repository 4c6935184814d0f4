"""The tables of the sources, against their printed values or SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from oracles import scipy_solve, slope, stacked

import multiscale
from tamanrasset.classic.bernoulli import life_table
from tamanrasset.classic.scenarios import euler


@pytest.fixture
def tables(command, tmp_path):
    def run(topic):
        status, out, _ = command(
            "tamanrasset", "classic", topic, "--json", "--plot", tmp_path / "a.png"
        )
        assert (status, (tmp_path / "a.png").exists()) == (0, True)
        return [pd.DataFrame(rows) for rows in json.loads(out)["tables"].values()]

    return run


def test_compartments(tables):
    values, rests = tables("compartments")
    np.testing.assert_allclose(values.dropna()["formula"], values.dropna()["numerical"], rtol=1e-3)
    stable = rests[rests["type"].str.startswith("stable")].set_index("model")["S"].to_dict()
    assert stable == pytest.approx({"si": 0, "sis": 400, "sirs": 400, "sir_births": 460})


def test_boarding_school(tables):
    found = tables("boarding-school")[0]["estimate"]
    assert [round(found[2], 1), round(found[3], 2)] == [202.7, 3.76]


def test_bernoulli(tables):
    by_age, summary = tables("bernoulli")
    assert by_age["never infected"][1:4].round().tolist() == [896, 685, 571]
    printed = [1, 1000, 896, 104, 137, 17.1, 17.1, 283, 1015]
    np.testing.assert_allclose(by_age.iloc[1], printed, atol=0.5)
    np.testing.assert_allclose(by_age["their sum"][24], 98.3, atol=0.5)
    assert [*summary["value"][:2].round(2), round(summary["value"][2], 3)] == [26.57, 29.65, 0.104]


def test_bernoullis_formulas_agree_with_his_equations():
    table = life_table()
    S, R = stacked(
        multiscale.simulate(multiscale.load("bernoulli"), table["age"], rtol=1e-10), "SR"
    )
    found = table["without smallpox"].to_numpy() * [S, R]
    np.testing.assert_allclose(found, table[["never infected", "immune"]].T, atol=1e-5)


def test_massachusetts(tables):
    published = tables("massachusetts")[0].set_index("values").loc["published"]
    assert [round(published[c], 1) for c in ("month", "cases a month")] == [142.3, 36.1]


def test_massachusetts_3_with_equal_groups_is_model_2():
    values = dict.fromkeys(["p11", "p12", "p21", "p22"], 0.0811 / 2)
    values |= {"U10": 2431, "U20": 2431, "L10": 1, "L20": 1}
    second, third = (multiscale.load(f"massachusetts_{n}") for n in (2, 3))
    found = [multiscale.simulate(m, rtol=1e-10)["S"] for m in (second, third.with_values(values))]
    np.testing.assert_allclose(*found, rtol=1e-7)


def test_scenarios(tables):
    (found,) = tables("scenarios")
    assert found["peak of I"][[0, 1, 8]].round(5).tolist() == [0.51316, 0.68028, 0.20611]


def test_eulers_error_is_of_order_one():
    exact = scipy_solve(lambda t, y: [-4 * y[0] * y[1], (4 * y[0] - 2) * y[1]], [0.9, 0.1], [1])
    ends = [euler(np.array([0.9, 0.1, 0]), 4, 2, 1 / n, n)[-1, :2] for n in (100, 1000)]
    assert slope([0.01, 0.001], np.abs(ends - exact.T).max(axis=1)) == pytest.approx(1, abs=0.02)


def test_aids_approximations(tables):
    found = tables("aids")[0].set_index("case")
    closed, arriving = found.loc["closed"], found.loc["immigration"]
    np.testing.assert_allclose(closed["peak of Y"], 202 + 800 * np.log(0.8), rtol=1e-3)
    assert (closed["tanh"] < 0.2 * closed["peak of Y"]).all()
    assert (arriving["Airy"] < arriving["tanh"]).all()


def test_the_open_four_type_model_is_the_articles():
    def field(t, y):
        X, Y, Z1, Z2 = y
        new = 0.00025 * X * Y
        aids = 0.08 * (Y + Z1) + 0.1 - 0.5 * Z2
        return [10 - new - 0.01 * X, new + 0.2 - 0.21 * Y, 0.12 * Y - 0.09 * Z1, aids]

    model, times = multiscale.load("aids_four_types"), np.linspace(0, 200, 9)
    found = stacked(multiscale.simulate(model, times, rtol=1e-10), model.states)
    np.testing.assert_allclose(found, scipy_solve(field, [1000, 2, 0, 0], times), rtol=1e-7)
