"""A traced function has the values of the function itself, or is refused with what to write."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from multiscale import InputError, Model, load, reduce, save, simulate, vector_field

START, VALUES = {"S": 0.9, "I": 0.1, "R": 0.0}, {"beta": 2.0, "gamma": 0.5}
MIXING = np.array([[-1.0, 0.2, 0.0], [0.5, -0.3, 0.1], [0.0, 1.5, -2.0]])


def unpacked(t, y, p):
    S, I, _ = y
    beta, gamma = p
    return -beta * S * I, beta * S * I - gamma * I, gamma * I


def with_arrays(xp):
    def f(t, y, p):
        total = xp.sum(y) + y.mean() + y @ y + xp.prod(y[:2]) + xp.max(y) + xp.linalg.norm(y)
        shifted = xp.concatenate([y[1:], y[:1]]) + xp.roll(y, 1) + y[::-1] + xp.cumsum(y)
        rows = xp.outer(y, y).sum(axis=1) + y[np.array([2, 0, 0])] + xp.pad(xp.diff(y), (1, 0))
        return MIXING @ y / total + xp.exp(-p[0] * y) * shifted + rows + xp.dot(y, MIXING)

    return f


def with_switches(xp):
    def f(t, y, p):
        a = xp.where((t > 1) & (y[0] <= 0.5) | ~(y[1] < 0.7), p[0], -1.0) + (t % 0.7 < 0.3)
        b = xp.maximum(y[0], y[1]) + xp.clip(y[2], 0.2, 0.6) + abs(y[0] - 0.5) + xp.floor(3 * t)
        c = xp.heaviside(y[1] - 0.4, 0.5) + xp.sign(y[2] - 0.5) + (-t) % 0.3 + t // 0.4
        return xp.array([a, b, c]) + xp.where(y > 0.5, y, y**2) + xp.minimum(y, 0.3)

    return f


def with_functions(xp):
    def f(t, y, p):
        a = xp.sin(2 * xp.pi * t) + xp.tanh(y[0]) + xp.arctan(y[1]) + xp.log1p(y[2]) + 2 ** y[0]
        b = xp.sqrt(y[0]) + y[1] ** p[0] / (0.3**2.5 + y[1] ** 2.5) + xp.log10(y[2]) + y[0] ** -2
        return [a, b, 1]

    return f


def filled(t, y, p):
    rates = np.zeros_like(y)
    rates[0] = expit(y[1])
    rates[1:] += np.exp(np.array([y[0], y[2]]))
    rates *= p[1]
    return rates


def updated(t, y, p):
    rates = jnp.zeros(3).at[0].set(jax.nn.sigmoid(y[1])).at[np.array([1, 1])].add(y[:2])
    chosen = jax.lax.cond(y[0] > 0.5, lambda: y[1], lambda: -y[2])
    return rates + jax.nn.relu(y - 0.5) + jax.nn.softplus(y) + chosen + jnp.sum(p * y[:2])


@pytest.mark.parametrize(
    "f",
    [unpacked, filled, updated, jax.jit(with_functions(jnp))]
    + [make(xp) for make in (with_arrays, with_switches, with_functions) for xp in (np, jnp)],
)
def test_the_equations_have_the_values_of_the_function(f):
    field = vector_field(Model.from_function(f, START, VALUES))
    points = np.random.default_rng(0).uniform(0.05, 1, (20, 4))
    with jax.enable_x64(True):
        for t, *y in points:
            expected = f(2 * t, jnp.array(y) if f is updated else np.array(y), np.array([2, 0.5]))
            np.testing.assert_allclose(field(2 * t, y), np.array(expected, float), rtol=1e-11)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, p: {"T": -p["size"] * y["T"]},
        lambda t, y, p: -p.size * y.T,
        lambda t, y, p: -p["size"] * y,
        lambda t, y, p: [jnp.negative(p["size"] * y["T"])],
        lambda t, y, p: jnp.negative(p.size * y),
        lambda t, y, size: -size * y,
        lambda t, y: -2 * y,
        lambda t, y, *values: -values[0] * y,
        partial(lambda t, y, k: -k * y, k=2),
        jax.jit(lambda t, y, p: -p["size"] * y),
        lambda t, y: -2 * np.clip(y, 0, np.inf) if np.isscalar(t) else 0,
        lambda t, y: -1e17 * (np.log1p(1e-17 * y) + np.expm1(1e-17 * y)),
    ],
)
def test_the_ways_to_read_states_and_parameters(f):
    model = Model.from_function(f, {"T": 3}, {"size": 2})
    np.testing.assert_allclose(simulate(model, [1])["T"], 3 * np.exp(-2), rtol=1e-5)


def test_a_traced_model_is_reduced_and_saved_like_any_other(tmp_path):
    def f(t, y, p):
        return [-y[1], (y[0] - y[1]) / p[0]]

    save(Model.from_function(f, [1, 0], [1e-3], small="p0", time=1), tmp_path / "traced.toml")
    reduced = reduce(load(tmp_path / "traced.toml"))
    np.testing.assert_allclose(simulate(reduced, [1])["y1"], np.exp(-1), rtol=1e-5)


def branching(t, y, p):
    if y[0] > 1:
        return [0]
    return [1]


def forgiving(t, y, p):
    try:
        return [math.exp(y[0])]
    except Exception:
        return [0]


def into_floats(t, y, p):
    rates = np.zeros(1)
    rates[0] = -y[0]
    return rates


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (branching, r"if y\[0\] > 1:\n.*write np.where"),
        (lambda t, y, p: [max(y[0], 0)], "np.maximum"),
        (lambda t, y, p: [jnp.exp(t) if t < 1 else 0], "np.where"),
        (lambda t, y, p: [jnp.exp(t) * (1 if t < 1 else 0)], "jnp.where"),
        (lambda t, y, p: [math.exp(y[0])], "write np.exp"),
        (forgiving, "write np.exp"),
        (lambda t, y, p: (y < 1) + (y < 2), "ambiguous"),
        (into_floats, "zeros_like"),
        (lambda t, y, p: jnp.exp(y) * np.exp(t), "both numpy and jax.numpy"),
        (lambda t, y, p: np.arctan2(y, t), "no function arctan2"),
        (lambda t, y, p: jax.scipy.special.erf(y), "no function erf"),
        (lambda t, y, p: jnp.abs(y).astype(int), "plain number"),
        (lambda t, y, p: [p["K"]], "Did you mean 'k'"),
        (lambda t, y, p: [1, 2], "returns 2 derivatives"),
        (lambda t, y, p: None, "returns nothing"),
        (lambda t, y, p: {"X": 1}, "Did you mean 'x'"),
        (lambda y, t, k: -k * y, "odeint"),
        (lambda t, y, p: y[3], "IndexError"),
        ("-k*x", "Expected a function"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_advice(f, message):
    with pytest.raises(InputError, match=message):
        Model.from_function(f, {"x": 1}, {"k": 1})
