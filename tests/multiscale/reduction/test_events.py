"""Reduction through events, against SciPy on equations written by hand."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import multiscale
from multiscale import Model, ReductionError, Strata, load, reduce, simulate, sweep, verify

TIMES = np.linspace(0, 20, 41)


def tmdd():
    return load("tmdd").with_values(time=20)


def with_doses(field, start, jump, period=7):
    """At TIMES, with a dose at 0 and then in each period."""
    rows, state = [], np.array(start, float)
    for begin in np.arange(0, TIMES[-1], period):
        times = TIMES[(begin <= TIMES) & (begin + period > TIMES)]
        span = begin, begin + period
        path = solve_ivp(
            field, span, jump(state), "Radau", dense_output=True, rtol=1e-10, atol=1e-12
        )
        rows.append(path.sol(times))
        state = path.y[:, -1]
    return np.hstack(rows)


def bound(drug, target):
    middle = (drug + target + 0.5) / 2
    return middle - np.sqrt(middle**2 - drug * target)


def quasi_equilibrium(dose=10, period=7):
    """The complex, by the model of Mager and Krzyzanski (2005) in the two totals."""

    def field(t, totals):
        c = bound(*totals)
        return [-0.2 * (totals[0] - c) - 0.6 * c, 1 - 0.25 * (totals[1] - c) - 0.6 * c]

    return bound(*with_doses(field, [0, 4], lambda totals: totals + np.array([dose, 0]), period))


def exact(eps):
    def field(t, y):
        drug, target, c = y
        v = (drug * target - 0.5 * c) / eps
        return [-v - 0.2 * drug, 1 - v - 0.25 * target, v - 0.6 * c]

    return with_doses(field, [0, 4, 0], lambda y: y + np.array([10, 0, 0]))


def test_a_dose_is_shared_out_by_the_binding_equilibrium(tmp_path):
    multiscale.save(reduce(tmdd()), tmp_path / "reduced.toml")
    found = simulate(load(tmp_path / "reduced.toml"), TIMES)["C"]
    np.testing.assert_allclose(found, quasi_equilibrium(), rtol=1e-5)


@pytest.mark.parametrize("order", [0, 1])
def test_the_composite_solution_has_the_order_of_the_reduction(order):
    errors = []
    for eps in (0.02, 0.002):
        paths = reduce(tmdd().with_values({"eps": eps}), order).composite(TIMES)
        errors.append(np.abs(paths.to_dataarray().values - exact(eps)).max())
    assert np.log10(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.05)


@pytest.mark.parametrize("order", [0, 1])
def test_the_bundled_drug_model_holds(order):
    result = verify(load("tmdd"), order)
    assert result.verdict == "holds"
    for bound_ in result.bounds.values():
        assert bound_.order == pytest.approx(order + 1, abs=0.05)
    assert result.own_eps.error < 0.005


def test_doses_and_their_times_are_swept_in_the_reduced_model():
    design = {"dose": [10, 0.01, 300], "period": [7, 4.2, 9.1]}
    result = sweep(tmdd(), design, TIMES, kind="reduced")
    expected = [quasi_equilibrium(*row) for row in zip(*design.values(), strict=True)]
    np.testing.assert_allclose(result["C"], expected, rtol=2e-5)
    between = TIMES % 7 > 0
    result = sweep(tmdd(), {"eps": [0.002]}, TIMES[between], kind="reduced", order=1)
    np.testing.assert_allclose(result["C"][0], exact(0.002)[2, between], atol=1e-5)


def test_a_dose_is_fitted_in_the_reduced_model():
    data = {"t": TIMES[1:12], "C": quasi_equilibrium(dose=6)[1:12]}
    found = multiscale.fit(tmdd(), data, "dose", reduced=True, starts=1)
    assert found.parameters["dose"].estimate == pytest.approx(6, rel=1e-5)


def standard(events, fast="(x - z)/eps", slow="-z", **more):
    equations, initial = {"x": slow, "z": fast}, {"x": 1, "z": 3}
    return Model(equations, initial, {"eps": 0.01}, small="eps", time=3, events=events, **more)


@pytest.mark.parametrize(("time", "after"), [(0, 1 + 8), (1, np.exp(-1) + (np.exp(-1) + 5))])
def test_events_at_one_instant_all_act_before_the_layer(time, after):
    events = [{"at": time, "set": {"z": "z + 5"}}, {"at": time, "set": {"x": "x + z"}}]
    assert simulate(reduce(standard(events)), [time])["z"].item() == pytest.approx(after, rel=1e-5)


@pytest.mark.parametrize("time", [0, 1])
def test_a_strict_test_of_that_time_acts_before_the_layer_too(time):
    events = [{"at": time, "set": {"z": "z + 5"}}, {"when": f"t > {time}", "set": {"x": "z"}}]
    after = (3 if time == 0 else np.exp(-1)) + 5
    assert simulate(reduce(standard(events)), [2])["x"] == pytest.approx(after * np.exp(time - 2))
    assert verify(standard(events)).verdict == "holds"


def test_a_start_that_was_given_to_the_reduced_model_is_kept():
    reduced = reduce(standard([{"at": 0, "set": {"x": "x + z"}}]))
    assert simulate(reduced.with_values({"x": 7}), [0])["x"].item() == pytest.approx(14)
    assert sweep(reduced, {"x": [7]}, [0])["x"].item() == pytest.approx(14)


def test_a_layer_after_an_event_sees_its_own_time():
    model = standard([{"at": 2, "set": {"z": 10}}], "(x + t - z)/eps", "z - x - t")
    # x gains the integral of each layer, and loses eps for each unit of time.
    found = simulate(reduce(model, 1), [3])["x"].item()
    assert found == pytest.approx(1 + 0.01 * (2 + (10 - 3) - 3), abs=1e-7)


def test_a_reset_at_a_slow_threshold_holds_at_order_0():
    model = standard([{"when": "x < 0.4", "set": {"x": 1}}])
    assert simulate(reduce(model), [3])["z"].item() == pytest.approx(2.5**3 / np.e**3, rel=1e-5)
    assert verify(model).verdict == "holds"
    with pytest.raises(ReductionError, match="Use order 0"):
        reduce(model, 1)


def test_a_manifold_with_no_formula_and_cells_and_nested_scales():
    dose = [{"at": 1, "set": {"x": "x + 1"}}]
    assert verify(standard(dose, "(x - z - z^5)/eps")).verdict == "holds"

    strata = Strata({"site": ["a", "b"], "first": [1, 2]}, ["site"], ["x", "z"])
    cells = standard([{"at": "first", "set": {"x": "x + 1"}}], strata=strata)
    expected = np.exp(-3) + np.exp([-2, -1])
    np.testing.assert_allclose(simulate(reduce(cells), [3])["z"][0], expected, rtol=1e-5)

    equations = {"x": "-w", "z": "(x - z)/eps", "w": "(z - w)/delta"}
    small = {"eps": 0.01, "delta": 1e-4}
    start = dict.fromkeys(equations, 1)
    nested = Model(equations, start, small, small=list(small), time=3, events=dose)
    assert simulate(reduce(nested), [3])["w"].item() == pytest.approx(expected[0], rel=1e-5)


def test_a_kick_into_another_basin_is_never_missed():
    kick = [{"at": 1, "set": {"z": "z - kick"}}]
    model = Model(
        {"x": "z", "z": "(z - z^3)/eps"},
        {"x": 0, "z": 2},
        {"eps": 0.01, "kick": 0.5},
        small="eps",
        time=3,
        events=kick,
    )
    result = sweep(model, {"kick": [0.5, 1.5]}, [3], kind="reduced")
    assert result["status"].values.tolist() == ["ok", "other branch"]
    assert result["x"][0].item() == pytest.approx(3)
    with pytest.raises(ReductionError, match="t = 1 starts a layer that ends on another branch"):
        reduce(model.with_values({"kick": 1.5}))


def test_a_loss_of_attraction_or_of_the_basin_after_an_event_fails():
    result = verify(standard([{"at": 1, "set": {"x": "x - 2"}}], "-x*(z - 1)/eps", "0.5"))
    assert result.verdict == "fails" and "at t = 1, at an event" in result.reason
    result = verify(standard([{"at": 1, "set": {"x": "x - 2", "z": 2}}], "-x*(z - 1)/eps", "0.5"))
    assert result.verdict == "fails" and "t = 1 starts a new layer" in result.reason
    result = verify(standard([{"at": 1, "set": {"x": 0.25}}], "-x*(z - 1)/eps", "-0.5"))
    assert result.verdict == "fails" and result.valid_until == pytest.approx(1.5)


def test_a_reduction_by_hand_that_forgets_the_layer_fails():
    reduced = reduce(tmdd())
    by_hand = Model(
        reduced.equations,
        {"L": 0, "R": 4},
        reduced.parameters,
        definitions=reduced.definitions,
        events=tmdd().events,
    )
    assert verify(tmdd(), against=by_hand).verdict == "fails"


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "z < 0.5", "set": {"x": 1}}, "reads z, which the layer moves"),
        ({"every": "10*eps", "set": {"x": 1}}, "crowd into a layer"),
        ({"at": 1, "set": {"z": "1/eps"}}, "no finite expansion"),
        ({"when": "x < 0.5", "delay": 1, "set": {"x": "at_trigger(z)"}}, "does not record"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(event, message):
    with pytest.raises(ReductionError, match=message):
        reduce(standard([event]))
