import numpy as np
import pytest
from oracles import final_size, scipy_solve, slope

import multiscale
import tamanrasset
from tamanrasset.totals import total_by

TIMES = np.linspace(10, 100, 10)
RATES = {"mu_PS": 0.02, "mu_HSH": 0.03, "eps": 0.01}
INFLOW, MU = np.array([2.5, 0.2, 4.0]), np.array([0.02, 0.03, 0.0096])
SUSCEPTIBLE, INFECTED = np.array([159.0, 9, 433]), np.array([2.0, 1, 0])


def group_totals(model):
    result = multiscale.simulate(model, TIMES, rtol=1e-11, atol=1e-16)
    groups = [total_by(result[name], "group").transpose(..., "t") for name in "SI"]
    return np.vstack([*groups, result["R"]])


def three_groups(eps, contacts=1.0):
    def field(t, y):
        S, I, R = y[:3], y[3:6], y[6]
        new = (1e-5 * (contacts * np.ones((3, 3))) @ I / eps + 0.002) * S
        progression = 0.0125 / eps * I
        removed = progression.sum() - 0.02 * R + 0.05
        return [*(INFLOW - MU * S - new), *(new - MU * I - progression), removed]

    return scipy_solve(field, [*SUSCEPTIBLE, *INFECTED, 0], TIMES)


@pytest.mark.parametrize(
    ("strata", "options", "size"),
    [
        ("none", {}, 7),
        ("marginal", {}, 139),
        ("crossed", {}, 8065),
        ("crossed", {"ageing": True}, 8065),
        ("none", {"communes": True}, 25),
    ],
)
def test_group_totals_are_those_of_three_groups(strata, options, size):
    model = tamanrasset.model(strata, **options).with_values(RATES)
    assert model.size == size
    np.testing.assert_allclose(group_totals(model), three_groups(0.01), rtol=1e-8)


def test_the_derived_reduction_is_the_known_one():
    def field(t, y):
        new = 0.002 * y[:3] / (1 - 1e-5 * y[:3].sum() / 0.0125)
        return [*(INFLOW - MU * y[:3] - new), 0.05 - 0.02 * y[3] + new.sum()]

    spared = final_size(601, 3, 1e-5 / 0.0125)
    expected = scipy_solve(field, [*(spared * SUSCEPTIBLE), 3 + 601 * (1 - spared)], TIMES)
    found = group_totals(multiscale.reduce(tamanrasset.model("marginal").with_values(RATES)))
    np.testing.assert_allclose(found[[0, 1, 2, 6]], expected, rtol=1e-8)


def test_assortative_mixing_reduces():
    contacts = 0.7 + 0.3 * np.diag(604 / (SUSCEPTIBLE + INFECTED))
    model = tamanrasset.model("marginal", assortative=0.3).with_values(RATES)
    reduced, ladder = group_totals(multiscale.reduce(model)), [1e-3, 1e-4]
    errors = [np.abs(three_groups(eps, contacts) - reduced).max() for eps in ladder]
    assert slope(ladder, errors) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [{"strata": "all"}, {"scales": 4}, {"strata": "none", "ageing": True}, {"assortative": 2}],
)
def test_wrong_options_are_refused(options):
    with pytest.raises(multiscale.InputError):
        tamanrasset.model(**options)
