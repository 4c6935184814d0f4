import json

import jax
import numpy as np
import pytest
from oracles import scipy_solve
from scipy import stats

import tamanrasset
from multiscale import InputError, Model, SolveError, Strata, load, simulate_stochastic
from multiscale.stochastic.noise import poisson

SIR = load("sir")


def fits(counts, chances):
    """Pearson's test, with the rare values pooled."""
    seen, expected = np.bincount(counts, minlength=len(chances)), len(counts) * chances
    common = expected >= 5
    pooled = [
        np.append(values[common], values[~common].sum() + 1e-9) for values in (seen, expected)
    ]
    return stats.chisquare(*pooled, sum_check=False).pvalue > 0.001


def flows(initial, *listed, **more):
    keys = ("from", "to", "rate", "along")
    return Model(initial=initial, flows=[dict(zip(keys, f, strict=False)) for f in listed], **more)


def test_final_sizes_fit_the_exact_distribution():
    model = SIR.with_values({"S": 30, "I": 2, "beta": 0.06, "gamma": 1})
    result = simulate_stochastic(model, [1000], runs=20_000, seed=1)
    assert fits(30 - result["S"].values[:, 0], tamanrasset.stochastic.final_size(30, 2, 0.06))
    assert not fits(30 - result["S"].values[:, 0], tamanrasset.stochastic.final_size(30, 2, 0.065))


@pytest.mark.parametrize(("method", "sizes"), [("exact", [100, 10_000]), ("tau", [100, 10**7])])
def test_the_mean_nears_the_differential_equations(method, sizes):
    exact = scipy_solve(lambda t, y: [-2 * y[0] * y[1], (2 * y[0] - 1) * y[1]], [0.98, 0.02], [4])[
        0
    ]
    errors = []
    for n in sizes:
        model = SIR.with_values({"S": 0.98 * n, "I": 0.02 * n, "beta": 2 / n, "gamma": 1})
        result = simulate_stochastic(model, [4], runs=2048, method=method)
        errors.append(abs(result["S"].mean() / n - exact.item()))
    assert errors[0] > 0.05
    assert errors[1] < (4e-3 if method == "exact" else 2e-4)


def test_a_run_depends_on_the_seed_and_its_number_alone():
    few, many, other = (
        simulate_stochastic(SIR, [20], runs=runs, seed=seed)["I"]
        for runs, seed in ((9, 0), (1212, 0), (9, 1))
    )
    np.testing.assert_array_equal(few, many[:9])
    assert (few != other).any()
    assert (many[:188].values != many[1024:].values).any()


@pytest.mark.parametrize(
    ("method", "infected"),
    [("exact", [2926, 3232, 3292, 3070]), ("tau", [2989, 3184, 3175, 3362])],
)
def test_a_seed_gives_the_runs_that_it_gave_in_the_first_release(method, infected):
    model = SIR.with_values({"S": 98_000, "I": 2000, "beta": 2e-5, "gamma": 1})
    result = simulate_stochastic(model, [0.5], runs=100, seed=7, method=method)
    assert result["I"].values[[0, 1, 2, 99], 0].tolist() == infected


def test_poisson_draws_by_each_of_the_three_methods():
    means = np.array([0.3, 9.9, 10, 700, 2e4])
    key = tuple(np.random.default_rng(0).integers(2**32, size=(2, 50_000), dtype=np.uint32))
    with jax.enable_x64(True):
        draws = np.asarray(jax.jit(poisson)(key, np.repeat(means[:, None], 50_000, axis=1)))
    for counts, mean in zip(draws.astype(int), means, strict=True):
        assert fits(counts, stats.poisson(mean).pmf(range(counts.max() + 1)))


def test_rates_that_switch_in_time():
    model = flows({"x": 0}, (None, "x", "where(1 <= t < 1.001, 4000, t > 9)"))
    result = simulate_stochastic(model, [10], runs=4000)
    assert fits(result["x"].values[:, 0], stats.poisson(5).pmf(range(60)))


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_no_count_is_ever_negative_and_nobody_is_lost(method):
    model = flows({"A": 1001, "B": 0, "C": 0}, (["A", "A"], "B", 5000), ("B", "C", 100))
    result = simulate_stochastic(model, np.linspace(0, 10, 200), runs=50, method=method)
    assert result.to_dataarray().min() == 0
    assert (result["A"] + 2 * (result["B"] + result["C"]) == 1001).all()
    assert (result["C"][:, -1] == 500).all()


def test_leaps_keep_the_variance_of_a_large_balance():
    model = flows({"x": 10**5}, (None, "x", 10**5), ("x", None, "x"))
    ends = simulate_stochastic(model, [8], runs=4000, method="tau")["x"]
    assert (float(ends.mean()), float(ends.var())) == (
        pytest.approx(1e5, 3e-4),
        pytest.approx(1e5, 0.12),
    )


def test_cells_with_ageing_and_a_shared_state():
    strata = Strata({"age": ["a", "b", "c"], "x0": [20, 0, 0], "k": [0, 0, 1]}, ["age"], ["x"])
    model = flows(
        {"x": "x0", "gone": 0}, ("x", "x", "x", "age"), ("x", "gone", "k*x"), strata=strata
    )
    result = simulate_stochastic(model, [2], runs=4000).isel(t=0)
    chances = stats.poisson(2).pmf([0, 1, 2])
    assert fits(result["x"].values[:, 1], stats.binom(20, chances[1]).pmf(range(21)))
    assert fits(result["gone"].values, stats.binom(20, 1 - chances.sum()).pmf(range(21)))


def test_the_tamanrasset_model_with_its_people_drawn_into_cells():
    model = tamanrasset.model("none", communes=True).with_values({"alpha": 0, "alpha_I": 0})
    with pytest.raises(InputError, match="draw_start"):
        simulate_stochastic(model)
    result = simulate_stochastic(model, [0, 5], runs=2000, draw_start=True)
    assert (result["S"][:, 0].sum("cell") == 601).all()
    np.testing.assert_allclose(result["I"][:, 0].mean("run"), model.strata.table["I0"], atol=0.04)
    assert fits(
        result["I"][:, 1].sum("cell").values, stats.binom(3, np.exp(-5 * 0.1346)).pmf(range(5))
    )


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (load("hiv7"), InputError, "Write the whole model as"),
        (load("thesis_sir"), InputError, "whole number"),
        (flows({"x": 0}, (None, "x", "2.5 - x")), SolveError, "flow 1 .* negative"),
        (flows({"x": 1}, (None, "x", "x^2")), SolveError, "10,000 steps"),
    ],
)
def test_refusals(model, error, message):
    with pytest.raises(error, match=message):
        simulate_stochastic(model, [50], runs=3, max_steps=10_000)


def test_the_command_shows_the_chance_of_extinction(command, tmp_path):
    options = "sir --stochastic --runs 4000 --seed 3 --time 15 --points 4 --json --plot"
    status, out, _ = command("multiscale", "simulate", *options.split(), tmp_path / "runs.png")
    infected = json.loads(out)["states"]["I"]
    # A birth and death process with the rates 0.5 and 0.2 has died out by t = 5 with this chance.
    assert infected["extinct"][1] == pytest.approx(
        0.2 * (np.e**1.5 - 1) / (0.5 * np.e**1.5 - 0.2), abs=0.025
    )
    assert (status, infected["deterministic"][1]) == (0, pytest.approx(np.e**1.5, rel=0.02))


def test_the_command_prints_a_table_and_keeps_every_run(command, tmp_path):
    options = "aids_four_types --stochastic --runs 3 --time 1 --points 2 --out"
    status, out, _ = command("multiscale", "simulate", *options.split(), tmp_path / "runs.csv")
    assert (status, out.splitlines()[2].split()) == (0, ["X", "0", *["1000"] * 5, "0"])
    lines = (tmp_path / "runs.csv").read_text().splitlines()
    assert (lines[:2], len(lines)) == (["run,t,X,Y,Z1,Z2", "0,0.0,1000,2,0,0"], 7)
