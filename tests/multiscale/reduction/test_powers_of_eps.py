"""Fast time, several powers of one eps, and roots of eps."""

import numpy as np
import pytest
from printed_forms import assert_follows, case, model, observed_order, quietly_reduced, solved
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import wrightomega

from multiscale import Model, ReductionError, load, reduce, save, sweep, verify

TIMES = np.linspace(1, 3, 5)


def test_fitzhugh_nagumo_ends_at_its_fold_in_the_users_time():
    start = brentq(lambda v: v - v**3 / 3 + 0.5, 1, 3)
    fold = quad(lambda v: (1 - v**2) / (v + 0.7 - 0.8 * (v - v**3 / 3 + 0.5)), start, 1)[0] / 0.08
    verdict = verify(case("fhn_fast_time"))
    assert (verdict.verdict, verdict.valid_until_kind) == ("fails", "fold")
    assert verdict.valid_until == pytest.approx(fold, rel=1e-5)
    assert verify(case("fhn_fast_time").with_values(time=6)).verdict == "holds"


def insects():
    """A pest that keeps up with a forest, which grows slowly."""
    equations = {"n": "n*(1 - n/K)", "K": "eps*K*(1 - K - n/2)"}
    return model(equations, {"n": 0.1, "K": 0.2}, time=300)


def insect_field(t, y, eps):
    n, K = y
    return [n * (1 - n / K), eps * K * (1 - K - n / 2)]


def test_a_model_in_fast_time_is_reported_in_its_own_time():
    times, reduced = 100 * TIMES, reduce(insects())
    assert_follows(reduced, "K", lambda t, K: 0.01 * K * (1 - 1.5 * K), [0.2], times)
    faster = reduced.with_values({"eps": 0.02})
    assert_follows(faster, "K", lambda t, K: 0.02 * K * (1 - 1.5 * K), [0.2], times)
    assert "fast time" in reduced.description


@pytest.mark.parametrize("order", [0, 1, 2])
def test_each_order_in_fast_time_gains_a_power(order):
    start, times = (lambda eps: [0.1, 0.2]), (lambda eps: TIMES / eps)
    found = observed_order(insects(), order, "nK", insect_field, start, times, [0.01, 0.005])
    assert found == pytest.approx(order + 1, abs=0.1)
    assert verify(insects(), order).verdict == "holds"


def test_a_reduction_of_ones_own_is_judged_in_fast_time():
    def own(share):
        equations, parameters = {"K": f"eps*K*(1 - {share}*K)"}, {"eps": 0.01}
        return Model(equations, {"K": 0.2}, parameters, definitions={"n": "K"})

    assert verify(insects(), against=own(1.5)).verdict == "holds"
    assert verify(insects(), against=own(1.4)).verdict == "fails"


def test_the_composite_in_fast_time_starts_where_the_model_does():
    times = np.array([0.0, 1, 3, 100])
    # At order 0 the layer is logistic at a fixed K, and K is logistic in the slow time.
    slow = 1 / (1.5 + 3.5 * np.exp(-0.01 * times))
    layer = 0.2 / (1 + np.exp(-times)) - 0.2
    np.testing.assert_allclose(reduce(insects()).composite(times)["n"], slow + layer, rtol=1e-6)


def test_little_enzyme_gives_the_law_of_michaelis_and_menten():
    equations = {
        "S": "-k1*S*E + k2*C",
        "E": "-k1*S*E + (k2 + k3)*C",
        "C": "k1*S*E - (k2 + k3)*C",
        "P": "k3*C",
    }
    start = {"S": 2, "E": "eps", "C": 0, "P": 0}
    full = model(equations, start, {"k1": 2, "k2": 1, "k3": 2}, time=300)
    times = 100 * TIMES
    exact = 1.5 * wrightomega(np.log(2 / 1.5) + (2 - 0.02 * times) / 1.5).real
    np.testing.assert_allclose(solved(reduce(full), "S", times)[0], exact, rtol=1e-7)
    assert verify(full).verdict == "holds"


@pytest.mark.parametrize(
    ("forcing", "begin", "phase"),
    [("eps*t", 100, 0), ("eps*(t - 100)", 100, -1), ("eps*(t + 50)", 0, 0.5)],
)
def test_a_slow_input_in_fast_time_keeps_its_phase(forcing, begin, phase):
    equations = {"x": "eps*(z - x)", "z": f"sin({forcing}) - z"}
    full = model(equations, {"x": 0, "z": 0}, time=begin + 300, begin=begin)
    times = begin + 100 * TIMES
    np.testing.assert_allclose(solved(reduce(full), "z", times)[0], np.sin(times / 100 + phase))
    assert verify(full).own_eps.error < 0.02


def test_a_plain_perturbation_is_not_called_a_failure_of_the_theorem():
    oscillator = model({"x": "v", "v": "-x + eps*(1 - x^2)*v"}, {"x": 1, "v": 0})
    with pytest.raises(ReductionError, match="Nothing is fast"):
        reduce(oscillator)
    assert verify(oscillator).verdict == "inconclusive"


def nested_field(t, y, eps):
    x, u, z = y
    return [-u, (x - 2 * u + z) / eps, (u - z) / eps**2]


def test_three_scales_in_powers_of_one_eps():
    found = solved(reduce(case("nested_eps2")), "xyz", TIMES)
    np.testing.assert_allclose(found, np.tile(np.exp(-TIMES), (3, 1)), rtol=1e-8)


def food_chain_field(t, y, eps):
    fish, grazer, alga = y
    return [
        fish * (grazer - 0.5 - fish / 4),
        grazer * (alga - fish - grazer) / eps,
        alga * (2 - alga - grazer) / eps**2,
    ]


def food_chain():
    equations = {"F": "F*(G - 0.5 - F/4)", "G": "G*(A - F - G)/eps", "A": "A*(2 - A - G)/eps^2"}
    return model(equations, {"F": 0.2, "G": 0.5, "A": 1})


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(
    ("build", "field", "start"),
    [
        (lambda: case("nested_eps2"), nested_field, [1, 0, 0]),
        (food_chain, food_chain_field, [0.2, 0.5, 1]),
    ],
)
def test_nested_powers_work_above_order_0(build, field, start, order):
    full = build()
    ladder = [0.01, 0.005]
    found = observed_order(
        full, order, full.states, field, lambda _: start, lambda _: TIMES, ladder
    )
    assert found == pytest.approx(order + 1, abs=0.15)
    assert verify(full, order).verdict == "holds"


def test_a_scale_may_be_skipped():
    full = model({"x": "-z", "z": "(x - z)/eps^2"}, {"x": 1, "z": 0})
    np.testing.assert_allclose(solved(reduce(full), "z", TIMES)[0], np.exp(-TIMES), rtol=1e-8)
    assert verify(full).verdict == "holds"


def root_field(t, y, eps):
    x, z = y
    return [-z + np.sqrt(eps) * x, (x - z) / eps]


@pytest.mark.parametrize("order", [0, 1, 2])
def test_each_order_adds_a_power_of_the_root(order):
    full, start, expected = case("sqrt_eps"), (lambda _: [1, 0]), (order + 1) / 2
    found = observed_order(full, order, "xz", root_field, start, lambda _: TIMES, [1e-4, 2.5e-5])
    assert found == pytest.approx(expected, abs=0.05)
    verdict = verify(full, order)
    assert (verdict.verdict, verdict.bounds["outer"].expected_order) == ("holds", expected)


def test_a_cube_root_in_a_damped_mass():
    full = model({"x": "v", "v": "(-x - v - eps^(1/3)*x^3)/eps"}, {"x": 1, "v": 0})
    assert_follows(reduce(full), "x", lambda t, x: -x, [1], TIMES)
    verdict = verify(full)
    assert verdict.verdict == "holds"
    assert verdict.bounds["outer"].order == pytest.approx(1 / 3, abs=0.05)


def test_a_saved_reduction_in_a_root_follows_eps(tmp_path):
    save(reduce(case("sqrt_eps"), 1), tmp_path / "reduced.toml")
    opened = load(tmp_path / "reduced.toml").with_values({"eps": 0.04})
    np.testing.assert_allclose(solved(opened, "x", TIMES)[0], np.exp(-0.8 * TIMES), rtol=1e-8)


def test_a_sweep_of_a_reduction_in_a_root_follows_eps():
    eps = np.array([0.01, 0.04])
    found = sweep(reduce(case("sqrt_eps"), 1), {"eps": eps}, times=[1.0])["x"].values.ravel()
    np.testing.assert_allclose(found, np.exp(np.sqrt(eps) - 1), rtol=1e-5)


def test_a_sweep_of_a_reduction_in_fast_time_follows_eps():
    eps = np.array([0.01, 0.02])
    found = sweep(quietly_reduced(insects()), {"eps": eps}, times=[100.0])["K"].values.ravel()
    np.testing.assert_allclose(found, 1 / (1.5 + 3.5 * np.exp(-100 * eps)), rtol=1e-5)
