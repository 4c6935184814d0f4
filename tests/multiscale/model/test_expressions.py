import math
import random

import pytest
import sympy as sp

from multiscale import InputError, Model
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator
from multiscale.model.nodes import symbol
from multiscale.model.parser import parse
from multiscale.model.printer import to_text

EMPTY = Model({"x": 0}, {"x": 0})

VALUES = [
    ("-2^2", -4),
    ("2^3^2", 512),
    ("2**-x", 2**-0.3),
    ("8/4/2 - 1 - 1", -1),
    ("1.5e-3*x + .5", 0.50045),
    ("sqrt(x) + exp(-x)*ln(x)", math.sqrt(0.3) + math.exp(-0.3) * math.log(0.3)),
    ("log10(x) + log2(x)", math.log10(0.3) + math.log2(0.3)),
    ("sin(pi*x)/cosh(x)", math.sin(0.3 * math.pi) / math.cosh(0.3)),
    ("atan(x) + tanh(x) + asin(x)", math.atan(0.3) + math.tanh(0.3) + math.asin(0.3)),
    ("min(x, 2, 0.1) + max(x, -1)", 0.4),
    ("abs(x - 1)*sign(x - 1)", -0.7),
    ("floor(10.5*x) + ceil(x) + mod(-x, 1)", 4.7),
    ("where(0 < x <= 1, x^2, 7)", 0.09),
    ("where(x > 1, 1, 7) + (x != 2)", 8),
    ("3 × x − 1", -0.1),
]


def value(expr, x=0.3):
    return Evaluator(EMPTY, {"x": x})(expr)


@pytest.mark.parametrize(("text", "expected"), VALUES)
def test_value_and_printed_form(text, expected):
    assert value(parse(text)) == pytest.approx(expected, rel=1e-14)
    for printed in (to_text(parse(text)), str(parse(text))):
        assert value(parse(printed)) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("text", [text for text, _ in VALUES])
def test_derivative_agrees_with_a_central_difference(text):
    expr = parse(text)
    difference = (value(expr, 0.3 + 1e-6) - value(expr, 0.3 - 1e-6)) / 2e-6
    assert value(along(expr, {symbol("x"): 1})) == pytest.approx(difference, abs=1e-7)


@pytest.mark.parametrize("name", ["S", "I", "E", "N", "O", "gamma", "lambda", "beta", "μ", "oo"])
def test_names_that_sympy_or_python_reserve_are_ordinary(name):
    assert parse(f"{name}^2") == sp.Symbol(name, real=True) ** 2


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("2x", "operator is missing"),
        ("(x + 1", "not closed"),
        ("x + 1)", "closes no bracket"),
        ("0,5*x", "with a point"),
        ("k(x + 1)", r"k\*\("),
        ("sqr(x)", "sqrt"),
        ("min(x)", "at least 2"),
        ("x > 0 and x < 1", "Multiply tests"),
        ("1/0", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("1e999", "not finite"),
        ("x.real", "unexpected"),
        ("__import__('os')", "unknown function"),
        ("9^9^9^9^9", "too large"),
        ("(" * 50_000, "nested"),
        ("", "expected a number"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_in_the_grammar_is_refused_with_advice(text, advice):
    with pytest.raises(InputError, match=advice):
        parse(text)


def test_random_text_is_read_back_or_refused():
    words = [*"x+-*/^(),<", "2", "0", "0.5", "1e3", "exp(", "log(", "min(", "where(", "pi", "abs("]
    draw, accepted = random.Random(0), 0
    for _ in range(6000):
        try:
            expr = parse(" ".join(draw.choices(words, k=draw.randint(1, 7))))
        except InputError:
            continue
        accepted += 1
        assert value(parse(to_text(expr))) == pytest.approx(value(expr), nan_ok=True)
    assert accepted > 200
