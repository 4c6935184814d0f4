"""Counts, several series, limits of detection, and times as people write them."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracles import scipy_solve
from scipy import optimize, stats

from multiscale import InputError, Model, Strata, fit, load

CASES = Path(__file__).parents[2] / "cases" / "fitting"
DECAY = Model({"x": "-k*x"}, {"x": 100}, {"k": 1})
LOSS = Model(
    initial={"x": 1e4},
    parameters={"k": 0.02},
    definitions={"gone": "1e4 - x"},
    flows=[{"name": "deaths", "from": "x", "rate": "k*x"}],
)
PLACES = Model(
    initial={"x": "size"},
    parameters={"k": 1},
    flows=[{"name": "deaths", "from": "x", "rate": "k*x"}],
    strata=Strata({"place": ["north", "south"], "size": [10, 50]}, ["place"], ["x"]),
)


def estimates(found):
    return {name: value.estimate for name, value in found.parameters.items()}


@pytest.mark.parametrize(
    ("name", "loss", "expected", "rel"),
    [
        ("fit_incidence", "poisson", {"beta": 0.5, "gamma": 0.25}, 1e-3),
        ("fit_experiments", "squares", {"k": 0.3}, 1e-6),
        ("fit_log", "squares", {"d": 2}, 1e-6),
        ("fit_state_threshold", "squares", {"c": 4.4038, "k": 0.1971}, 3e-4),
    ],
)
def test_the_cases(name, loss, expected, rel):
    found = fit(load(CASES / f"{name}.toml"), CASES / f"{name}.csv", list(expected), loss=loss)
    assert estimates(found) == pytest.approx(expected, rel=rel)
    assert found.warnings == ()


def deaths(times, rate=0.05):
    return -np.diff(1e4 * np.exp(-rate * np.append(0, times)))


def test_uneven_periods_in_any_order_and_with_a_gap():
    times = np.array([1.0, 3, 4, 9, 20])
    counts = np.where(times == 4, np.nan, deaths(times))
    found = fit(LOSS, {"t": times[::-1], "deaths": counts[::-1]}, "k", starts=1)
    assert estimates(found) == pytest.approx({"k": 0.05})


def test_a_row_that_seems_to_be_missing_is_warned_of():
    times = np.delete(np.arange(7.0, 71, 7), 4)
    found = fit(LOSS, {"t": times, "deaths": deaths(times)}, "k", starts=1)
    assert "since t = 28" in found.warnings[0]


def test_a_count_at_the_start_is_refused():
    with pytest.raises(InputError, match="at which its period ends"):
        fit(LOSS, {"t": [0, 7, 14], "deaths": [5, 4, 3]}, "k")


def test_cumulative_counts_are_noticed_and_their_differences_fit_as_counts_do():
    times = np.arange(2.0, 41, 2)
    counts = np.random.default_rng(0).poisson(deaths(times))
    totals = {"t": times, "gone": np.cumsum(counts)}
    assert "--differences gone" in fit(LOSS, totals, "k", starts=1).warnings[0]

    found = fit(LOSS, totals, "k", loss="poisson", differences="gone", starts=1)
    exact = optimize.minimize_scalar(
        lambda k: -stats.poisson.logpmf(counts, deaths(times, k)).sum(),
        bounds=(0.01, 0.1),
        options={"xatol": 1e-10},
    )
    assert (estimates(found)["k"], found.warnings) == (pytest.approx(exact.x, rel=1e-5), ())


def test_correlated_residuals_are_warned_of():
    times = np.linspace(0.1, 3, 30)
    data = {"t": times, "x": 100 * np.exp(-times) + np.sin(3 * times)}
    assert "are correlated" in fit(DECAY, data, "k", starts=1).warnings[0]


def by_place(name, values):
    return {"place": ["north"] * 3 + ["South"] * 3, "t": [1, 2, 3] * 2, name: np.ravel(values)}


def test_a_rate_for_each_place_from_counts():
    left = np.array([[10], [50]]) * np.exp(-np.outer([0.2, 0.7], [0, 1, 2, 3]))
    found = fit(PLACES, by_place("deaths", -np.diff(left)), "k[place]", starts=1)
    assert estimates(found) == pytest.approx({"k_north": 0.2, "k_south": 0.7})
    assert list(found.data) == ["deaths[north]", "deaths[south]"]


@pytest.mark.parametrize("name", ["x", "size"])
def test_a_shared_rate_beside_a_start_for_each_place(name):
    data = by_place("x", np.outer([3, 8], np.exp(-0.4 * np.arange(1, 4))))
    found = fit(PLACES, data, ["k", f"{name}[place]"], starts=1)
    assert estimates(found) == pytest.approx({"k": 0.4, f"{name}_north": 3, f"{name}_south": 8})


def test_rows_that_lack_their_class_are_warned_of():
    found = fit(PLACES, {"t": [1, 2, 1, 2], "x": [5, 2, 25, 12]}, "k", starts=1)
    assert "name it in a column place" in found.warnings[0]


def test_an_unknown_class_is_refused():
    with pytest.raises(InputError, match="Did you mean 'north'"):
        fit(PLACES, {"place": ["nort"] * 3, "t": [1, 2, 3], "x": [3, 2, 1]}, "k")


def test_a_column_that_splits_the_rows_is_refused_unless_it_numbers_repeats():
    data = by_place("x", [100 * np.exp(-np.arange(1, 4) / 2)] * 2)
    with pytest.raises(InputError, match="'place' splits the rows into 2 series"):
        fit(DECAY, data, "k")
    data["replicate"] = data.pop("place")
    assert estimates(fit(DECAY, data, "k", starts=1)) == pytest.approx({"k": 0.5})


def test_values_below_a_limit_have_tobins_likelihood():
    times = np.linspace(0.5, 8, 16)
    load_ = 100 * np.exp(-times + np.random.default_rng(1).normal(0, 0.5, 16))
    is_below = load_ < 0.5

    def cost(point):
        means, sigma = np.log(100) - point[0] * times, np.exp(point[1])
        measured = stats.norm.logpdf(np.log(load_), means, sigma)
        return -np.where(is_below, stats.norm.logcdf(np.log(0.5), means, sigma), measured).sum()

    exact = optimize.minimize(cost, [1, 0], tol=1e-10).x[0]
    data = {"t": times, "x": np.where(is_below, "<0.5", load_.astype(str))}
    found = fit(DECAY, data, "k", loss="log", starts=1)
    assert estimates(found)["k"] == pytest.approx(exact, rel=1e-4)
    assert len(found.plot().axes) == 2


def test_the_logarithmic_loss_follows_twenty_decades():
    times = np.arange(1.0, 24, 2)
    data = {"t": times, "x": 100 * np.exp(-2 * times)}
    assert estimates(fit(DECAY, data, "k", loss="log")) == pytest.approx({"k": 2})
    assert "--loss log" in fit(DECAY, data, "k", starts=1).notes[-1]


def test_the_level_of_a_reset_is_fitted_with_its_time():
    events = [{"when": "x > c", "set": {"x": "0"}}]
    saw = Model({"x": "1"}, {"x": 0}, {"c": 2.2}, events=events)
    times = np.array([1, 3, 3.5, 5.5, 6])
    found = fit(saw, {"t": times, "x": times % 2.3}, "c", starts=1)
    assert estimates(found) == pytest.approx({"c": 2.3})


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("week,x\n2020-W52,9\n2020-W53,5\n2021-W01,3\n", {"unit": "weeks"}, [0, 1, 2]),
        ("year,week,x\n2020,52,9\n2020,53,5\n2021,1,3\n", {}, [0, 7, 14]),
        ("month,x\n2020-01,9\n2020-02,5\n2020-03,3\n", {}, [0, 31, 60]),
        ("year;month;x\n2019;12;9\n2020;1;5\n2020;2;3\n", {"unit": "months"}, [0, 1, 2]),
        ("week,deaths\n2020-W10,9\n2020-W11,5\n2020-W12,3\n", {}, [7, 14, 21]),
        ("date,deaths\n2020-03-08,9\n2020-03-15,5\n2020-03-22,3\n", {}, [7, 14, 21]),
        ("year,x\n2001,9\n2002,5\n2003,3\n", {"origin": "2000"}, [1, 2, 3]),
        ("# t,x\n1.0e+00,9.0e+00\n2.0e+00,5.0e+00\n3.0e+00,3.0e+00\n", {}, [1, 2, 3]),
        ("# time x\n1.0e+00 9.0e+00\n2.0e+00 5.0e+00\n3.0e+00 3.0e+00\n", {}, [1, 2, 3]),
        ("  t    x\n  1    9 \n  2    5\n  3    3\n", {}, [1, 2, 3]),
        ("t,x\nh,1/mL\n1,9\n2,5\n3,3\n", {}, [1, 2, 3]),
    ],
)
def test_tables_as_people_write_them(text, options, times, tmp_path):
    (path := tmp_path / "data.csv").write_text(text, "utf-8")
    (values,) = fit(LOSS, path, "k", starts=1, **options).data.values()
    assert (values["t"].values.tolist(), values.values.tolist()) == (times, [9, 5, 3])


def test_calendar_years_need_a_begin_or_an_origin():
    data = {"year": [2001, 2002, 2003], "x": 100 * np.exp(-0.3 * np.arange(1, 4))}
    with pytest.raises(InputError, match="--origin 2001"):
        fit(DECAY, data, "k")
    assert estimates(fit(DECAY.replace(begin=2000), data, "k")) == pytest.approx({"k": 0.3})


def test_a_product_is_named_where_its_factors_are_not_determined():
    model = Model({"x": "-a*b*x"}, {"x": 1}, {"a": 1, "b": 1})
    times = np.arange(1.0, 6)
    found = fit(model, {"t": times, "x": np.exp(-0.6 * times)}, "a,b", starts=1)
    assert {name: v.estimate for name, v in found.combinations.items()} == pytest.approx(
        {"a*b": 0.6}
    )


def test_the_full_enzyme_model_names_the_constant_of_its_reduction():
    def field(t, y):
        S, C = y
        return [-2e-3 * S + (2 * S + 1) * C, 2e-3 * S - (2 * S + 2.5) * C]

    equations = {"S": "-k1*eps*S + (k1*S + km1)*C", "C": "k1*eps*S - (k1*S + km1 + k2)*C"}
    rates = {"eps": 1e-3, "k1": 3, "km1": 1, "k2": 1}
    enzyme, times = (
        Model(equations, {"S": 3, "C": 0}, rates, small="eps"),
        np.arange(200, 4001, 200),
    )
    noisy = np.random.default_rng(0).normal(scipy_solve(field, [3, 0], times)[0], 0.005)
    found = fit(enzyme, {"t": times, "S": noisy}, "k1,km1,k2", starts=1)
    constant = found.combinations["(k2 + km1)/k1"]
    assert constant.lower < 1.25 < constant.upper < 1.4


def test_a_profile_interval_is_that_of_the_likelihood_ratio():
    times, counts = np.array([1.0, 2, 3, 4]), np.array([9, 2, 0, 0])

    def deviance(k):
        return -2 * stats.poisson.logpmf(counts, 100 * np.exp(-k * times)).sum()

    best = optimize.minimize_scalar(deviance, bounds=(1, 4))
    ends = [optimize.brentq(lambda k: deviance(k) - best.fun - 3.8415, best.x, e) for e in (1, 5)]
    found = fit(DECAY, {"t": times, "x": counts}, "k", loss="poisson", profile=True, starts=1)
    assert [found.parameters["k"].lower, found.parameters["k"].upper] == pytest.approx(
        ends, rel=0.02
    )


def test_the_profile_of_a_value_that_is_not_determined_has_no_ends():
    model = Model({"x": "-a*b*x"}, {"x": 1}, {"a": 1, "b": 1})
    data = {"t": [1, 2, 3, 4], "x": [0.5, 0.26, 0.12, 0.06]}
    found = fit(model, data, "a,b", profile=True, starts=1).parameters["a"]
    assert (found.lower, found.upper) == (None, None)


def test_the_command_draws_the_profiles(command, tmp_path):
    files = CASES / "fit_state_threshold.toml", CASES / "fit_state_threshold.csv"
    words = "--free", "c,k", "--profile", "--json", "--out", tmp_path
    status, out, _ = command("multiscale", "fit", *files, *words)
    assert (status, list(json.loads(out)["profiles"])) == (0, ["c", "k"])
    assert (tmp_path / "profiles.png").exists()
