"""Singular orbits against closed forms, quadrature, and SciPy on equations written out here."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import multiscale
from multiscale import InputError, Model, ReductionError, load, orbit
from multiscale.orbits import convergence, walk
from multiscale.orbits.closing import follow_orbit
from multiscale.orbits.field import Field
from multiscale.orbits.result import course_of

FORMS = Path(__file__).parents[2] / "cases" / "forms"
# van der Pol from z = 2: the integral of (1 - z^2)/z down to the fold at z = 1.
HALF_PERIOD = 3 / 2 - np.log(2)
CUBIC = "(x + z - z^3/3)/eps"
SIR = {"S": "1 - S - 2*S*I/eps", "I": "(2*S - 1)*I/eps - I"}


def model(equations, initial, time, **more):
    parameters = {"eps": 1e-3} | more.pop("parameters", {})
    return Model(equations, initial, parameters=parameters, small="eps", time=time, **more)


def close(value, tolerance=1e-7):
    return pytest.approx(value, rel=tolerance, abs=tolerance * 1e-3)


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-15)


def integral(function, low, high):
    return quad(function, low, high, epsabs=0, epsrel=1e-11, limit=200)[0]


def times_of(result):
    return [jump.time for jump in result.jumps]


def final_size(S, I):
    """Of the SIR layer, which keeps S + I - log(S)/2."""
    return root(lambda s: s - np.log(s) / 2 - (S + I - np.log(S) / 2), 1e-9, 0.5)


def outbreaks(count, S=0.9, I=0.1):
    """Rows of the time, S before and S after. Between them S = 1 - (1 - S0) exp(-t)."""
    rows, time, after = [], 0.0, final_size(S, I)
    for _ in range(count):
        delay = root(lambda t, s=after: t + 2 * (1 - s) * np.expm1(-t), 1e-6, 50)
        time, before = time + delay, 1 - (1 - after) * np.exp(-delay)
        after = final_size(before, 0)
        rows.append([time, before, after])
    return np.array(rows)


@pytest.fixture(scope="module")
def van_der_pol():
    return orbit(load("van_der_pol").with_values({"eps": 1e-4}))


def test_van_der_pol(van_der_pol):
    first, second = van_der_pol.jumps
    assert (first.kind, first.time) == ("fold", close(HALF_PERIOD))
    assert first.before == close({"x": -2 / 3, "z": 1})
    assert first.after == close({"x": -2 / 3, "z": -2})
    assert second.after == close({"x": 2 / 3, "z": 2})
    assert van_der_pol.period == close(2 * HALF_PERIOD)
    assert (van_der_pol.verdict, van_der_pol.stop) == ("holds", None)
    assert van_der_pol.order == pytest.approx(2 / 3, abs=0.01)


def test_the_path_is_a_dataset_like_any_other(van_der_pol, tmp_path):
    path = van_der_pol.path
    z = np.abs(path["z"].values)
    elapsed = np.log(z / 2) - (z**2 - 4) / 2
    assert elapsed == pytest.approx(path["t"].values % HALF_PERIOD, abs=1e-8)
    multiscale.save_result(path, tmp_path / "path.nc")
    assert multiscale.load_result(tmp_path / "path.nc")["x"].equals(path["x"])


def test_a_result_goes_to_another_process(van_der_pol):
    assert pickle.loads(pickle.dumps(van_der_pol)).jumps == van_der_pol.jumps


def test_the_lag_is_that_of_an_independent_solver(van_der_pol):
    def field(t, w):
        return [-w[1], (w[0] + w[1] - w[1] ** 3 / 3) / 1e-4]

    def halfway(t, w):
        return w[1] + 0.5

    solved = solve_ivp(field, (0, 2.6), [2 / 3, 2], "LSODA", rtol=1e-9, atol=1e-11, events=halfway)
    lag = solved.t_events[0][2] - 3 * HALF_PERIOD
    assert van_der_pol.own_eps.lag == pytest.approx(lag, rel=0.02)


def test_a_wrong_orbit_does_not_hold(van_der_pol):
    """The orbit of van der Pol, beside a model whose slow flow is 0.1 % quicker."""
    other = Field(model({"x": "-1.001*z", "z": CUBIC}, {"x": "2/3", "z": 2}, 2))
    found = convergence.compare(replace(course_of(van_der_pol), field=other), lambda eps: None)
    assert found.verdict == "fails"


@pytest.mark.parametrize(
    ("equations", "initial", "unit"),
    [
        (
            {"x": "-1e10*z", "z": "1e-14*(x/1e6 + 1e9*z - (1e9*z)^3/3)/eps"},
            {"x": "2e6/3", "z": 2e-9},
            1e5,
        ),
        ({"x": "300 - z", "z": "(x + z - 300 - (z - 300)^3/3)/eps"}, {"x": "2/3", "z": 302}, 1),
        (
            {"u": "-z + 2*z*(u - z^2 + z - z^3/3)/eps", "z": "(u - z^2 + z - z^3/3)/eps"},
            {"u": "2/3 + 4", "z": 2},
            1,
        ),
        (
            {"x": "-z", "z": "(x + w - z^3/3)/eps", "w": "3*(z - w)/eps"},
            {"x": "2/3", "z": 2, "w": 0},
            1,
        ),
    ],
    ids=["other units", "far from 0", "curved jumps", "two fast states"],
)
def test_van_der_pol_in_other_forms(equations, initial, unit):
    result = orbit(model(equations, initial, 1990 + 2 * unit, begin=1990))
    assert np.subtract(times_of(result), 1990) / unit == close([HALF_PERIOD, 2 * HALF_PERIOD])
    assert (result.verdict, result.period / unit) == ("holds", close(2 * HALF_PERIOD))


def test_a_start_on_the_fold_and_a_long_horizon():
    result = orbit(model({"x": "-z", "z": CUBIC}, {"x": "-2/3", "z": 1}, 100))
    assert times_of(result) == pytest.approx(HALF_PERIOD * np.arange(124), abs=1e-6)
    assert {jump.kind for jump in result.jumps} == {"fold"}


def test_fitzhugh_nagumo_in_fast_time():
    def pace(v):
        return (1 - v**2) / (0.08 * (v + 0.7 - 0.8 * (v - v**3 / 3 + 0.5)))

    result = orbit(load(FORMS / "fhn_fast_time.toml"))
    start = root(lambda v: v - v**3 / 3 + 0.5, 1, 3)
    assert result.start == close({"v": start, "w": 0})
    assert result.jumps[0].time == close(integral(pace, start, 1))
    assert result.period == close(integral(pace, 2, 1) + integral(pace, -2, -1))
    assert (result.verdict, result.order) == ("holds", pytest.approx(2 / 3, abs=0.05))


@pytest.mark.parametrize("q", [8e-4, 1e-5])
def test_the_oregonator(q):
    def z(x):
        return x * (1 - x) * (x + q) / (x - q)

    def slope(x):
        return z(x) * (1 / x - 1 / (1 - x) + 1 / (x + q) - 1 / (x - q))

    low, high = root(slope, 1.5 * q, 10 * q), root(slope, 0.1, 0.9)
    bottom = root(lambda x: z(x) - z(high), q * (1 + 1e-9), low)
    top = root(lambda x: z(x) - z(low), high, 1)
    arcs = [(top, high), (bottom, low)]
    period = sum(integral(lambda x: slope(x) / (x - z(x)), *ends) for ends in arcs)

    equations = {"x": "(x*(1 - x) - z*(x - q)/(x + q))/eps", "z": "x - z"}
    result = orbit(model(equations, {"x": 0.5, "z": 0.1}, 10, parameters={"q": q}))
    ends = [state["x"] for jump in result.jumps[:2] for state in (jump.before, jump.after)]
    assert ends == close([high, bottom, low, top], 1e-6)
    assert (result.verdict, result.period) == ("holds", close(period))


@pytest.mark.parametrize("inflow", ["0", "1e-12"])
def test_a_predator_and_its_prey(inflow):
    """The prey falls at a fold. It returns after a delay, or with any inflow at its threshold."""
    a, d = 0.25, 0.4
    fold, most = (1 - a) / 2, (1 + a) ** 2 / 4
    least = root(lambda y: np.log(y / most) - (y - most) / a, 1e-3, a) if inflow == "0" else a
    top = root(lambda x: (1 - x) * (a + x) - least, fold, 1)
    rise = integral(lambda x: (1 - a - 2 * x) / ((1 - x) * (x - d * (a + x))), top, fold)

    equations = {"x": f"x*(1 - x - y/(a + x))/eps + {inflow}", "y": "y*(x/(a + x) - d)"}
    result = orbit(model(equations, {"x": 0.9, "y": 0.1}, 7, parameters={"a": a, "d": d}))
    down, up = result.jumps[:2]
    assert (down.kind, up.kind) == ("fold", "delayed exit" if inflow == "0" else "transcritical")
    assert (down.before, down.after) == (close({"x": fold, "y": most}), close({"x": 0, "y": most}))
    assert up.after == close({"x": top, "y": least})
    assert (result.verdict, result.period) == ("holds", close(rise + np.log(most / least) / d))


@pytest.mark.parametrize(
    "sir",
    [
        lambda: load(FORMS / "sir_entry_exit.toml"),
        lambda: model(
            {"S": "1 - S - 2*S*(N - S)/eps", "N": "1 - N - (N - S)/eps"}, {"S": 0.9, "N": 1}, 3
        ),
        lambda: model(
            {"S": "1 - S - 2*S*(J - 5)/eps", "J": "((2*S - 1)/eps - 1)*(J - 5)"},
            {"S": 0.9, "J": 5.1},
            3,
        ),
    ],
    ids=["as printed", "on a diagonal", "at another level"],
)
def test_recurring_outbreaks(sir):
    result = orbit(sir())
    found = [[jump.time, jump.before["S"], jump.after["S"]] for jump in result.jumps]
    assert np.array(found) == close(outbreaks(5), 1e-8)
    assert found[0][:2] == pytest.approx([1.1114006, 0.7274123], abs=1e-7)
    assert {jump.kind for jump in result.jumps} == {"delayed exit"}
    assert (result.verdict, result.period) == ("holds", None)
    assert result.expected_rate == "eps log(1/eps)"


def test_small_outbreaks_keep_their_accuracy_until_they_are_too_many(monkeypatch):
    monkeypatch.setattr(walk, "MOST_JUMPS", 30)
    course = follow_orbit(Field(model(SIR, {"S": 0.9, "I": 0.1}, 100)), 100.0)
    assert [passage.time for passage in course.passages[1:]] == close(outbreaks(30)[:, 0], 1e-9)
    assert course.obstacle.value[0] == "too many jumps"


def test_a_seed_of_the_order_of_eps_breaks_out_at_once():
    result = orbit(model(SIR, {"S": 0.9, "I": "eps"}, 1))
    assert result.start["S"] == close(final_size(0.9, 0))
    assert times_of(result) == close(outbreaks(1, I=0)[:, 0])


def test_slow_travel_gives_two_towns_one_delay():
    """J grows first, at the rate -1 + 2t, from the depth that I has: that of the rate -1/2."""
    equations = {"I": "-I/(2*eps) + J", "J": "(2*t - 1 - J)*J/eps + I"}
    result = orbit(model(equations, {"I": 1, "J": 1}, 1.5))
    assert times_of(result) == close([root(lambda t: t**2 - t + 1 / 16, 0.5, 2)])
    assert result.verdict == "holds"


def test_a_delayed_exit_keeps_its_side():
    result = orbit(model({"x": "1", "z": "z*(x + z)/eps"}, {"x": -1, "z": -0.5}, 3))
    assert (result.verdict, result.jumps[0].after) == ("holds", close({"x": 1, "z": -1}))


def test_two_invariant_levels():
    result = orbit(model({"z": "z*(1 - z)*x/eps", "x": "0.4 - z"}, {"z": 0.5, "x": -0.3}, 3))
    assert times_of(result) == close([0.6 / 0.4, 0.6 / 0.4 + 0.6 / 0.6])
    assert (result.verdict, result.period) == ("holds", close(2.5))


def test_an_orbit_that_starts_on_the_branch_never_leaves_it():
    result = orbit(load("hiv7_outbreaks"))
    assert (result.verdict, result.jumps) == ("holds", ())
    assert result.path["S_cpn"][-1] == close(500 - 300 * np.exp(-0.08 * 40))
    assert "nothing feeds I_ps, I_hsh, I_cpn" in str(result)


def test_a_start_on_the_branch_is_read_in_decimals():
    equations = {"S": "1 - S - 2*S*(1 - S - R)/eps", "R": "(1 - S - R)/eps - R"}
    result = orbit(model(equations, {"S": "a", "R": "b"}, 1, parameters={"a": 0.9, "b": 0.1}))
    assert result.path["S"][-1] == close(1 - 0.1 / np.e)


@pytest.mark.parametrize(("inflow", "limit"), [("1e-3", 1e-3), ("1e-12", 0), ("eps", 0)])
def test_an_inflow_removes_the_delay(inflow, limit):
    """At rest, 1 - S = 2 S inflow/(1 - 2S)."""
    result = orbit(model(SIR | {"I": f"{SIR['I']} + {inflow}"}, {"S": 0.9, "I": 0.1}, 2))
    rest = root(lambda S: (1 - S) * (1 - 2 * S) - 2 * S * limit, 0, 0.6)
    assert (result.verdict, result.jumps) == ("holds", ())
    assert result.path["S"][-1] == pytest.approx(rest, abs=1e-6)


def test_a_tiny_inflow_to_an_empty_group_holds_it_at_its_threshold():
    equations = {"S": "1 - S - 2*S*I/eps", "E": "(2*S*I - 3*E)/eps + 1e-14", "I": "(3*E - I)/eps"}
    result = orbit(model(equations, {"S": 0.2, "E": 0, "I": 0}, 1))
    assert (result.verdict, result.jumps) == ("holds", ())
    assert result.path["S"][-1] == pytest.approx(0.5, abs=1e-6)


def test_a_tiny_inflow_to_an_empty_group_makes_it_jump_at_its_threshold():
    equations = {"x": "x*(1 - x - y/(0.25 + x))/eps + 1e-14", "y": "-y"}
    (jump,) = orbit(model(equations, {"x": 0, "y": 0.5}, 1)).jumps
    assert (jump.time, jump.after["x"]) == (close(np.log(2)), close(0.75))


def test_a_threshold_lets_go_when_the_push_ends():
    """S is held at 1/2 until its supply 1 - t/4 falls below that, at t = 2."""
    equations = {"S": "1 - t/4 - S - 2*S*I/eps", "I": "(2*S - 1)*I/eps + eps"}
    result = orbit(model(equations, {"S": 0.4, "I": 0}, 3), [1.5, 3])
    assert result.path["S"].values == close([0.5, 0.5 - np.exp(-1) / 4], 1e-6)


@pytest.mark.parametrize(("value", "later"), [("I/2", [1.1114006]), ("0", []), ("I + eps", None)])
def test_an_event_acts_on_a_state_that_is_0_in_the_limit(value, later):
    events = [{"at": 0.7, "set": {"I": value}}]
    result = orbit(model(SIR, {"S": 0.9, "I": 0.1}, 1.2, events=events))
    event, *others = result.jumps
    S = 1 - (1 - final_size(0.9, 0.1)) * np.exp(-0.7)
    assert (event.kind, event.after["S"]) == (
        "event",
        close(S if later is not None else final_size(S, 0)),
    )
    if later is not None:
        assert [jump.time for jump in others] == close(later)


def test_forcing():
    result = orbit(model({"z": "(sin(t) + z - z^3/3)/eps"}, {"z": 2}, 8))
    assert times_of(result) == close(np.arcsin(2 / 3) + np.pi * np.array([1, 2]))
    assert (result.verdict, result.period) == ("holds", None)


def test_two_oscillators_keep_their_own_times():
    equations = {"x": "-z", "z": CUBIC, "y": "-1.3*w", "w": "(y + w - w^3/3)/eps"}
    result = orbit(model(equations, {"x": "2/3", "z": 2, "y": "2/3", "w": 2}, 1))
    assert times_of(result) == close([HALF_PERIOD / 1.3, HALF_PERIOD])


@pytest.mark.parametrize(
    ("equations", "kind", "times"),
    [
        ({"x": "-z", "z": "(x - z + abs(z + 1) - abs(z - 1))/eps"}, "corner", np.log([2, 6])),
        ({"x": "-sign(z)", "z": "(x - z + sign(z))/eps"}, "switch", [1]),
        ({"x": "z", "z": "((t > 1) - z)/eps"}, "switch", [1]),
    ],
)
def test_corners_and_switches(equations, kind, times):
    result = orbit(model(equations, {"x": 0, "z": 2}, 2))
    assert times_of(result) == close(times)
    assert (result.verdict, result.jumps[0].kind) == ("holds", kind)


@pytest.mark.parametrize(("push", "jumps", "end"), [(0.5, [], -1), (2, [1], 3)])
def test_a_crossing_of_branches_follows_the_normal_form(push, jumps, end):
    """Krupa and Szmolyan: an exchange of stability for a push below 1, and a jump above it."""
    equations = {"y": "1", "x": f"(x^2 - y^2)*(1 - x/3)/eps + {push}"}
    result = orbit(model(equations, {"y": -1, "x": -1.2}, 2))
    assert times_of(result) == close(jumps, 1e-6)
    assert (result.verdict, float(result.path["x"][-1])) == ("holds", close(end))


@pytest.mark.parametrize(
    ("equations", "initial", "kind", "time"),
    [
        (
            {"x": "1", "u": "(x*(u - x) - v)/eps", "v": "(u - x + x*v)/eps"},
            {"x": -1, "u": 0, "v": 0},
            "complex pair crossing",
            1,
        ),
        ({"x": "1 - z", "z": CUBIC}, {"x": "2/3", "z": 2}, "folded singularity", 2.5),
        (
            {
                "x": "1",
                "z": "(x + z - z^3/3)/eps",
                "u": "(z*u - v - u^3 + 0.1)/eps",
                "v": "(u - z/10)/eps",
            },
            {"x": "-2/3", "z": -2, "u": 0, "v": 0},
            "layer ends on a cycle",
            4 / 3,
        ),
        ({"x": "-1", "z": "(x - z^2)/eps"}, {"x": 1, "z": 1}, "layer escapes", 1),
        ({"x": "1", "z": "x*sin(z)/eps"}, {"x": -1, "z": 2 * np.pi + 1}, "transcritical canard", 1),
        ({"x": "-z", "z": CUBIC}, {"x": 0, "z": 0}, "repelling branch", 0),
        (
            {"x": "1", "z": CUBIC, "u": "z*(u - x)/eps"},
            {"x": "-2/3", "z": -2, "u": 0},
            "repelling branch",
            4 / 3,
        ),
        ({"x": "-1", "z": "(x - sign(z))/eps"}, {"x": 0.5, "z": 1}, "layer slides on a switch", 0),
    ],
)
def test_it_stops_by_name_and_keeps_the_part_before(equations, initial, kind, time):
    result = orbit(model(equations, initial, 3))
    assert (result.verdict, result.stop.kind) == ("inconclusive", kind)
    assert result.stop.time == pytest.approx(time, abs=2e-4)
    assert time - 0.016 < result.path["t"][-1] <= time
    assert kind in result.reason


@pytest.mark.parametrize(
    ("refused", "error", "words"),
    [
        (lambda: Model({"x": "-x"}, {"x": 1}, time=1), InputError, "no small parameter"),
        (lambda: load("three_scales"), ReductionError, "more than two time scales"),
        (lambda: load(FORMS / "rd_line200.toml"), ReductionError, "up to 200"),
        (
            lambda: model(SIR, {"S": 1, "I": 1}, 1, events=[{"when": "S < 0.5", "set": {"I": 0}}]),
            ReductionError,
            "fixed times only",
        ),
    ],
)
def test_refusals(refused, error, words):
    with pytest.raises(error, match=words):
        orbit(refused())
