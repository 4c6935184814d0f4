"""Every driver that takes the 8,065 states gives the same solution."""

import numpy as np
import pytest
from oracles import INFLOW, MU, hiv7, scipy_solve

import multiscale
import tamanrasset

GROUPS = ("PS", "HSH", "CPN")
TIMES = np.array([0, 0.01, 0.1, 1, 10])


@pytest.fixture(scope="module")
def model():
    """With the rates of the oracle."""
    rates = {"eps": 0.01, "delta": 1, "alpha_I": 0.001, "alpha": 0.01, "mu_R": 0.5, "inflow_R": 1}
    for group, inflow, mu in zip(GROUPS, INFLOW, MU, strict=True):
        rates |= {f"inflow_{group}": inflow, f"mu_{group}": mu}
    return tamanrasset.model().with_values(rates)


@pytest.mark.parametrize("driver", ["kernel", "xla", "diffrax"])
def test_the_whole_model_on_each_driver(model, driver):
    result = multiscale.simulate(model, TIMES, driver=driver)
    assert (model.size, result.attrs["driver"]) == (8065, driver)

    # The totals of the three groups obey seven equations, which SciPy solves.
    groups = [model.strata.table["group"] == name for name in GROUPS]
    totals = [result[name].values[:, cells].sum(axis=1) for name in "SI" for cells in groups]
    start = [159, 9, 433, 2, 1, 0, 0]
    expected = scipy_solve(lambda t, y: hiv7(t, y, 0.01), start, TIMES)
    np.testing.assert_allclose([*totals, result["R"]], expected, rtol=1e-5, atol=1e-6)

    own = multiscale.simulate(model, TIMES, rtol=1e-9, atol=1e-13)
    for name in "SI":
        np.testing.assert_allclose(result[name], own[name], rtol=1e-5, atol=1e-8)
