"""That the check can say no, and does not say yes wrongly."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq

from multiscale import InputError, Model, SolveError, Strata, load, verify
from multiscale.analysis.comparison import Comparison

ENZYME, BINDING, BISTABLE = map(load, ["michaelis_menten", "fast_binding", "bistable_layer"])


def model(equations, initial, time=2):
    return Model(equations, initial, {"eps": 0.01}, small="eps", time=time)


def by_hand(full, equations, initial, **definitions):
    return Model(equations, initial, full.parameters, definitions=definitions)


def binding(start):
    """On the manifold C = S/(1 + S), and S + C falls at the rate C."""
    return by_hand(BINDING, {"S": "-C/(1 + 1/(1 + S)^2)"}, {"S": start}, C="S/(1 + S)")


def enzyme(rate, start="1"):
    return by_hand(ENZYME, {"s": rate}, {"s": start})


LEADING = "-lambda*s/(s + K)"
CORRECTED = f"{LEADING} + eps*(s + K - lambda)*K*lambda*s/(s + K)^4"


@pytest.mark.parametrize(
    ("full", "order", "candidate", "verdict"),
    [
        pytest.param(ENZYME, 0, enzyme(LEADING), "holds", id="right"),
        pytest.param(ENZYME, 0, enzyme(LEADING[1:]), "fails", id="flipped sign"),
        pytest.param(ENZYME, 0, enzyme(f"{LEADING}*1.0001"), "fails", id="slightly wrong"),
        pytest.param(ENZYME, 1, enzyme(CORRECTED, "1 - 3*eps/8"), "holds", id="corrected"),
        pytest.param(ENZYME, 1, enzyme(LEADING, "1 - 3*eps/8"), "fails", id="dropped term"),
        pytest.param(ENZYME, 1, enzyme(CORRECTED), "fails", id="uncorrected start"),
        pytest.param(BINDING, 0, binding("sqrt(2)"), "holds", id="projected start"),
        pytest.param(BINDING, 0, binding(2), "fails", id="unprojected start"),
        pytest.param(
            BISTABLE, 0, by_hand(BISTABLE, {"x": "z - x"}, {"x": 0}, z=-1), "fails", id="branch"
        ),
    ],
)
def test_a_reduction_by_hand(full, order, candidate, verdict):
    assert verify(full, order, against=candidate).verdict == verdict


def test_a_reduction_with_no_name_in_common_is_refused():
    with pytest.raises(InputError, match="nothing to compare"):
        verify(ENZYME, against=Model({"q": "-q"}, {"q": 1}))


def test_random_linear_systems_hold_exactly_when_the_layer_is_stable():
    names = [f"a{i}{j}" for i in range(3) for j in range(3)]
    rows = [" + ".join(f"a{i}{j}*{w}" for j, w in enumerate("xyz")) for i in range(3)]
    equations = {"x": f"({rows[0]})/10", "y": f"({rows[1]})/eps", "z": f"({rows[2]})/eps"}
    parameters = dict.fromkeys([*names, "eps"], 0.01)
    general = Model(equations, {"x": 1, "y": 2, "z": -1}, parameters, small="eps", time=1)
    draw, seen = np.random.default_rng(1), []
    for _ in range(8):
        matrix = draw.normal(size=(3, 3)) - 0.5 * np.eye(3)
        stable = np.linalg.eigvals(matrix[1:, 1:]).real.max() < 0
        result = verify(general.with_values(dict(zip(names, matrix.ravel(), strict=True))))
        assert result.verdict == ("holds" if stable else "fails")
        seen.append(stable)
    assert 2 <= sum(seen) <= 6


@pytest.mark.parametrize(
    ("equations", "time", "kind"),
    [
        ({"y": "((x - 1)*y - z)/eps", "z": "(y + (x - 1)*z)/eps"}, 1, "complex pair crossing"),
        ({"y": "-y/eps", "z": "(1e-8 - (x - 1.234)^2)*z/eps"}, 1.2339, None),
        ({"y": "-y/eps", "z": "(1 - x - z^2)/eps"}, 1, "fold"),
        ({"y": "-y/eps", "z": "((1 - x)*z - z^3)/eps"}, 1, "exchange of stability"),
    ],
)
def test_the_time_and_kind_of_a_loss_of_attraction(equations, time, kind):
    result = verify(model({"x": 1} | equations, {"x": 0, "y": 1, "z": 1}))
    assert result.verdict == "fails"
    assert result.valid_until == pytest.approx(time, abs=2e-4)
    assert kind in (None, result.valid_until_kind)


@pytest.mark.parametrize(
    ("name", "verdict", "state", "clock"),
    [
        ("fast_binding", "holds", 1e-9, 1e4),
        ("michaelis_menten", "holds", 1e8, 1e-5),
        ("van_der_pol", "fails", 1e-7, 1e6),
        ("repelling", "fails", 1e-12, 1e-3),
    ],
)
def test_units_change_no_verdict(name, verdict, state, clock):
    """The second state and time are each multiplied by a factor."""
    full = load(name)
    scaled, state, clock = full.states[1], sp.Rational(str(state)), sp.Rational(str(clock))
    back = {sp.Symbol(scaled, real=True): sp.Symbol(scaled, real=True) / state}
    factor = {n: state if n == scaled else 1 for n in full.states}
    changed = full.replace(
        equations={n: factor[n] * e.xreplace(back) / clock for n, e in full.equations.items()},
        definitions={n: e.xreplace(back) for n, e in full.definitions.items()},
        initial={n: factor[n] * e for n, e in full.initial.items()},
        time=float(full.time * clock),
    )
    assert verify(changed).verdict == verdict


def test_the_largest_eps_within_a_tolerance():
    # From z = x = 1, the error in z is eps (exp(-t) - exp(-t/eps))/(1 - eps).
    def error(eps):
        peak = eps * np.log(eps) / (eps - 1)
        return eps * (np.exp(-peak) - np.exp(-peak / eps)) / (1 - eps)

    result = verify(model({"x": "-x", "z": "(x - z)/eps"}, {"x": 1, "z": 1}), tolerance=0.02)
    assert result.largest_eps == pytest.approx(brentq(lambda e: error(e) - 0.02, 1e-3, 0.5), 3e-3)
    assert result.error == pytest.approx(error(0.01), rel=1e-3)


def test_one_value_of_eps_decides_nothing():
    result = verify(ENZYME, eps=[0.01])
    assert result.verdict == "inconclusive"
    assert "Try" in result.reason


def test_one_failed_solve_does_not_lose_the_rest(monkeypatch):
    solutions = Comparison.solutions

    def failing(self, eps, *rest, **more):
        if eps == 1e-3:
            raise SolveError("It broke.")
        return solutions(self, eps, *rest, **more)

    monkeypatch.setattr(Comparison, "solutions", failing)
    result = verify(ENZYME, eps=[1e-2, 1e-3, 1e-4, 1e-5])
    assert [error is None for error in result.bounds["slow"].errors] == [False, True, False, False]
    assert (result.verdict, result.notes) == ("holds", ("At eps = 0.001: It broke.",))


def test_an_unstable_reduced_system_holds_on_the_horizon_only():
    result = verify(model({"x": "z", "z": "(x - z)/eps"}, {"x": 1, "z": 0}))
    assert (result.verdict, result.all_time) == ("holds", "inconclusive")
    assert result.hypotheses[4].holds is False
    reduced = result.solutions().sel(solution="reduced")
    np.testing.assert_allclose(reduced["z"], np.exp(reduced["t"]), rtol=1e-7)


@pytest.mark.parametrize(("coupling", "eps_star"), [(0.5, 0.5), (-0.5, 0.4)])
def test_eps_star_and_its_lyapunov_estimate_with_many_cells(coupling, eps_star):
    # Differences between cells have the trace 2 - 1/eps, and their mean 2 - coupling - 1/eps.
    strata = Strata({"g": range(400), "x0": np.linspace(0, 1, 400)}, ["g"], ["x", "z"])
    equations = {"x": "2*x + z - c*sum(x)/400", "z": "(-3*x - z)/eps"}
    parameters = {"eps": 0.01, "c": coupling}
    full = Model(equations, {"x": "x0", "z": 0}, parameters, strata=strata, small="eps", time=2)
    stability = verify(full).stability
    assert stability.eps_star == pytest.approx(eps_star, rel=1e-6)
    assert 0.01 < stability.eps_star_lyapunov <= stability.eps_star


@pytest.mark.parametrize(
    ("slow", "start", "stable"), [("-z", 0, True), ("-z^3", 0, False), ("-z^3", 1, False)]
)
def test_only_an_exponentially_stable_rest_holds_for_all_time(slow, start, stable):
    result = verify(model({"x": slow, "z": "(x - z)/eps"}, {"x": start, "z": 1}))
    assert (result.verdict, result.all_time == "holds") == ("holds", stable)


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "y - x", "y": "(z - y)/eps/1000", "z": "1000*(x/2 - z)/eps"},
        {"x": "1 - x*y/eps", "y": "-x*y/eps", "z": "x*y/eps - z"},
    ],
    ids=["stiff layer", "terms that vanish"],
)
def test_rounding_in_the_layer_is_not_taken_for_a_wrong_correction(equations):
    result = verify(model(equations, {"x": 2, "y": 1, "z": 0}, time=5), 2)
    assert result.verdict == "holds"
