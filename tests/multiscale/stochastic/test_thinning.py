"""Rates that change with time, against closed forms.

Independent processes share a model, since each model costs a compilation.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats

from multiscale import Model, SolveError, Strata, simulate_stochastic
from multiscale.stochastic.stops import stops_for

CASES = Path(__file__).parents[2] / "cases" / "solving"
RUNS = 2048
# Each test of a distribution has this chance to fail on a right sampler, for some seed.
LEVEL = 1e-3

# The rate of arrivals, and its integral from 0 to 10.
ARRIVALS = {
    "seasonal": ("5*(1 + 0.3*sin(2*pi*t))", 50),
    "pulse": ("1e7*exp(-((t - 7.3)/1e-7)^2)", np.sqrt(np.pi)),
    "late": ("max(t - 6, 0)^2/4", 16 / 3),
    "switched": ("where(mod(t, 2) < 0.5, t, 0)", 10.625),
    "touching": ("(t^2 - 2*t + 1)/100", 7.3 / 3),
    "removable": ("1 + sin(t - 5)/(t - 5)", 10 + 2 * special.sici(5)[0]),
}
VITAL_RATES = {"birth": "0.3*(1 + sin(t))", "death": "0.06*t"}
MIXED = Model(
    initial=dict.fromkeys(ARRIVALS, 0) | {"waiting": 1, "gated": 0, "n": 3},
    parameters={"dip": 0, "drift": 0, "pole": 0},
    definitions=VITAL_RATES,
    flows=[
        *({"to": name, "rate": rate} for name, (rate, _) in ARRIVALS.items()),
        {"from": "waiting", "rate": "t^2/20"},
        {"to": "gated", "rate": "0.2*(t > 20*gated + 4)"},
        {"to": "n", "rate": "birth*n"},
        {"from": "n", "rate": "death*n"},
        {"from": "n", "to": "n", "rate": "1e-3 - dip*exp(-(1e3*(t - 3))^2) - drift*t + pole/t"},
    ],
)
TIMES = np.linspace(0, 10, 11)


@pytest.fixture(scope="module")
def exact():
    return simulate_stochastic(MIXED, TIMES, runs=RUNS, seed=1)


def has_moments(counts, mean, variance, excess_kurtosis=0.0):
    """Whether the mean and the variance of a sample are within their standard errors."""
    limit = stats.norm.isf(LEVEL / 2) / np.sqrt(counts.size)
    is_mean_near = abs(counts.mean() - mean) < limit * np.sqrt(variance)
    return is_mean_near and abs(counts.var() / variance - 1) < limit * np.sqrt(2 + excess_kurtosis)


def has_chance(happened, chance):
    return stats.binomtest(int(happened.sum()), happened.size, chance).pvalue > LEVEL


def birth_and_death(end):
    """The mean, the variance and the chance of 0 of one founder's line (Kendall, 1948)."""

    def growth(t):
        return np.exp(0.3 * (t + 1 - np.cos(t)) - 0.03 * t**2)

    births = integrate.quad(lambda t: 0.3 * (1 + np.sin(t)) / growth(t), 0, end)[0]
    deaths = integrate.quad(lambda t: 0.06 * t / growth(t), 0, end)[0]
    return growth(end), growth(end) ** 2 * (births + deaths), deaths / (1 + deaths)


@pytest.mark.parametrize("name", ARRIVALS)
def test_arrivals_are_poisson(exact, name):
    counts, mean = exact[name].values[:, -1], ARRIVALS[name][1]
    assert has_moments(counts, mean, mean, 1 / mean)
    assert has_chance(counts <= mean, stats.poisson(mean).cdf(mean))


def test_nothing_happens_while_a_rate_is_zero(exact):
    assert not exact["late"].sel(t=6).any()
    assert not exact["pulse"].sel(t=7).any()
    assert (exact["pulse"].sel(t=8) == exact["pulse"].sel(t=10)).all()


def test_the_law_of_the_first_event(exact):
    for t in (1, 2, 3, 4, 6):
        assert has_chance(exact["waiting"].sel(t=t).values, np.exp(-(t**3) / 60))


def test_a_switch_on_time_and_a_state(exact):
    assert exact["gated"].max() == 1
    assert has_chance(exact["gated"].values[:, -1], 1 - np.exp(-0.2 * 6))


def test_births_and_deaths_at_varying_rates(exact):
    mean, variance, extinct = birth_and_death(10)
    counts = exact["n"].values[:, -1]
    assert has_moments(counts, 3 * mean, 3 * variance, stats.kurtosis(counts))
    assert has_chance(counts == 0, extinct**3)


def test_leaps_follow_the_rates():
    """Arrivals are nil until a pulse, and then rise. A million founders would allow long leaps."""
    arrivals = "1e10*exp(-((t - 0.7)/1e-7)^2) + 3000*max(t - 2, 0)^2 - dip*(1 < t < 1.0001)"
    model = Model(
        initial={"x": 0, "n": 10**6},
        parameters={"dip": 0},
        definitions=VITAL_RATES,
        flows=[
            {"to": "x", "rate": arrivals},
            {"to": "n", "rate": "birth*n"},
            {"from": "n", "rate": "death*n"},
        ],
    )
    # One event at a time would take millions of steps.
    ends = simulate_stochastic(model, [3], runs=1024, method="tau", max_steps=10_000).isel(t=0)
    arrived = 1000 * (np.sqrt(np.pi) + 1)
    assert has_moments(ends["x"].values, arrived, arrived)
    mean, variance, _ = birth_and_death(3)
    assert has_moments(ends["n"].values, 1e6 * mean, 1e6 * variance)
    with pytest.raises(SolveError, match=r"t = 1, flow 1 .* negative"):
        simulate_stochastic(model.with_values({"dip": 100}), [3], method="tau")


@pytest.mark.parametrize(
    ("values", "begin", "end"),
    [({"dip": 10}, 2.99, 3.01), ({"drift": 2e-4}, 5, 6), ({"pole": 1}, 0, 1e-9)],
)
def test_a_rate_that_turns_negative_or_has_no_integral_is_an_error(values, begin, end):
    with pytest.raises(SolveError, match=r"flow 11 .* negative or not finite") as error:
        simulate_stochastic(MIXED.with_values(values), TIMES, runs=10)
    assert begin <= error.value.time <= end


def test_cells_with_their_own_seasons_in_other_units():
    strata = Strata({"place": ["a", "b"], "phase": [0, 2]}, ["place"], ["x"])
    season = "(1 + cos(t/unit + phase))/unit"
    model = Model(
        initial={"x": 0, "seen": 0},
        parameters={"unit": 1e-9},
        flows=[{"to": "x", "rate": season}, {"to": "seen", "rate": f"sum({season})"}],
        strata=strata,
    )
    ends = simulate_stochastic(model, [3e-9], runs=RUNS).isel(t=0)
    means = 3 + np.sin([3, 5]) - np.sin([0, 2])
    for counts, mean in zip([*ends["x"].T, ends["seen"]], [*means, means.sum()], strict=True):
        assert has_moments(counts.values, mean, mean, 1 / mean)


@pytest.mark.parametrize(
    ("rate", "times"),
    [
        ("x*(t > 2)", [0, 2, 4]),
        ("1 + (mod(t, 3) < 1)", [0, 1, 3, 4]),
        ("x*t", None),
        ("t > x", None),
        ("exp(-((t - 1.2345)/1e-9)^2) + 1e-30*t > 0.5", [0, 1.2345 - 8e-10, 1.2345 + 8e-10, 4]),
    ],
)
def test_rates_are_steady_only_where_that_is_shown(rate, times):
    """The two flows cancel in the derivative of x."""
    flows = [{"to": "x", "rate": rate}, {"from": "x", "rate": rate}]
    stops, rates_vary = stops_for(Model(initial={"x": 1}, flows=flows), np.array([4.0]))
    assert rates_vary == (times is None)
    np.testing.assert_allclose(stops.times, times or [4])


def test_the_seasonal_case_by_the_command(command):
    options = ["--stochastic", "--method", "tau", "--points", "2", "--json"]
    status, out, _ = command("multiscale", "simulate", CASES / "rate_seasonal.toml", *options)
    found = json.loads(out)["states"]["X"]
    assert status == 0
    assert found["mean"][1] == pytest.approx(50, abs=3.3 * np.sqrt(50 / 1000))
    quartiles = [found["quartile_1"][1], found["quartile_3"][1]]
    np.testing.assert_allclose(quartiles, stats.poisson(50).ppf([0.25, 0.75]), atol=1)
