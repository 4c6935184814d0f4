"""Which models share compiled code, when it is freed, and single solves on each driver."""

import gc
import weakref

import numpy as np
import pytest

from multiscale import Model, Strata, simulate
from multiscale.solvers.drivers.choice import DRIVERS
from multiscale.solvers.integrate import integrate
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.numeric.system import _recent_system, system_of


def test_equal_equations_share_code_and_keep_their_own_numbers():
    first, second = (Model({"x": "-k*x"}, {"x": k + 1}, {"k": k}) for k in (1, 2))
    assert system_of(first) is system_of(second)
    ends = [simulate(model, [1], rtol=1e-9)["x"].item() for model in (first, second)]
    assert ends == pytest.approx([2 / np.e, 3 / np.e**2])


@pytest.mark.parametrize(("groups", "ends"), [("aab", [4, 5, 8]), ("abb", [2, 8, 10])])
def test_the_same_equations_on_other_classes_do_not_share(groups, ends):
    table = {"g": list(groups), "i": ["p", "q", "r"], "w": [1, 2, 4]}
    model = Model({"x": "sum_by(w, g)"}, {"x": "w"}, strata=Strata(table, ["g", "i"], ["x"]))
    np.testing.assert_allclose(simulate(model, [1])["x"], [ends])


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_dropped_model_is_freed_with_its_code(driver):
    # A driver's first solve imports it, and a library may keep the frames from which that was done.
    simulate(Model({"x": "-x"}, {"x": 1}), [1], driver=driver)
    model = Model({"x": "-x^7"}, {"x": 1})
    simulate(model, [1], driver=driver)
    system = weakref.ref(system_of(model))
    del model
    _recent_system.cache_clear()
    gc.collect()
    assert system() is None


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_solve_that_begins_late_ends_where_the_closed_form_does(driver):
    model, times = Model({"x": "y", "y": "-x"}, {"x": 0, "y": 1}), np.linspace(1, 3, 5)
    path = integrate(
        NumericalForm(model), {"x": 0, "y": 1}, times, rtol=1e-9, atol=1e-12, begin=1, driver=driver
    )
    assert not path.failure
    assert [path.last["x"], path.last["y"]] == pytest.approx([np.sin(2), np.cos(2)])


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_solve_reports_a_blow_up(driver):
    model = Model({"x": "x^2"}, {"x": 1})
    path = integrate(
        NumericalForm(model), {"x": 1}, np.array([0.5, 2]), rtol=1e-8, atol=1e-9, driver=driver
    )
    assert path.failure.time == pytest.approx(1, abs=1e-4)
