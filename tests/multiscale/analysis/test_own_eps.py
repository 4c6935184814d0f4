"""What a verification says at the model's own eps, against closed forms."""

import json

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse import block_diag, csr_array

from multiscale import Model, ReductionWarning, Strata, reduce, save, verify
from multiscale.report.typeset import typeset
from multiscale.solvers.linalg.definite import is_positive_definite, lyapunov_matrix
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.rightmost import rightmost


def model(equations, initial, eps=0.01, time=2, **more):
    return Model(equations, initial, {"eps": eps}, small="eps", time=time, **more)


# After the layer z = exp(-t)/(1 - eps), so at order k the relative error is eps^(k + 1).
LAG = {"x": "-x", "z": "(x - z)/eps"}


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_error_after_the_layer_is_the_reduced_models_own(order):
    own = verify(model(LAG, {"x": 1, "z": 2}, eps=0.02), order).own_eps
    assert (own.state, own.time_constant) == ("z", pytest.approx(0.02))
    # What is left of the layer has the same sign, and adds up to half.
    assert 1 <= own.error / 0.02 ** (order + 1) <= 1.55
    assert own.layer_ends == pytest.approx(-0.02 * np.log(0.02 ** (order + 1) / 2), rel=0.25)


def test_the_largest_eps_and_the_lowest_order_for_a_tolerance():
    on_the_slow_manifold = model(LAG, {"x": 1, "z": "1/(1 - eps)"}, eps=0.1)
    own = verify(on_the_slow_manifold, tolerance=2e-3).own_eps
    assert own.by_order == pytest.approx([0.1, 0.01, 0.001], rel=1e-4)
    assert (own.lowest_order, own.largest_eps) == (2, pytest.approx(2e-3, rel=0.011))
    result = verify(on_the_slow_manifold, tolerance=1e-5)
    assert result.own_eps.lowest_order is None
    assert "no order up to 3 does" in " ".join(str(result).split())


def test_a_higher_order_that_is_worse_is_said():
    """z = sin(4t - phi)/sqrt(1 + 16 eps^2), and the series in 4 eps does not converge."""
    result = verify(model({"z": "(sin(4*t) - z)/eps"}, {"z": -0.4}, eps=0.5, time=20), 1)
    assert result.own_eps.by_order[:2] == pytest.approx([2, 4], rel=0.02)
    assert "order 1 is worse than order 0" in " ".join(str(result).split())


def test_a_state_that_is_zero_gets_its_first_term_and_one_that_dies_out_does_not():
    equations = {"x": "-x", "a": "x - a/eps", "b": "a - b/eps", "c": "-c/eps"}
    own = verify(model(equations, {"x": 1, "a": 0, "b": 0, "c": 1})).own_eps
    terms = {name: sp.sympify(term) for name, term in own.first_terms.items()}
    assert terms == {"a": sp.sympify("eps*x"), "b": sp.sympify("eps^2*x")}
    assert (own.errors["a"], own.errors["b"]) == (1, 1)
    assert own.errors["c"] <= 0.01


def test_a_layer_that_outlasts_the_horizon():
    result = verify(model(LAG, {"x": 1, "z": 2}, eps=0.8))
    assert result.own_eps.layer_ends is None
    assert "outlasts the horizon" in str(result)


# z fills up, so x = t - eps (1 - exp(-t/eps)), and order 1 starts at x = -eps.
FILLING = model({"x": "z", "z": "(1 - z)/eps"}, {"x": 0, "z": 0}, eps=0.1)


def test_a_negative_start_is_warned_of_and_the_composite_has_none():
    with pytest.warns(ReductionWarning, match="x = -0.1, though"):
        reduced = reduce(FILLING, 1)
    times = np.array([1, 0, 0.05, 0.2])
    expected = times - 0.1 * (1 - np.exp(-times / 0.1))
    np.testing.assert_allclose(reduced.composite(times)["x"], expected, atol=1e-8)
    assert any("x = -0.1" in note for note in verify(FILLING, 1).notes)


def test_the_commands(command, tmp_path):
    save(FILLING, path := tmp_path / "filling.toml")
    status, out, err = command("multiscale", "simulate", path, "--composite", "--order", "1")
    assert (status, "warning" in err) == (0, False)
    assert [float(v) for v in out.splitlines()[1].split(",")] == pytest.approx([0, 0, 0], abs=1e-9)

    status, out, _ = command("multiscale", "verify", path, "--json")
    own = json.loads(out)["own_eps"]
    assert (status, own["state"]) == (0, "x")
    assert own["error"] == pytest.approx(0.1 / 1.9, rel=1e-3)


def test_the_plot_shows_the_models_own_eps():
    ax = verify(model(LAG, {"x": 1, "z": 1}, eps=0.3)).plot()
    assert {line.get_xdata()[0] for line in ax.lines if line.get_marker() == "*"} == {0.3}
    assert ax.get_xlim()[1] > 0.3


def test_long_equations_are_typeset_in_parts_that_add_up():
    terms = [f"{i}*x^{i}/(1 + a*x + b*x^2 + (a + b)*x^3)^{i}" for i in range(1, 25)]
    rate = " + ".join(terms)
    lines = typeset(Model({"x": rate}, {"x": 1}, {"a": 1, "b": 2}))
    assert len(lines) > 2
    assert all(line.image and len(line.text) < 200 for line in lines)

    text = "".join(f"\n{x.text}" if " = " in x.text else f" {x.text}" for x in lines)
    (_, written), *parts = (line.split(" = ") for line in text.strip().splitlines())
    point = {"x": sp.Rational(1, 3), "a": 2, "b": 5}
    assert sp.sympify(written).subs(parts[::-1]).subs(point) == sp.sympify(rate).subs(point)


@pytest.mark.parametrize("seed", range(4))
def test_lyapunov_matrices_and_definiteness_against_dense_ones(seed):
    draw = np.random.default_rng(seed)
    blocks = [draw.normal(size=(k, k)) - 3 * np.eye(k) for k in draw.integers(1, 4, 30)]
    size = sum(map(len, blocks))
    left = draw.normal(size=(size, 2))
    matrix = LowRank(csr_array(block_diag(blocks)), left, -left.T + draw.normal(size=(2, size)) / 9)
    identity, dense = np.eye(size), matrix.apply(np.eye(size))
    exact, found = solve_continuous_lyapunov(dense.T, -identity), lyapunov_matrix(matrix)
    assert np.linalg.norm(found.apply(identity) - exact, 2) < 0.2 * np.linalg.norm(exact, 2)

    least = np.linalg.eigvalsh(found.apply(identity))[0]
    for share in (0.99, 1.01):
        shifted = found - LowRank.of_blocks(csr_array(share * least * identity))
        assert is_positive_definite(shifted) == (share < 1)


@pytest.mark.parametrize("coupling", [0.5, -0.3])
def test_a_lyapunov_bound_where_all_cells_differ(coupling):
    gains = np.linspace(1.5, 2, 400)
    strata = Strata({"g": range(400), "a": gains}, ["g"], ["x", "z"])
    equations = {"x": f"a*x + z - {coupling}*sum(x)/400", "z": "(-3*x - z)/eps"}
    stability = verify(model(equations, {"x": 1, "z": 0}, strata=strata)).stability
    # Each eigenvalue m of this symmetric matrix gives a pair with the trace m - 1/eps.
    edge = 1 / np.linalg.eigvalsh(np.diag(gains) - coupling / 400)[-1]
    assert edge / 10 < stability.eps_star_lyapunov <= edge


@pytest.mark.parametrize("eps", [0.4, 1e-3, 1e-7])
def test_the_rightmost_eigenvalue_of_stiff_cells_that_all_differ(eps):
    blocks = [[[a, 1], [-3 / eps, -1 / eps]] for a in np.linspace(1.5, 2, 100)]
    left = np.tile([[1.0], [0]], (100, 1))
    matrix = LowRank(csr_array(block_diag(blocks)), left, 0.005 * left.T)
    expected = np.linalg.eigvals(matrix.apply(np.eye(200))).real.max()
    assert rightmost(matrix).real == pytest.approx(expected, rel=1e-5)
