"""Events against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import multiscale
from multiscale import InputError, Model, SolveError, Strata, simulate, sweep

DRIVERS = ["direct", "kernel", "xla", "diffrax"]
G = 9.81


def dosed(times, doses, k=0.1, dose=100.0):
    return sum(dose * np.exp(-k * (times - s)) * (times >= s - 1e-11) for s in doses)


def one_compartment(**event):
    parameters = {"k": 0.1, "dose": 100, "period": 12, "first": 3}
    return Model({"A": "-k*A"}, {"A": 0}, parameters, events=[event | {"set": {"A": "A + dose"}}])


def ball(floor=0, when="h < floor", **more):
    event = {"when": when, "set": {"v": "-e*v", **more}}
    parameters = {"g": G, "e": 0.8, "floor": floor}
    return Model({"h": "v", "v": "-g"}, {"h": floor + 1, "v": 0}, parameters, events=[event])


def height(times, e=0.8):
    bounce, speed, heights = np.sqrt(2 / G), np.sqrt(2 * G), 1 - G * times**2 / 2
    for _ in range(200):
        speed *= e
        flight = times - bounce
        heights = np.where(flight >= 0, speed * flight - G * flight**2 / 2, heights)
        bounce += 2 * speed / G
    return heights


def neuron(unit=1.0):
    event = {"when": "V >= top", "set": {"V": 0, "spikes": "spikes + 1"}}
    parameters = {"I": 2 * unit, "top": unit}
    return Model({"V": "(I - V)/10"}, {"V": 0, "spikes": 0}, parameters, events=[event])


def spiking(times, current):
    period = 10 * np.log(current / (current - 1))
    return current * (1 - np.exp(-(times % period) / 10)), times // period


def final(events, initial, equations=None, time=10, **settings):
    model = Model(equations, initial, events=events, **settings)
    return {name: v.item() for name, v in simulate(model, [time]).items()}


@pytest.mark.parametrize("driver", DRIVERS)
def test_repeated_doses_show_the_state_after_each(driver):
    times = np.linspace(0, 48, 97)
    paths = simulate(one_compartment(every="period"), times, driver=driver)
    np.testing.assert_allclose(paths["A"], dosed(times, range(0, 49, 12)), rtol=2e-6)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_ball_bounces_until_its_bounces_pile_up(driver):
    times = np.linspace(0, 4, 101)
    np.testing.assert_allclose(
        simulate(ball(), times, driver=driver)["h"], height(times), atol=1e-9
    )
    with pytest.raises(SolveError, match="pile up") as stop:
        simulate(ball(), np.linspace(0, 5, 101), driver=driver)
    assert stop.value.time == pytest.approx(9 * np.sqrt(2 / G), rel=1e-5)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_neuron_fires_and_is_reset(driver):
    times = np.linspace(0, 200, 101)
    paths, (voltage, spikes) = simulate(neuron(), times, driver=driver), spiking(times, 2)
    np.testing.assert_allclose(paths["V"], voltage, atol=2e-5)
    assert paths["spikes"].values.tolist() == spikes.tolist()


def test_one_of_diffraxs_own_solvers_takes_events():
    times = np.linspace(0, 50, 11)
    paths = simulate(neuron(), times, solver="Tsit5")
    np.testing.assert_allclose(paths["V"], spiking(times, 2)[0], atol=2e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_change_no_relative_error(unit):
    times = np.linspace(0, 48, 49)
    found = simulate(one_compartment(every=12).with_values({"dose": unit}), times)["A"]
    np.testing.assert_allclose(found, dosed(times, range(0, 49, 12), dose=unit), rtol=2e-6)
    found = simulate(neuron(unit), times)["V"] / unit
    np.testing.assert_allclose(found, spiking(times, 2)[0], atol=2e-5)


@pytest.mark.parametrize("e", [0.02, 0.5, 0.95])
@pytest.mark.parametrize(
    "model",
    [ball(), ball(1000), ball(1, "h <= floor", h="floor"), ball(when="(h <= 0)*(v < 0)")],
    ids=["plain", "high floor", "put on the floor", "while falling"],
)
def test_no_ball_falls_through_the_floor(model, e):
    rest = np.sqrt(2 / G) * (1 + e) / (1 - e)
    with pytest.raises(SolveError, match="pile up") as stop:
        simulate(model.with_values({"e": e}), [2 * rest], max_steps=20_000)
    assert stop.value.time == pytest.approx(rest, rel=1e-2)


@pytest.mark.parametrize(
    ("event", "doses"),
    [
        ({"at": [4.5, 1, "first"]}, [1, 3, 4.5]),
        ({"at": ["first", 3]}, [3, 3]),
        ({"at": "first", "every": 7, "until": 17}, [3, 10, 17]),
        ({"at": [8, 20], "every": 24}, [8, 20, 32, 44]),
        ({"at": -5, "every": 12}, [7, 19, 31, 43]),
        ({"at": "first - 4"}, []),
        ({"every": 0.1, "until": 0.7}, np.arange(8) / 10),
        ({"at": np.array([0, 48, 60])}, [0, 48]),
        ({"when": "t >= first"}, [3]),
        ({"when": "t == first"}, [3]),
        ({"when": "mod(t, 20) == 15"}, [15, 35]),
        ({"when": "mod(t, 0.3) == 0"}, 0.3 * np.arange(1, 161)),
        ({"when": "mod(t, 0.5) == 0", "delay": 0.2}, 0.5 * np.arange(1, 96) + 0.2),
        ({"when": "mod(t, 24) > 1"}, [1 + 1e-9, 25 + 1e-9]),
        ({"when": "mod(t, 24) < 1"}, [24, 48]),
        ({"when": "t > 0"}, [1e-9]),
        ({"when": "t > first"}, [3 + 1e-9]),
        ({"when": "t >= 0"}, []),
        ({"when": "t >= 0", "at_start": True}, [0]),
        ({"when": "mod(t, 10) >= 9.95"}, [9.95, 19.95, 29.95, 39.95]),
        ({"when": "abs(t - 20.05) < 1e-7"}, [20.05]),
        ({"when": "t >= 0.1", "delay": 0.2}, [0.3]),
        ({"when": "(t >= 1)*(t < 2)", "delay": 5}, [6]),
        ({"when": "(t >= 1)*(t < 2)", "delay": 5, "persistent": False}, []),
    ],
)
def test_when_an_event_fires(event, doses):
    times = np.arange(481) / 10
    found = simulate(one_compartment(**event), times)["A"]
    np.testing.assert_allclose(found, dosed(times, doses) + 0 * times, rtol=2e-6)


@pytest.mark.parametrize(
    "test", ["mod(x, 12) == 0", "mod(x, 12) < 1e-7", "mod(-x, 12) > 11.9999999"]
)
def test_a_test_just_past_the_jump_of_a_state_is_not_missed(test):
    assert final([{"when": test, "set": {"n": "n + 1"}}], {"x": 1, "n": 0}, {"x": 1}, 50)["n"] == 4


def test_a_series_that_an_event_starts_does_not_begin_twice():
    events = [{"at": 1, "set": {"s": "t"}}, {"when": "mod(t - s, 12) == 0", "set": {"n": "n + 1"}}]
    assert final(events, {"s": 0, "n": 0}, time=50)["n"] == 5


def test_events_at_one_time_fire_in_order_and_each_sees_the_last():
    double, add = ({"at": 1, "set": {"x": value}} for value in ("2*x", "x + 1"))
    assert final([double, add], {"x": 3})["x"] == 7
    assert final([add, double], {"x": 3})["x"] == 8
    assert final([double, add | {"priority": -5}], {"x": 3})["x"] == 8
    swap = {"at": 1, "set": {"x": "y", "y": "x"}}
    assert final([swap], {"x": 1, "y": 2}) == {"x": 2, "y": 1}


def test_an_event_fires_others_at_once_and_a_circle_is_an_error():
    first = {"at": 2, "set": {"x": 1}}
    second = {"when": "x == 1", "set": {"x": 0, "fired": "t"}}
    assert final([second, first], {"x": 0, "fired": 0}, time=2) == {"x": 0, "fired": 2}
    with pytest.raises(SolveError, match=r"t = 2: events pile up"):
        final([first, second, {"when": "x == 0", "set": {"x": 1}}], {"x": 0, "fired": 0})


def test_equal_priorities_take_fair_turns():
    events = [{"every": 0.01, "priority": 1, "set": {"last": n}} for n in (0, 1)]
    model = Model(initial={"last": 0}, events=events)
    share = float(simulate(model, np.arange(1000) / 100)["last"].mean())
    assert abs(share - 0.5) < 4 * 0.5 / np.sqrt(1000)


def test_many_delayed_firings_wait_at_once_each_with_its_values():
    event = {"when": "sin(2*pi*t) > 0.5", "delay": 20.5, "set": {"s": "s + at_trigger(x) - x/2"}}
    triggers = np.arange(10) + 1 / 12
    found = final([event], {"x": 0, "s": 0}, {"x": 1}, time=30)
    assert found["s"] == pytest.approx(np.sum(triggers - (triggers + 20.5) / 2), rel=1e-9)


def test_a_state_that_only_events_change_keeps_every_digit():
    events = [{"at": 2.5, "set": {"k": 0.3}}]
    definitions = {"is_low": "k == 0.3"}
    model = Model({"x": "-k*x"}, {"x": 1e9, "k": 0.7}, definitions=definitions, events=events)
    times = np.linspace(0, 7, 301)
    paths = simulate(model.replace(outputs=["x", "is_low"]), times)
    assert paths["is_low"].values.tolist() == (times >= 2.5).tolist()
    exact = 1e9 * np.exp(-0.7 * np.minimum(times, 2.5) - 0.3 * np.maximum(times - 2.5, 0))
    np.testing.assert_allclose(paths["x"], exact, rtol=3e-6)


def test_an_event_may_make_a_state_negative_or_end_it(recwarn):
    found = final([{"at": 1, "set": {"x": "x - 5"}}], {"x": 1}, {"x": "-x"}, time=2)
    assert found["x"] == pytest.approx((np.exp(-1) - 5) / np.e, rel=1e-5)
    assert final([{"at": 1, "set": {"x": 0}}], {"x": 1}, {"x": "9*x"}, time=100) == {"x": 0}
    assert not recwarn.list


def test_an_epidemic_that_an_event_seeds_or_thins_grows_from_there():
    events = [{"at": 5, "set": {"x": 1e-30}}, {"at": 20, "set": {"x": "1e-20*x"}}]
    found = final(events, {"x": 0, "y": 1}, {"x": "x", "y": "-y"}, time=100)
    assert found["x"] == pytest.approx(1e-50 * np.exp(95), rel=1e-4)


@pytest.mark.parametrize("driver", ["direct", "xla", "diffrax"])
def test_algebraic_states_jump_with_the_others(driver):
    events = [{"at": [1, 2.5], "set": {"x": "x + 1"}}, {"when": "z > 1.33", "set": {"n": "n + 1"}}]
    initial, constraints = {"x": 1, "z": 1, "n": 0}, {"z": "z^3 - x^3"}
    model = Model({"x": "-z"}, initial, constraints=constraints, events=events)
    times = np.linspace(0, 4, 9)
    paths = simulate(model, times, driver=driver)
    np.testing.assert_allclose(paths["z"], dosed(times, [0, 1, 2.5], 1, 1), rtol=2e-6)
    assert paths["n"].values.tolist() == (times >= 1).tolist()


@pytest.mark.parametrize("driver", ["direct", "kernel", "xla"])
def test_each_cell_has_its_own_dose(driver):
    first = np.array([0, 2.5, 7, 60])
    strata = Strata({"person": list("abcd"), "first": first}, ["person"], ["A"])
    events = [
        {"at": "first", "every": 12, "set": {"A": "A + 100"}},
        {"at": 30, "set": {"total": "sum(A)"}},
    ]
    model = Model({"A": "-A/10"}, {"A": 0, "total": 0}, strata=strata, events=events)
    times = np.arange(97) / 2
    exact = np.transpose([dosed(times, np.arange(s, 99, 12)) for s in first])
    paths = simulate(model, times, driver=driver)
    np.testing.assert_allclose(paths["A"], exact, rtol=2e-6)
    assert paths["total"][-1] == pytest.approx(exact[60].sum(), rel=2e-6)


def test_each_cell_fires_on_its_own_and_a_pulse_moves_a_class_on():
    currents = np.array([1.5, 2, 3])
    strata = Strata({"age": ["0", "1", "2"], "I": currents}, ["age"], ["V", "x"])
    events = [{"when": "V > 1", "set": {"V": 0}}, {"at": 9, "set": {"x": "previous(x, age)"}}]
    model = Model({"V": "(I - V)/10"}, {"V": 0, "x": "I"}, strata=strata, events=events)
    times = np.linspace(0, 50, 11)
    paths = simulate(model, times)
    np.testing.assert_allclose(paths["V"], spiking(times[:, None], currents)[0], atol=2e-5)
    assert paths["x"][-1].values.tolist() == [0, 1.5, 2]


def test_a_long_chain_with_a_sparse_matrix_takes_a_dose():
    rng, count = np.random.default_rng(0), 400
    matrix = -np.eye(count)
    for row in matrix:
        row[rng.choice(count, 2)] += 0.3
    equations = {
        f"x{i}": " + ".join(f"{float(row[j])!r}*x{j}" for j in np.flatnonzero(row))
        for i, row in enumerate(matrix)
    }
    events = [{"at": 1, "set": {"x0": "x0 + 5"}}]
    found = final(events, dict.fromkeys(equations, 1), equations, time=2)
    state = np.ones(count)
    for dose in (0, 5):
        state[0] += dose
        state = solve_ivp(lambda t, y: matrix @ y, (0, 1), state, rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(list(found.values()), state, rtol=1e-5)


@pytest.mark.parametrize("driver", ["kernel", "xla", "direct"])
def test_times_and_amounts_are_swept(driver):
    design = multiscale.grid({"first": [0, 3, 50], "period": [5, 12, -1], "dose": [1e-9, 100]})
    times = np.arange(49.0)
    result = sweep(one_compartment(at="first", every="period"), design, times, driver=driver)
    for run, (first, period, dose) in enumerate(zip(*design.values(), strict=True)):
        assert result["status"][run] == ("ok" if period > 0 else "bad event")
        if period > 0:
            exact = dosed(times, np.arange(first, 99, period), dose=dose)
            np.testing.assert_allclose(result["A"][run], exact, rtol=2e-6)


def test_a_run_whose_events_pile_up_spoils_no_other():
    times = np.linspace(0, 3, 31)
    result = sweep(ball(), {"e": [0.5, 0.9]}, times)
    assert result["status"].values.tolist() == ["events pile up", "ok"]
    exact = np.where(times < 3 * np.sqrt(2 / G), height(times, 0.5), np.nan)
    np.testing.assert_allclose(result["h"], [exact, height(times, 0.9)], atol=1e-9)


def test_times_amounts_and_thresholds_are_fitted():
    times = np.arange(1, 40) + 0.37
    data = {"t": times, "A": dosed(times, np.arange(3.2, 40, 12), k=0.13, dose=80)}
    found = multiscale.fit(one_compartment(at=3.2, every=12), data, "dose,k", starts=1)
    assert found.parameters["dose"].estimate == pytest.approx(80, rel=1e-6)
    found = multiscale.fit(
        one_compartment(at="first", every=12).with_values({"dose": 80}), data, "first,k", starts=1
    )
    assert found.parameters["first"].estimate == pytest.approx(3.2, rel=1e-6)

    times = np.linspace(0.1, 1.5, 15)
    found = multiscale.fit(ball(), {"t": times, "h": height(times, 0.77)}, "e", starts=1)
    assert found.parameters["e"].estimate == pytest.approx(0.77, rel=1e-6)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"at": 1, "set": {"A": "log(A - 1)"}}, r"t = 1: .*number 1, set A has no finite value"),
        ({"every": "k - 1", "set": {"A": 1}}, r"every is -0.9"),
        ({"when": "t > 1", "delay": "-k", "set": {"A": 1}, "name": "x"}, r"\(x\), delay is -0.1"),
        ({"when": "sqrt(1 - t) > 2", "set": {"A": 1}}, r"when has no finite value"),
    ],
)
def test_an_event_that_has_no_value_stops_the_solve(event, message):
    with pytest.raises(SolveError, match=message):
        simulate(Model({"A": "-k*A"}, {"A": 0}, {"k": 0.1}, events=[event]), [5])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": {"A": 1}}, "nothing says when"),
        ({"at": 1}, "changes nothing"),
        ({"at": 1, "when": "A > 1", "set": {"A": 1}}, "both times and a condition"),
        ({"evry": 1, "set": {"A": 1}}, "Did you mean 'every'"),
        ({"at": 1, "set": {"k": 1}}, r"Move 'k' from \[parameters\] to \[initial\]"),
        ({"at": 1, "set": {"a": 1}}, "Did you mean 'A'"),
        ({"at": 1, "set": {"A": "A + dos"}}, "unknown name 'dos'"),
        ({"at": 1, "set": "A = 1"}, "expected states and values"),
        ({"at": [], "set": {"A": 1}}, "empty"),
        ({"at": -1, "set": {"A": 1}}, "before the start"),
        ({"at": "A", "set": {"A": 1}}, "known before the run"),
        ({"every": 0, "set": {"A": 1}}, "must be positive"),
        ({"at": 1, "until": 2, "set": {"A": 1}}, "there is none"),
        ({"at": 1, "delay": 2, "set": {"A": 1}}, "goes with `when`"),
        ({"when": "A - 1", "set": {"A": 1}}, "is no test"),
        ({"when": "A > 1", "persistent": "no", "set": {"A": 1}}, "true or false"),
        ({"when": "at_trigger(A) > 1", "set": {"A": 1}}, "belongs in what an event sets"),
    ],
)
def test_a_wrong_event_is_refused(event, message):
    with pytest.raises(InputError, match=message):
        Model({"A": "-k*A"}, {"A": 0}, {"k": 1}, events=[event])


def test_a_cell_cannot_set_what_all_share():
    strata = Strata({"age": ["0", "1"]}, ["age"], ["V"])
    for event in ({"when": "V > 1", "set": {"n": "n + 1"}}, {"at": 1, "set": {"n": "V"}}):
        with pytest.raises(InputError, match="one number for the whole model"):
            Model({"V": 1}, {"V": 0, "n": 0}, strata=strata, events=[event])


@pytest.mark.parametrize("analysis", [multiscale.equilibria, lambda m: multiscale.r0(m, "A")])
def test_no_analysis_leaves_the_events_out_in_silence(analysis):
    with pytest.raises(InputError, match="has events"):
        analysis(one_compartment(every=12))
