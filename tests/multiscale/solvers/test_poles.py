"""A constraint with a root on each side of a pole, against the quadratic formula."""

import numpy as np
import pytest

from multiscale import Model, Strata, sweep
from multiscale.solvers.numeric.system import system_of

K = np.array([1e-3, 1e-9, 1e-12])


def binding(constraint, **settings):
    """T = 2 exp(-t) falls through 1, where the free ligand L all but runs out."""
    return Model({"T": "-T"}, {"T": 2, "L": 1}, {"K": 1}, constraints={"L": constraint}, **settings)


def free_ligand(total):
    b = K + 1 - total
    return 2 * K * total / (b + np.sqrt(b**2 + 4 * K * total))


@pytest.mark.parametrize("driver", ["direct", "kernel"])
@pytest.mark.parametrize("text", ["L + L/(K + L) - T", "L + 1 - K*(K + L)^-1 - T"])
def test_a_state_keeps_to_its_side_of_a_pole(driver, text):
    found = sweep(binding(text), {"K": K}, [5], driver=driver)
    np.testing.assert_allclose(found["L"][:, 0], free_ligand(2 * np.exp(-5)), rtol=1e-4)


def test_in_cells():
    strata = Strata({"g": range(2)}, ["g"], ["T", "L"])
    found = sweep(binding("L + L/(K + L) - T", strata=strata), {"K": K}, [5], totals=True)
    np.testing.assert_allclose(found["L"][:, 0], 2 * free_ligand(2 * np.exp(-5)), rtol=1e-4)


@pytest.mark.parametrize("text", ["L^3 + L - T/(K + T)", "L - T/(K^2 + L^2)", "L - T/(1 + exp(L))"])
def test_a_constraint_with_no_pole_in_an_algebraic_state_pays_for_none(text):
    assert not system_of(binding(text)).for_steps().surfaces
