"""The bundled models, against the answers in their headers."""

import numpy as np
import oracles
import pytest
import sympy as sp
from oracles import final_size, full_solution, slope, stacked

from multiscale import (
    InputError,
    ReductionError,
    ReductionWarning,
    load,
    reduce,
    save,
    simulate,
)
from multiscale.model.parser import parse


def same(found, text):
    return sp.simplify(found - parse(text)) == 0


def test_michaelis_menten_reads_as_in_a_textbook():
    reduced = reduce(load("michaelis_menten"))
    assert str(reduced) == "s' = -lambda*s/(K + s)\nc = s/(K + s)"
    assert reduced.latex().splitlines()[1].startswith(r"{s}' &= - \frac{\lambda s}{K + s}")
    assert (reduced.fast, reduced.slow, reduced.start) == (("c",), (parse("s"),), {"s": 1})


def test_michaelis_menten_has_its_first_correction_and_its_corrected_start():
    reduced = reduce(load("michaelis_menten"), 1)
    assert same(reduced.manifold["c"], "s/(s + K) + eps*K*lambda*s/(s + K)^4")
    # The layer c = (1 - exp(-2 tau))/2 lags its end by an area 1/4, and s' has the factor 1.5 c.
    assert reduced.start["s"] == pytest.approx(1 - 0.01 * 1.5 / 4, abs=1e-11)


def test_fast_binding_starts_where_the_layer_ends():
    reduced = reduce(load("fast_binding"))
    start = stacked(simulate(reduced, [0]), "SECP")[:, 0]
    np.testing.assert_allclose(start, [2**0.5, 2**0.5 - 1, 2 - 2**0.5, 0], atol=1e-10)
    assert set(reduced.slow) == {parse("S + C"), parse("E + C"), parse("P")}


def test_hiv7_has_the_derived_force_of_infection_and_the_errors_of_its_header():
    reduced = reduce(load("hiv7"))
    force = "alpha/(1 - alpha_I*(S_ps + S_hsh + S_cpn)/delta)"
    assert same(reduced.derivatives["S_ps"], f"inflow_ps - mu_ps*S_ps - {force}*S_ps")
    assert reduced.start["S_cpn"] == pytest.approx(433 * final_size(601, 3, 0.001), rel=1e-10)
    names, times = ["S_ps", "S_hsh", "S_cpn", "R"], np.arange(5.0, 41)
    slow = stacked(simulate(reduced, times, rtol=1e-11), names)
    for eps in (1e-3, 1e-4):
        full = stacked(simulate(reduced.full.with_values({"eps": eps}), times, rtol=1e-11), names)
        assert np.abs(full - slow).max() == pytest.approx(11.47 * eps, rel=1e-3)


@pytest.mark.parametrize(("start", "root"), [(0.3, 1), (-1e-3, -1)])
def test_the_branch_is_the_one_whose_basin_holds_the_start(start, root):
    reduced = reduce(load("bistable_layer").with_values({"z": start}))
    assert reduced.manifold == {"z": root}
    found = [(round(b.values["z"], 9), b.stability, b.chosen) for b in reduced.branches]
    assert found == [(z, "attracting" if z else "repelling", z == root) for z in (-1, 0, 1)]


def test_nested_scales():
    reduced = reduce(load("three_scales"))
    assert reduced.fast == ("y", "z")
    assert same(reduced.derivatives["x"], "1 - x - x^2/4")


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("repelling", {}, "repels"),
        ("bistable_layer", {"z": 0}, "repels"),
        ("fast_oscillation", {}, "oscillates"),
        ("hiv7_as_printed", {}, "not normally hyperbolic"),
    ],
)
def test_refusals_give_their_reason(name, values, reason):
    with pytest.raises(ReductionError, match=reason):
        reduce(load(name).with_values(values))


def test_a_manifold_that_stops_attracting_gets_a_warning():
    with pytest.warns(ReductionWarning, match="t = 0.80685"):
        reduce(load("van_der_pol"))


@pytest.mark.parametrize(
    ("name", "order"),
    [
        *((name.__name__, order) for name in oracles.STARTS for order in range(3)),
        ("michaelis_menten", 3),
    ],
)
def test_observed_order_against_scipy_after_saving_and_loading(name, order, tmp_path):
    model = load(name)
    save(reduce(model, order), tmp_path / "reduced.toml")
    reduced, times = load(tmp_path / "reduced.toml"), np.linspace(1, model.time, 30)
    ladder = np.array([1, 0.5, 0.25]) * (0.04 if order == 3 else 0.004)
    errors = []
    for eps in ladder:
        found = simulate(reduced.with_values({"eps": eps}), times, rtol=1e-12, atol=1e-13)
        exact = full_solution(getattr(oracles, name), eps, times)
        errors.append(np.abs(stacked(found, model.states) - exact).max())
    assert slope(ladder, errors) == pytest.approx(order + 1, abs=0.15)


def test_the_layer_problem_is_a_model():
    result = simulate(reduce(load("michaelis_menten")).layer_problem, rtol=1e-9)
    np.testing.assert_allclose(result["c"], (1 - np.exp(-2 * result["t"])) / 2, atol=1e-8)


def test_the_start_of_a_saved_reduction_follows_its_parameters(tmp_path):
    save(reduce(load("hiv_cells")), tmp_path / "reduced.toml")
    result = simulate(load(tmp_path / "reduced.toml").with_values({"alpha_I": 0.0013}), [0])
    assert result["S"].sum() == pytest.approx(601 * final_size(601, 3, 0.0013), rel=1e-9)


def test_a_parameter_that_would_destroy_the_manifold_cannot_be_set(tmp_path):
    save(reduce(load("hiv7_as_printed").with_values({"alpha_S": 0})), tmp_path / "reduced.toml")
    with pytest.raises(InputError, match="exists only at alpha_S = 0"):
        load(tmp_path / "reduced.toml").with_values({"alpha_S": 1e-4})


def test_parameters_that_lead_to_another_branch_are_refused():
    full = load("bistable_layer").replace(
        parameters={"eps": 0.01, "z0": 0.3}, initial={"x": 0, "z": "z0"}
    )
    reduced = reduce(full)
    assert simulate(reduced.with_values({"z0": 5, "x": 1}), [2])["x"].item() == pytest.approx(1)
    with pytest.raises(ReductionError, match="another branch"):
        simulate(reduced.with_values({"z0": -0.3}))
