"""The sparse derivatives of a graph, against closed forms."""

import numpy as np
import pytest

from multiscale import Model
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.numeric.written_out import written_out

X, Y = 0.3, 1.7
# Each expression with its slopes by x and by y.
SLOPES = {
    "x*y - x/y": (Y - 1 / Y, X + X / Y**2),
    "x^y": (Y * X ** (Y - 1), X**Y * np.log(X)),
    "x^3 + y^-2.5": (3 * X**2, -2.5 * Y**-3.5),
    "sqrt(x) + log(y)": (0.5 / np.sqrt(X), 1 / Y),
    "exp(-x*y)": (-Y * np.exp(-X * Y), -X * np.exp(-X * Y)),
    "sin(x) + cos(y)": (np.cos(X), -np.sin(Y)),
    "tan(x) + tanh(y)": (np.cos(X) ** -2, np.cosh(Y) ** -2),
    "sinh(x) + cosh(y)": (np.cosh(X), np.sinh(Y)),
    "asin(x) + atan(y)": ((1 - X**2) ** -0.5, 1 / (1 + Y**2)),
    "acos(x) + asinh(y)": (-((1 - X**2) ** -0.5), (1 + Y**2) ** -0.5),
    "atanh(x) + acosh(y)": (1 / (1 - X**2), (Y**2 - 1) ** -0.5),
    "abs(x - y)": (-1, 1),
    "min(x, y) + 2*max(x, y)": (1, 2),
    "x*floor(y) + sign(x)": (1, 0),
    "where(x < y, x^2, sqrt(x - y))": (2 * X, 0),
    # A sum with two users, which neither may change.
    "both*x + both": (2 * X + Y + 1, X + 1),
    "both + y": (1, 2),
}


@pytest.fixture(scope="module")
def jacobian():
    equations = {"x": 0, "y": 0} | {f"r{i}": text for i, text in enumerate(SLOPES)}
    point = dict.fromkeys(equations, 0.0) | {"x": X, "y": Y}
    model = Model(equations, point, definitions={"both": "x + y"})
    return dict(zip(SLOPES, NumericalForm(model).jacobian(point)[2:], strict=True))


@pytest.mark.parametrize("text", SLOPES)
def test_slopes(text, jacobian):
    assert jacobian[text][:2] == pytest.approx(SLOPES[text], rel=1e-13)
    assert not jacobian[text][2:].any()


def test_a_power_of_zero_has_finite_slopes():
    point = {"x": 0.0, "n": 2.0}
    assert not NumericalForm(Model({"x": "x^n", "n": 0}, point)).jacobian(point).any()


def test_only_the_non_zeros_and_the_diagonal_are_kept():
    equations = {f"x{i}": f"x{(i + 1) % 50}*x{(i + 2) % 50}" for i in range(50)}
    written = written_out(NumericalForm(Model(equations, dict.fromkeys(equations, 1))).system)
    found = sorted(zip(written.rows, (written.columns - written.rows) % 50, strict=True))
    assert found == [(i, ahead) for i in range(50) for ahead in range(3)]
