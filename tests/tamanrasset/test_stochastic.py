import itertools
import json
import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy import integrate, stats

from multiscale import InputError
from tamanrasset.stochastic import Beta, Household, final_size

MODELS = ["greenwood", "reed-frost"]


def enumerated(model, susceptibles, infectives, escape):
    """The joint distribution, from the fate of each person in each generation."""
    joint = np.zeros((susceptibles + 1, susceptibles + 2))

    def follow(left, active, generation, chance):
        if not active:
            joint[susceptibles - left, generation] += chance
            return
        spared = escape ** (active if model == "reed-frost" else 1)
        for fates in itertools.product([0, 1], repeat=left):
            weight = math.prod(1 - spared if ill else spared for ill in fates)
            follow(left - sum(fates), sum(fates), generation + 1, chance * weight)

    follow(susceptibles, infectives, 0, 1.0)
    return joint


def test_the_published_households(command):
    def document(model):
        options = f"--model {model} --susceptibles 3 --infectives 1 --escape 0.7 --json"
        return json.loads(command("tamanrasset", "household", *options.split())[1])

    greenwood, reed_frost = map(document, MODELS)
    assert greenwood["duration"] == pytest.approx([0, 0.343, 0.37539, 0.226044, 0.055566])
    assert reed_frost["final_size"] == pytest.approx([0.343, 0.21609, 0.222264, 0.218646])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("n", "m"), [(0, 1), (1, 1), (2, 5), (3, 0), (4, 2), (5, 1)])
def test_chains_agree_with_enumeration(model, n, m):
    a = sp.Symbol("a")
    formulas = Household(model, n, m, a)
    for escape in (0, 0.35, 0.9, 1):
        expected, chain = enumerated(model, n, m, escape), Household(model, n, m, escape)
        np.testing.assert_allclose(chain.joint, expected, atol=1e-14)
        assert chain.mean_size == pytest.approx(expected.sum(axis=1) @ range(n + 1))
        assert chain.mean_duration == pytest.approx(expected.sum(axis=0) @ range(n + 2))
        value = np.polynomial.polynomial.polyval2d(2, 3, expected)
        assert sp.S(formulas.generating_function(2, 3)).subs(a, escape) == pytest.approx(value)


@pytest.mark.parametrize("model", MODELS)
def test_mixtures_agree_with_quadrature(model):
    density = stats.beta(3.5, 1.5).pdf
    expected = integrate.quad_vec(lambda a: density(a) * enumerated(model, 4, 2, a), 0, 1)[0]
    found = Household(model, 4, 2, Beta(infection=1.5, escape=3.5))
    np.testing.assert_allclose(found.joint, expected, atol=1e-8)
    assert found.chain_probability([1, 1, 0]) == pytest.approx(expected[2, 3], abs=1e-8)
    narrow = Household(model, 4, 2, Beta(infection=3e7, escape=7e7))
    np.testing.assert_allclose(narrow.joint, enumerated(model, 4, 2, 0.7), atol=1e-6)


def test_transition_matrices_and_the_probability_of_a_chain():
    a = sp.Symbol("a")
    greenwood, reed_frost = (Household(model, 3, 1, a) for model in MODELS)
    assert greenwood.transition_matrix().loc[2].tolist() == [(1 - a) ** 2, a * (2 - 2 * a), a**2, 0]
    assert (
        sp.expand(reed_frost.chain_probability([2, 1, 0]) - 3 * a * (1 - a) ** 2 * (1 - a**2)) == 0
    )
    matrix = Household("reed-frost", 3, 1, 0.7).transition_matrix()
    end = np.linalg.matrix_power(matrix.to_numpy(), 4)[-1]
    found = [end[matrix.index.get_loc((x, 0))] for x in (3, 2, 1, 0)]
    assert found == pytest.approx([0.343, 0.21609, 0.222264, 0.218646])


def triangular(n, m, transform):
    """Ball's equations, with enough digits to survive their cancellation."""
    sizes = []
    with mpmath.workdps(120):
        for k in range(n + 1):
            phi = transform(mpmath.mpf(2 * (n - k)) / n)
            known = sum(math.comb(n - j, k - j) * p / phi ** (j + m) for j, p in enumerate(sizes))
            sizes.append((math.comb(n, k) - known) * phi ** (k + m))
    return np.array(sizes, float)


@pytest.mark.parametrize(
    ("period", "shape", "transform"),
    [
        ("exponential", None, lambda s: 1 / (1 + s)),
        ("constant", None, lambda s: mpmath.exp(-s)),
        ("gamma", 0.5, lambda s: (1 + 2 * s) ** -0.5),
        (stats.uniform(0, 2), None, lambda s: -mpmath.expm1(-2 * s) / (2 * s) if s else s + 1),
        (stats.poisson(1), None, lambda s: mpmath.exp(mpmath.expm1(-s))),
        ([0.5, 0.5, 2], None, lambda s: (2 * mpmath.exp(-s / 2) + mpmath.exp(-2 * s)) / 3),
    ],
)
def test_final_sizes_agree_with_high_precision_arithmetic(period, shape, transform):
    found = final_size(100, 2, 0.02, period, shape=shape)
    np.testing.assert_allclose(found, triangular(100, 2, transform), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize(("period", "minor"), [("exponential", 0.5), ("constant", 0.2032)])
def test_a_thousand_people(period, minor, command):
    options = f"--susceptibles 1000 --r0 2 --period {period} --json"
    sizes = np.array(
        json.loads(command("tamanrasset", "final-size", *options.split())[1])["final_size"]
    )
    assert sizes.min() >= 0
    assert sizes.sum() == pytest.approx(1, abs=1e-10)
    assert sizes[:300].sum() == pytest.approx(minor, abs=0.005)


def test_a_constant_period_is_reed_frost():
    expected = Household("reed-frost", 60, 3, np.exp(-0.03)).final_size
    np.testing.assert_allclose(final_size(60, 3, 0.01, "constant", mean=3), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Household("greenwood", 3, 1, 1.2), "from 0 to 1"),
        (lambda: Household("greenwood", 3, 1, np.nan), "from 0 to 1"),
        (lambda: Household("greenwood", 2.5, 1, 0.5), "whole number"),
        (lambda: Household("reed-frost", 10**9, 1, 0.5), "limit for reed-frost is 300"),
        (lambda: Beta(infection=0, escape=1), "positive"),
        (lambda: final_size(10**6, 1, 0.1), "limit is 3,000"),
        (lambda: final_size(10, 1, -1), "positive"),
        (lambda: final_size(10, 1, 1, "gamma"), "needs a shape"),
        (lambda: final_size(10, 1, 1, stats.norm(1)), "cannot be negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
