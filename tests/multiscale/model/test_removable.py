"""Removable singularities get their limit and its slope, and real ones do not."""

import mpmath
import numpy as np
import pytest
import sympy as sp

from multiscale import Model
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.nodes import symbol
from multiscale.model.sizes import written_out
from multiscale.solvers.numeric.form import NumericalForm

PARAMETERS = {"a": 0.01, "b": 0.55, "h": -55, "g": -55, "k": 10, "m": -1, "z": 2, "w": 0.3}
PARAMETERS |= {"F": 96485, "R": 8.314, "T": 310, "inner": 1e-4, "outer": 2}
DEFINITIONS = {
    "u": "(x - h)/k",
    "e": "exp(-u)",
    "above": "a*(x - h)",
    "below": "1 - e",
    "gate": "1/(1 - exp(-x))",
    "xi": "z*F*x/(R*T)",
    "flux": "w*x",
    "modulus": "z*sqrt(x/k)",
}
# Each expression, with the x at which it is 0/0.
CASES = [
    ("0.01*(x + 55)/(1 - exp(-(x + 55)/10))", -55),
    ("0.1*(25 - x)/(exp((25 - x)/10) - 1)", 25),
    ("(0.01*x + 0.55)/(1 - exp(-0.1*x - 5.5))", -55),
    ("0.01*x/(1 - exp(-(x + 55)/10)) + 0.55/(1 - exp(-(x + 55)/10))", -55),
    ("(x + 55)/(1 - exp(-5.5)*exp(-x/10))", -55),
    ("(x + 55)*exp(x/10)/(exp(x/10) - exp(-5.5))", -55),
    ("320*(x + 0.054)/(1 - exp(-(x + 0.054)/0.004))", -0.054),
    ("a*(x - h)/(1 - exp(-(x - h)/k))", -55),
    ("a*(x - g)/(1 - exp((h - x)/k))", -55),
    ("(b + a*x)/(m + exp((x - h)/k))", -55),
    ("a*(x - g)/(1 - exp(-a*(x - h)))", -55),
    ("above/below", -55),
    ("1/(u/below + 4*e)", -55),
    ("x*gate", 0),
    ("z^2*F^2*x/(R*T)*(inner - outer*exp(-xi))/(1 - exp(-xi))", 0),
    ("xi*inner/(1 - exp(-xi)) - xi*outer/(exp(xi) - 1)", 0),
    ("x*(inner*exp(z*x/26) - outer)/(exp(z*x/26) - 1)", 0),
    ("x/(2*sinh(x/2))", 0),
    ("x/tanh(x)", 0),
    ("sin(x)/x", 0),
    ("sin(pi*(x - z))/(pi*(x - z))", 2),
    ("(sin(k*x)/x)^2", 0),
    ("(1 - cos(x))/x^2", 0),
    ("(x - sin(x))/x^3", 0),
    ("(exp(x) - 1 - x)/x^2", 0),
    ("1/tanh(x) - 1/x", 0),
    ("1/x - 1/(exp(x) - 1)", 0),
    ("(1 - exp(-x*k))/x", 0),
    ("(1 - exp(-x*k))/(x*k)", 0),
    ("(exp(-x*k) - exp(-w*k))/(x - w)", 0.3),
    ("x/(x - w)*exp(-w*k) - x/(x - w)*exp(-x*k) + a", 0.3),
    ("log(1 + x)/x", 0),
    ("(x - z)/log(x/z)", 2),
    ("(x - z)/(log(x) - log(z))", 2),
    ("(k^x - 1)/x", 0),
    ("(1 - x^w)/(1 - x)", 1),
    ("(1 - x^12)/(1 - x)", 1),
    ("(x^2 - z^2)/(x - z)", 2),
    ("(sqrt(1 + x) - 1)/x", 0),
    ("atan(x)/x + asin(x/k)/x", 0),
    ("x*log(x)/(x - 1)", 1),
    ("flux/x", 0),
    ("(x^3 - 8)/(x^2 - 4)", 2),
    ("(1 + x)^(1/x)", 0),
    ("(1 + w*x)^(-z/x)", 0),
    ("((k^x + z^x)/2)^(1/x)", 0),
]


def model_of(text, start=0.0):
    return Model({"x": text}, {"x": start}, PARAMETERS, definitions=DEFINITIONS)


def value_of(model, x):
    return Evaluator(model, constants(model) | {"x": np.float64(x)})(model.derivatives["x"])


def reference(model):
    """The expression as it is written, in arithmetic of as many digits as mpmath is set to."""
    known = {symbol(name): sp.Rational(str(value)) for name, value in PARAMETERS.items()}
    for name, expr in model.definitions.items():
        known[symbol(name)] = written_out(expr, known)
    return sp.lambdify(symbol("x"), written_out(model.derivatives["x"], known), "mpmath")


@pytest.mark.parametrize(("text", "point"), CASES)
def test_values_and_slopes_at_and_near_the_singular_point(text, point):
    model = model_of(text, point)
    exact, form = reference(model), NumericalForm(model)
    scale = 1e-3 if "0.004" in text or "xi" in text else 1
    gaps = [0, *(scale * sign * gap for gap in np.geomspace(1e-15, 0.8, 14) for sign in (1, -1))]
    with mpmath.workdps(200):
        nudge = mpmath.mpf(10) ** -30
        for x in point + np.array(gaps):
            left, right = exact(mpmath.mpf(x) - nudge), exact(mpmath.mpf(x) + nudge)
            value, slope = float((left + right) / 2), float((right - left) / (2 * nudge))
            assert value_of(model, x) == pytest.approx(value, rel=1e-10, abs=1e-13)
            found = form.jacobian({"x": x}).item()
            assert found == pytest.approx(slope, rel=1e-7, abs=1e-8 * abs(value))


@pytest.mark.parametrize(
    ("text", "point", "value"),
    [
        ("x*log(x)", 0, 0),
        ("w*x*log(k/x)", 0, 0),
        ("flux*(log(k) - log(x)) + 1", 0, 1),
        ("x^w*log(x)^2", 0, 0),
        ("-x*log2(x) - (1 - x)*log2(1 - x)", 1, 0),
        ("tanh(modulus)/modulus", 0, 1),
        ("sin(abs(x))/abs(x)", 0, 1),
        ("(1 - exp(-x*(z - 2)))/(x*(z - 2))", 0, 1),
        ("(1 - exp(-x))/x + sin(z - 2)/(z - 2)", 0, 2),
        ("exp(x)/x - 1/x + exp(z - 2)/(z - 2) - 1/(z - 2)", 0, 2),
        ("(x > 0)*(log(x) < 1)", -1, 0),
        ("where(x > 0, log(x), 7)", -1, 7),
    ],
)
def test_limits_at_the_edge_of_a_domain_and_two_at_once(text, point, value):
    assert value_of(model_of(text), point) == pytest.approx(value, abs=1e-15)


def test_the_slope_of_x_log_x_at_zero_stays_infinite():
    assert NumericalForm(model_of("x*log(k/x)")).jacobian({"x": 0.0}).item() == np.inf


@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("(x + 54)/(1 - exp(-(x + 55)/10))", -55),
        ("(x - g + 1e-9)/(1 - exp((h - x)/k))", -55),
        ("sin(x)/x^2", 0),
        ("(2 + x)^(1/x)", 0),
        ("x/(x + z - 2)", 0),
        ("sin(abs(x))/x", 0),
        ("x*log(x)", -1),
        ("x*log(m/x)", 0),
        ("x^(z - 2)*log(x)", 0),
        ("sqrt(x) > 1", -1),
        ("where(log(x) < 0, 0, 1)", -1),
        ("where(sqrt(x), 0, 1)", -1),
    ],
)
def test_what_is_undefined_stays_so(text, point):
    assert not np.isfinite(value_of(model_of(text), point))


def test_a_denominator_that_does_not_vanish_at_these_values_is_left_as_it_is():
    model = model_of("(b + a*x)/(m + exp((x - h)/k))").with_values({"m": 1, "b": 1})
    assert value_of(model, -55) == pytest.approx(0.45 / 2)
