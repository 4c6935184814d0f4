import numpy as np
import pytest

from multiscale import InputError, Model, SolveError, Strata, load, simulate


@pytest.mark.parametrize("solver", [None, "Tsit5"])
def test_short_pulses_are_not_jumped_over(solver):
    assert simulate(load("pulses"), [1000], solver=solver)["x"].item() == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("where(mod(t, 7) < 0.001, 1000, 0)", 15),
        ("(sin(t) > 0.9999)", 16 * 2 * np.arccos(0.9999)),
        ("max(0, 1 - 1000*abs(t - 61.3))", 1e-3),
        ("floor(t/30)", 120),
    ],
)
def test_switches_of_every_kind_become_breakpoints(rate, area):
    result = simulate(Model({"x": rate}, {"x": 0}), [100], atol=1e-12)
    assert result["x"].item() == pytest.approx(area, rel=1e-6)


def test_each_cell_may_switch_at_its_own_time():
    strata = Strata({"g": ["a", "b"], "at": [20, 70.5]}, ["g"], ["x"])
    model = Model({"x": "where(at <= t < at + 0.001, at, 0)"}, {"x": 0}, strata=strata)
    np.testing.assert_allclose(simulate(model, [100])["x"], [[0.02, 0.0705]], rtol=1e-6)


def test_integration_starts_at_zero_whatever_the_times():
    model = Model({"x": "-x"}, {"x": 1})
    for times in ([3, 1, 1, 2], [0], 2):
        result = simulate(model, times, rtol=1e-10)
        np.testing.assert_allclose(result["x"], np.exp(-np.array(times)), rtol=1e-7)


@pytest.mark.parametrize(
    ("equation", "time", "reason"),
    [
        ("x^2", 1, "x grows without bound"),
        ("-1/x", 0.5, "singular"),
        ("sqrt(1 - t)", 1, "no finite value"),
    ],
)
def test_a_failed_solve_says_when_and_why(equation, time, reason):
    with pytest.raises(SolveError, match=reason) as caught:
        simulate(Model({"x": equation}, {"x": 1}, time=2))
    assert caught.value.time == pytest.approx(time, rel=1e-4)


def test_the_limit_on_steps_is_named():
    with pytest.raises(SolveError, match="limit on steps"):
        simulate(load("van_der_pol"), max_steps=5)


@pytest.mark.parametrize(
    "given",
    [{"times": [-1]}, {"times": []}, {"rtol": 0}, {"atol": np.nan}, {"solver": "RK45"}],
)
def test_wrong_arguments_are_refused(given):
    with pytest.raises(InputError, match=next(iter(given))):
        simulate(load("forced"), **given)
