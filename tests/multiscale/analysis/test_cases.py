"""The verdicts on the bundled models, against their headers."""

import json
from functools import cache

import numpy as np
import pytest
from oracles import STARTS, full_solution, michaelis_menten, scipy_solve

from multiscale import load, verify


@cache
def verified(name):
    return verify(load(name))


@pytest.mark.parametrize(
    "name",
    [
        *(field.__name__ for field in STARTS),
        *("bistable_layer", "hiv_cells", "linear_threshold", "three_scales"),
    ],
)
def test_holds_at_order_one(name):
    result = verified(name)
    assert (result.verdict, result.valid_until) == ("holds", None)
    assert [h.holds for h in result.hypotheses[:4]] == [True] * 4
    bound = result.bounds["composite"]
    assert bound.order == pytest.approx(1, abs=0.05)
    assert np.all(bound.errors <= bound.constant * np.array(result.eps) * (1 + 1e-12))
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["verdict"] == "holds"


@pytest.mark.parametrize(("name", "order"), [("michaelis_menten", 3), ("fast_binding", 1)])
def test_holds_at_higher_orders(name, order):
    result = verify(load(name), order)
    assert result.verdict == "holds"
    for bound in result.bounds.values():
        assert bound.order == pytest.approx(order + 1, abs=0.15)


def test_the_errors_are_those_that_scipy_finds():
    result = verified("michaelis_menten")
    eps = result.eps[1]
    times = np.union1d(np.linspace(0, 10, 2001), np.linspace(0, 20 * eps, 2001))
    s, c = full_solution(michaelis_menten, eps, times)
    slow = scipy_solve(lambda t, s: -0.5 * s / (s + 1), [1], times)[0]
    outer = np.maximum(abs(s - slow), abs(c - slow / (slow + 1)))[times >= result.t_b]
    layer = -np.exp(-2 * times / eps) / 2
    composite = np.maximum(abs(s - slow), abs(c - slow / (slow + 1) - layer))
    found = [result.bounds[kind].errors[1] for kind in ("slow", "composite", "outer")]
    np.testing.assert_allclose(found, [abs(s - slow).max(), composite.max(), outer.max()], 2e-3)


def test_the_smallest_decay_rate_is_where_the_substrate_is_lowest():
    end = scipy_solve(lambda t, s: -0.5 * s / (s + 1), [1], [10]).item()
    assert verified("michaelis_menten").hypotheses[2].value == pytest.approx(1 + end, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "time", "kind"),
    [("van_der_pol", 1.5 - np.log(2), "fold"), ("hiv7_outbreaks", 8.3319, "exchange of stability")],
)
def test_fails_when_the_manifold_stops_attracting(name, time, kind):
    result = verified(name)
    assert (result.verdict, result.valid_until_kind) == ("fails", kind)
    assert result.valid_until == pytest.approx(time, rel=6e-6)


def test_van_der_pol_holds_before_the_fold_but_not_for_all_time():
    result = verify(load("van_der_pol").with_values(time=0.6))
    assert (result.verdict, result.all_time) == ("holds", "fails")


@pytest.mark.parametrize(
    ("name", "reason", "false"),
    [
        ("repelling", "repels", [3, 4]),
        ("fast_oscillation", "oscillates", [3, 4]),
        ("hiv7_as_printed", "not normally hyperbolic", [2]),
    ],
)
def test_fails_for_its_own_reason(name, reason, false):
    result = verified(name)
    assert result.verdict == "fails"
    assert reason in result.reason
    assert [h.number for h in result.hypotheses if h.holds is False] == false


def test_the_equilibrium_loses_stability_at_eps_star():
    result = verified("linear_threshold")
    assert result.all_time == "holds"
    assert result.stability.eps_star == pytest.approx(0.5, abs=1e-6)
    assert 0 < result.stability.eps_star_lyapunov <= result.stability.eps_star


def test_an_exact_manifold_is_at_the_noise_floor_and_is_not_fitted():
    result = verified("davis_skodje")
    assert result.verdict == "holds"
    assert (result.bounds["outer"].order, result.bounds["outer"].constant) == (None, None)


def test_a_forced_model_gets_no_claim_for_all_time():
    assert verified("forced").all_time == "inconclusive"
