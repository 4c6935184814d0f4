"""A solution that rests on a repelling focus is in doubt, unless it is there exactly."""

import re
import warnings

import numpy as np
import pytest

from multiscale import AccuracyWarning, Model, simulate


def slow_passage(centre, radius, eps):
    """The radius obeys eps r' = (t - 1) r - r^3, so from t = 2 on it is near sqrt(t - 1)."""
    x, y = f"(x - {centre})", f"(y - {centre})"
    growth = f"(mu - {x}^2 - {y}^2)"
    equations = {"mu": 1, "x": f"({growth}*{x} - {y})/eps", "y": f"({growth}*{y} + {x})/eps"}
    return Model(equations, {"mu": -1, "x": centre + radius, "y": centre}, {"eps": eps}, time=2.5)


@pytest.mark.parametrize("centre", [0, 1e3])
@pytest.mark.parametrize("eps", [0.02, 1e-4])
@pytest.mark.parametrize("times", [None, [2.5]])
def test_a_slow_passage_through_a_hopf_point_warns(centre, eps, times):
    with pytest.warns(AccuracyWarning, match="Hopf") as caught:
        result = simulate(slow_passage(centre, 0.5, eps), times)
    assert 0.95 < float(re.search(r"t = ([\d.]+)", str(caught[0].message))[1]) < 2
    assert "Hopf" in result.attrs["warning"]


@pytest.mark.parametrize(("radius", "eps", "last"), [(0, 1e-3, 0), (0.5, 0.1, np.sqrt(1.5))])
def test_an_exact_rest_and_a_resolved_return_do_not(radius, eps, last):
    with warnings.catch_warnings(action="error"):
        end = simulate(slow_passage(0, radius, eps)).isel(t=-1)
    assert np.hypot(end["x"], end["y"]) == pytest.approx(last, abs=0.03)
