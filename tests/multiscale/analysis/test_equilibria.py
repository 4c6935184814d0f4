import numpy as np
import pytest
from oracles import INFLOW, MU
from scipy.optimize import brentq

from multiscale import InputError, Model, equilibria, load


def test_types_and_eigenvalues_of_a_damped_double_well():
    found = equilibria(Model({"x": "y", "y": "x - x^3 - y"}, {"x": 1, "y": 1}))
    by_place = {round(point.values["x"], 9): point for point in found}
    assert {x: p.type for x, p in by_place.items()} == {
        -1: "stable focus",
        0: "saddle",
        1: "stable focus",
    }
    np.testing.assert_allclose(by_place[0].eigenvalues, (np.array([1, -1]) * 5**0.5 - 1) / 2)


def test_a_centre_is_not_called_stable():
    found = equilibria(Model({"x": "x*(2 - y)", "y": "y*(x - 3)"}, {"x": 1, "y": 1}))
    assert [(p.type, p.stable) for p in found] == [("saddle", False), ("centre", None)]
    assert found[1].values == pytest.approx({"x": 3, "y": 2})


def test_a_conservation_law_is_set_apart():
    sis = Model({"S": "I - 0.004*S*I", "I": "0.004*S*I - I"}, {"S": 999, "I": 1})
    endemic, free = equilibria(sis)
    assert (endemic.values, endemic.type) == (pytest.approx({"S": 250, "I": 750}), "stable node")
    assert (free.values, free.stable) == (pytest.approx({"S": 1000, "I": 0}), False)
    np.testing.assert_allclose([endemic.eigenvalues, free.eigenvalues], [[-3], [3]])


def test_a_continuum_is_named_with_its_attracting_and_repelling_parts():
    sir = Model({"S": "-2*S*I", "I": "2*S*I - I", "R": "I"}, {"S": 0.99, "I": 0.01, "R": 0})
    found = equilibria(sir)
    assert {point.type for point in found} == {"attracting continuum", "repelling continuum"}
    for point in found:
        assert (point.dimension, point.values["I"]) == (1, 0)
        assert point.stable == (point.values["S"] < 0.5)


def test_a_stratified_model_rests_where_the_force_of_infection_is_consistent():
    def infected(force):
        return np.sum(force * INFLOW / (MU + force) / (MU + 1000))

    force = brentq(lambda f: infected(f) + 0.01 - f, 0.01, 1, xtol=1e-15)
    (point,) = equilibria(load("hiv_cells"))
    assert point.stable
    assert point.values["sum(I)"] == pytest.approx(infected(force), rel=1e-9)


def test_a_forced_model_is_refused():
    with pytest.raises(InputError, match="depends on t"):
        equilibria(load("forced"))
