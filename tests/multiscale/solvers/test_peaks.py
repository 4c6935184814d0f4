"""Narrow smooth peaks in a state that moves at a changing rate, against quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

from multiscale import Model, Strata, simulate, sweep
from multiscale.solvers.numeric.system import system_of

# Each as a function of u = (x - c)/w.
SHAPES = {
    "exp(-((x - c)/w)^2)": lambda u: np.exp(-(u**2)),
    "exp(-(x - c)^4/(2*w^4))": lambda u: np.exp(-(u**4) / 2),
    "1/(1 + ((x - c)/w)^6)": lambda u: 1 / (1 + u**6),
    "(1 + ((c - x)/w)^2)^-3.5": lambda u: (1 + u**2) ** -3.5,
    "1/cosh((x - c)/w)^2": lambda u: np.cosh(u) ** -2,
    "1 - tanh((x - c)/w)^2": lambda u: np.cosh(u) ** -2,
    "tanh((x - c)/w + 1) - tanh((x - c)/w - 1)": lambda u: np.tanh(u + 1) - np.tanh(u - 1),
    "1/(1 + exp((c - x)/w))/(1 + exp((x - c)/w - 3))": lambda u: expit(u) * expit(3 - u),
}


def gathered(shape, c, w):
    """x = exp(-t), so dt = -dx/x."""
    return quad(lambda u: shape(u) / (c + w * u), -60, 60, points=[-5, 0, 5], limit=200)[0]


def passing(text, **settings):
    equations = {"x": "-x", "y": f"({text})/w"}
    return Model(equations, {"x": 1, "y": 1}, {"c": 0.37, "w": 1e-4}, **settings)


@pytest.mark.parametrize("text", SHAPES)
def test_a_peak_is_not_stepped_over(text):
    found = simulate(passing(text), [3])["y"]
    np.testing.assert_allclose(found, 1 + gathered(SHAPES[text], 0.37, 1e-4), rtol=1e-4)


@pytest.mark.parametrize("driver", ["kernel", "xla"])
@pytest.mark.parametrize("cells", [0, 3])
def test_in_sweeps_and_in_cells(driver, cells):
    text, shape = next(iter(SHAPES.items()))
    strata = Strata({"g": range(cells)}, ["g"], ["x", "y"]) if cells else None
    c, w = [0.1, 0.5, 0.9], [1e-4, 1e-5, 1e-3]
    found = sweep(passing(text, strata=strata), {"c": c, "w": w}, [3], driver=driver, totals=True)
    expected = [1 + gathered(shape, *values) for values in zip(c, w, strict=True)]
    np.testing.assert_allclose(found["y"][:, 0] / (cells or 1), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "x^2/(c^2 + x^2)",
        "x/((c + x)^2 + c*y)",
        "exp(-c/x) + tanh((x - c)/w)",
        "1/(1 + exp((c - x)/w)) + 1/(1 + exp((c - x)/5))",
    ],
)
def test_common_rates_that_have_no_peak_pay_for_none(text):
    assert not system_of(passing(text)).for_steps().surfaces
