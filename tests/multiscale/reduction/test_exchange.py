"""Fast exchange between cells, and strata in which only some cells are fast."""

import numpy as np
import pytest
from oracles import scipy_solve
from printed_forms import assert_follows, case, model, observed_order, solved

from multiscale import MultiscaleError, Strata, load, reduce, save, verify

TIMES = np.linspace(1, 3, 5)


def patches(states, axes=("p",), **columns):
    table = {"p": list(range(len(next(iter(columns.values())))))} if "p" in axes else {}
    return Strata(table | columns, axes=list(axes), states=list(states))


def test_fast_mixing_leaves_one_equation_for_the_mean():
    full = case("patch_strata")
    reduced = reduce(full)
    assert list(reduced.derivatives) == ["N_mean"]
    limit = 1.125 / (19 / 24)
    exact = limit / (1 + (limit / 0.225 - 1) * np.exp(-1.125 * TIMES))
    np.testing.assert_allclose(solved(reduced, "N", TIMES), np.tile(exact, (4, 1)), rtol=1e-8)
    assert verify(full).verdict == "holds"


@pytest.mark.parametrize("order", [0, 1])
def test_the_order_of_an_aggregation(order):
    r, K = np.array([1, 2, 0.5, 1]), np.array([1, 2, 3, 1])

    def field(t, N, eps):
        return (N.mean() - N) / eps + r * N * (1 - N / K)

    full, start = case("patch_strata"), lambda _: [0.1, 0.2, 0.5, 0.1]
    found = observed_order(full, order, "N", field, start, lambda _: TIMES, [0.01, 0.005])
    assert found == pytest.approx(order + 1, abs=0.1)


SHARE, BETA = np.array([0.5, 0.3, 0.2]), np.array([1.0, 4.0, 9.0])


def commuters():
    """An epidemic among people who spend a share of their time in each place."""
    equations = {
        "S": "(share*sum(S) - S)/eps - beta*S*I",
        "I": "(share*sum(I) - I)/eps + beta*S*I - g*I",
    }
    strata = patches("SI", share=SHARE, beta=BETA, i0=[0.01, 0, 0])
    return model(equations, {"S": 0.33, "I": "i0"}, {"g": 0.4}, strata=strata)


def test_an_epidemic_with_fast_travel_has_one_mean_contact_rate():
    beta = BETA @ SHARE**2
    total = scipy_solve(
        lambda t, y: [-beta * y[0] * y[1], (beta * y[0] - 0.4) * y[1]], [0.99, 0.01], TIMES
    )
    reduced = reduce(commuters())
    assert len(reduced.derivatives) == 2
    np.testing.assert_allclose(solved(reduced, "I", TIMES), np.outer(SHARE, total[1]), rtol=1e-7)
    assert verify(commuters()).verdict == "holds"


def test_a_saved_aggregation_opens_with_the_same_solution(tmp_path):
    save(reduce(case("patch_strata")), tmp_path / "reduced.toml")
    opened = load(tmp_path / "reduced.toml")
    assert_follows(opened, ["N_mean"], lambda t, n: n * (1.125 - 19 / 24 * n), [0.225], TIMES)


def test_heat_in_bodies_of_unlike_capacity_is_conserved_with_weights():
    capacity, loss, start = np.array([1.0, 2, 5]), np.array([1.0, 0, 3]), np.array([9.0, 1, 2])
    strata = patches("T", C=capacity, loss=loss, T0=start)
    full = model({"T": "((sum(T) - 3*T)/eps - loss*T)/C"}, {"T": "T0"}, strata=strata)
    exact = capacity @ start / 8 * np.exp(-loss.sum() / 8 * TIMES)
    np.testing.assert_allclose(solved(reduce(full), "T", TIMES), np.tile(exact, (3, 1)), rtol=1e-7)
    assert verify(full).verdict == "holds"


def test_fast_diffusion_along_a_line():
    decay, start = np.linspace(0, 1, 6), np.arange(6.0)
    strata = patches("c", k=decay, c0=start, n=[1, 2, 2, 2, 2, 1])
    equations = {"c": "(previous(c, p) + following(c, p) - n*c)/eps - k*c"}
    full = model(equations, {"c": "c0"}, strata=strata)
    exact = np.tile(2.5 * np.exp(-0.5 * TIMES), (6, 1))
    np.testing.assert_allclose(solved(reduce(full), "c", TIMES), exact, rtol=1e-7)
    assert verify(full).verdict == "holds"


def test_mixing_within_each_age_leaves_a_total_for_each_age():
    table = {"age": ["young"] * 2 + ["old"] * 2, "town": ["a", "b"] * 2}
    strata = patches("N", ("age", "town"), **table, n0=[1, 3, 2, 6], mu=[0.1, 0.3, 1, 2])
    full = model({"N": "(sum_over(N, town)/2 - N)/eps - mu*N"}, {"N": "n0"}, strata=strata)
    young, old = 2 * np.exp(-0.2 * TIMES), 4 * np.exp(-1.5 * TIMES)
    np.testing.assert_allclose(solved(reduce(full), "N", TIMES), [young, young, old, old], 1e-7)
    assert verify(full).verdict == "holds"


def test_a_reduction_is_not_used_at_values_that_no_longer_conserve_the_total():
    strata = patches("N", n0=[1, 3])
    full = model({"N": "(a*sum(N) - N)/eps - N"}, {"N": "n0"}, {"a": 0.5}, strata=strata)
    with pytest.raises(MultiscaleError):
        solved(reduce(full).with_values({"a": 0.4}), "N", TIMES)


def test_a_harvest_lowers_the_total():
    strata = patches("N", n0=[1, 3], taken=[0.5, 0])
    events = [{"at": 1.75, "set": {"N": "N*(1 - taken)"}}]
    full = model({"N": "(sum(N)/2 - N)/eps - N"}, {"N": "n0"}, strata=strata, events=events)
    exact = 2 * np.exp(-TIMES) * np.where(TIMES > 1.75, 0.75, 1)
    np.testing.assert_allclose(solved(reduce(full), "N", TIMES), [exact, exact], rtol=1e-7)


def test_only_the_organs_that_are_well_perfused_are_fast():
    strata = patches("c", quick=[1, 0, 2], slow=[0, 0.5, 0.1])
    equations = {"blood": "-blood - sum(c)/10", "c": "(quick/eps + slow)*(blood - c)"}
    full = model(equations, {"blood": 1, "c": 0}, strata=strata)
    blood, fat = scipy_solve(
        lambda t, y: [-y[0] - (2 * y[0] + y[1]) / 10, 0.5 * (y[0] - y[1])], [1, 0], TIMES
    )
    np.testing.assert_allclose(solved(reduce(full), "c", TIMES), [blood, fat, blood], rtol=1e-7)
    assert verify(full).verdict == "holds"
    assert verify(full, 1).verdict == "holds"


def test_fast_binding_in_some_cells_keeps_their_own_totals():
    equations = {"u": "-on*(u - 2*b)/eps - u", "b": "on*(u - 2*b)/eps"}
    full = model(equations, {"u": 3, "b": 0.6}, strata=patches("ub", on=[1, 0]))
    exact = [2.4 * np.exp(-2 / 3 * TIMES), 3 * np.exp(-TIMES)]
    np.testing.assert_allclose(solved(reduce(full), "u", TIMES), exact, rtol=1e-7)
    assert verify(full).verdict == "holds"


def test_fifteen_patches_written_out_leave_two_totals():
    full = case("patches30")
    reduced = reduce(full)
    assert list(reduced.derivatives) == ["N_total", "P_total"]
    share = (1 / 1.2) ** np.arange(15)
    share /= share.sum()
    growth = share @ (1 + np.arange(15) / 10)

    def field(t, y):
        N, P = y
        return [N * (growth - share @ share * N / 5 - P / 15), P * (N / 30 - 0.4)]

    N, P = scipy_solve(field, [30, 7.5], TIMES)
    np.testing.assert_allclose(solved(reduced, ["N3", "P9"], TIMES), [share[3] * N, P / 15], 1e-7)
    assert verify(full).verdict == "holds"


def test_a_fast_buffer_slows_diffusion_along_200_cells():
    full = case("rd_line200")
    start = np.array(full.strata.columns["c0"], float)

    def free(total):
        return (total - 2.5 + np.sqrt((total - 2.5) ** 2 + 2 * total)) / 2

    def field(t, total):
        return 200 * np.diff(free(total)[np.r_[0, :200, 199]], 2)

    times = np.array([0.5, 1])
    exact = free(scipy_solve(field, start, times, rtol=1e-10))
    np.testing.assert_allclose(solved(reduce(full), "c", times), exact, rtol=1e-6, atol=1e-9)
    assert verify(full).verdict == "holds"
