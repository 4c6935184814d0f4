"""Seeded random models, and what must be true of any reduction."""

import numpy as np
import pytest
import sympy as sp
from oracles import scipy_solve, slope, stacked
from scipy.linalg import expm

from multiscale import Model, ReductionError, load, reduce, simulate

TIMES = np.linspace(0.5, 2, 7)


def paths(model, names, times=TIMES):
    return stacked(simulate(model, times, rtol=1e-12, atol=1e-13), names)


def mixing(draw, size):
    """A matrix of small whole numbers whose inverse has whole numbers too."""
    lower, upper = (np.tril(draw.integers(-1, 2, (size, size)), -1) for _ in range(2))
    return sp.Matrix(np.eye(size, dtype=int) + lower) * sp.Matrix(np.eye(size, dtype=int) + upper.T)


@pytest.mark.parametrize(("seed", "order"), [(0, 0), (1, 1), (2, 2), (3, 3), (4, 1)])
def test_linear_systems_against_their_exact_slow_subspace(seed, order):
    draw, size, fast = np.random.default_rng(seed), 3 + seed % 2, 1 + seed // 2 % 2
    layer = np.zeros((size, size), int)
    layer[:fast] = draw.integers(-1, 2, (fast, size))
    layer[:fast, :fast] -= 4 * np.eye(fast, dtype=int)
    change, slow = mixing(draw, size), sp.Matrix(draw.integers(-9, 10, (size, size))) / 10
    layer = change * sp.Matrix(layer) * change.inv()
    w, eps, start = sp.symbols(f"w:{size}"), sp.Symbol("eps"), draw.normal(size=size)
    field = dict(zip(w, (layer / eps + slow) * sp.Matrix(w), strict=True))
    model = Model(field, dict(zip(w, start, strict=True)), {eps: 0.01}, small="eps", time=2)
    reduced, ladder, errors = reduce(model, order), [0.02, 0.01, 0.005], []
    for value in ladder:
        matrix = np.array(layer / value + slow, float)
        rates, vectors = np.linalg.eig(matrix)
        kept = np.argsort(-rates.real)[: size - fast]
        projected = (vectors[:, kept] @ np.linalg.solve(vectors, start)[kept]).real
        exact = np.array([expm(matrix * t) @ projected for t in [0, *TIMES]]).T
        found = paths(reduced.with_values({"eps": value}), model.states, [0, *TIMES])
        errors.append(np.abs(found - exact).max())
    assert slope(ladder, errors) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_change_of_coordinates_gives_the_same_reduced_paths(seed):
    """Odd seeds bend the fast fibres as well."""
    draw, change = np.random.default_rng(seed), mixing(np.random.default_rng(seed + 10), 3)
    x, y, z, eps = sp.symbols("x y z eps")
    new, bend = sp.Matrix(sp.symbols("u v w")), sp.Rational(seed % 2 * draw.integers(1, 4), 10)
    field = sp.Matrix([-x * z, z - y, (x * y - z) / eps])
    forward = change * sp.Matrix([x + bend * z**2, y, z])
    a, b, c = change.inv() * new
    moved = (forward.jacobian([x, y, z]) * field).xreplace({x: a - bend * c**2, y: b, z: c})
    start = forward.subs({x: 1, y: sp.Rational(1, 2), z: 1})
    model = Model(
        dict(zip(new, moved, strict=True)),
        dict(zip(new, start, strict=True)),
        {eps: 0.01},
        small="eps",
        time=2,
    )
    xs, ys = scipy_solve(lambda t, p: [-(p[0] ** 2) * p[1], (p[0] - 1) * p[1]], [1, 0.5], TIMES)
    expected = sp.lambdify([x, y, z], list(forward))(xs, ys, xs * ys)
    np.testing.assert_allclose(paths(reduce(model), "uvw"), expected, atol=1e-9)


@pytest.mark.parametrize(("seed", "order"), [(0, 0), (1, 0), (2, 1)])
def test_renaming_and_reordering_states_changes_nothing(seed, order):
    model, draw = load("fast_binding"), np.random.default_rng(seed)
    names = dict(
        zip(model.states, draw.permutation(["N", "I", "gamma", "a"]).tolist(), strict=True)
    )
    symbols = {sp.Symbol(old, real=True): sp.Symbol(new) for old, new in names.items()}
    shuffled = draw.permutation(model.states).tolist()
    renamed = model.replace(
        equations={names[n]: model.equations[n].xreplace(symbols) for n in shuffled},
        initial={names[n]: model.initial[n] for n in shuffled},
        definitions={"v": model.definitions["v"].xreplace(symbols)},
    )
    found = paths(reduce(renamed, order), names.values())
    # Another choice of fast state truncates the series differently, at the next power of eps.
    tolerance = 0.01 ** (order + 1) if order else 1e-9
    np.testing.assert_allclose(found, paths(reduce(model, order), names), atol=tolerance)


@pytest.mark.parametrize(("seed", "order"), [(0, 0), (1, 1), (2, 2)])
def test_what_the_full_model_conserves_the_reduced_one_conserves(seed, order):
    draw = np.random.default_rng(seed)
    k, start = draw.uniform(0.5, 2, 4).round(2), draw.uniform(0.1, 2, 4)
    flows = [
        {"from": ["A", "B"], "to": "C", "rate": f"{k[0]}*A*B/eps"},
        {"from": "C", "to": ["A", "B"], "rate": f"{k[1]}*C/eps"},
        {"from": "C", "to": ["D", "B"], "rate": f"{k[2]}*C"},
        {"from": "D", "to": "A", "rate": f"{k[3]}*D"},
    ]
    initial = dict(zip("ABCD", start, strict=True))
    model = Model(None, initial, {"eps": 0.1}, flows=flows, small="eps", time=2)
    laws = np.array([[1, 0, 1, 1], [0, 1, 1, 0]])
    np.testing.assert_allclose(
        (laws @ paths(reduce(model, order), "ABCD")).T - laws @ start, 0, atol=1e-9
    )


@pytest.mark.parametrize("order", [0, 1])
def test_a_manifold_that_turns_vertical_over_the_states_is_carried_by_the_slow_sum(order):
    # With x = u - v and z = u + v, this is x' = 2 and eps z' = 2 (x^2 - z).
    fast = "((u - v)^2 - u - v)/eps"
    equations = {"u": f"{fast} + 1", "v": f"{fast} - 1"}
    model = Model(equations, {"u": -1, "v": 1}, {"eps": 0.01}, small="eps", time=2)
    (u, v), x = paths(reduce(model, order), "uv"), 2 * TIMES - 2
    np.testing.assert_allclose([u - v, u + v], [x, x**2 - order * 0.02 * x], atol=1e-9)


def test_a_closed_manifold_is_followed_all_the_way_round():
    fast = "(1 + sin(t)/10 - u^2 - v^2)/eps"
    equations = {"u": f"u*{fast} - 4*v", "v": f"v*{fast} + 4*u"}
    model = Model(equations, {"u": 0.5, "v": 0}, {"eps": 0.01}, small="eps", time=2)
    u, v = paths(reduce(model), "uv")
    expected = np.sqrt(1 + np.sin(TIMES) / 10) * np.exp(4j * TIMES)
    np.testing.assert_allclose(u + 1j * v, expected, atol=1e-9)
    with pytest.raises(ReductionError, match="no graph"):
        reduce(model, 1)
