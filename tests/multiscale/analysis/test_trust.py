"""No loss of attraction hides between samples, "holds" needs a limit, and "fails" needs a cause."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfinv, lambertw

from experiments.known_truth import KINDS
from experiments.verdicts import OUTCOMES, outcome
from multiscale import Model, ReductionWarning, Strata, load, reduce, simulate, sweep, verify
from multiscale.reduction.reduce import findings_of

CASES = Path(__file__).parents[2] / "cases" / "verdicts"


def case(name):
    return load(CASES / f"{name}.toml")


def model(equations, initial, time=1, **more):
    return Model(equations, initial, {"eps": 0.01}, small="eps", time=time, **more)


def loss(full):
    with pytest.warns(ReductionWarning, match="stops attracting"):
        return reduce(full).valid_until


@pytest.mark.parametrize("name", ["hh_at_40", "long_oscillator", "mm", "output_plain", "seed_1e12"])
def test_the_cases_that_hold(name):
    result = verify(case(name))
    assert (result.verdict, result.valid_until) == ("holds", None)
    assert result.bounds["composite"].order == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("masked_dip", 0.6136),
        # The fold of z - z^3 is at 2/sqrt(27).
        ("gauss_kick_wide", 6.137 - 1e-3 * np.sqrt(np.log(np.sqrt(27)))),
    ],
)
def test_the_cases_that_stop_attracting(name, time):
    result = verify(case(name))
    assert result.verdict == "fails"
    assert result.valid_until == pytest.approx(time, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "eps", "culprit"),
    [
        ("mm", None, "s"),
        ("mm", [0.1, 0.03, 0.01], "s"),
        ("output_plain", None, "y"),
        ("long_oscillator", [0.1, 0.01], "[xyz]"),
    ],
)
def test_the_wrong_reductions(name, eps, culprit):
    result = verify(case(name), against=case(f"{name}_wrong"), eps=eps)
    assert result.verdict == "fails"
    assert re.search(f": {culprit} differs", result.reason)


def test_a_start_near_a_threshold_holds_with_a_caution():
    result = verify(case("basin_drift"))
    assert result.verdict == "holds"
    assert "below about 1e-06" in result.notes[0]
    assert "threshold" in result.notes[0]
    assert result.error == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("order", [0, 1])
def test_a_huge_constant_is_named(order):
    result = verify(case("hiv_target"), order)
    assert result.verdict == "inconclusive"
    assert "e^213" in result.reason


def test_the_smallest_seed():
    result = verify(case("seed_1e12").with_values({"z": 1e-300}))
    assert result.verdict == "holds"
    # z reaches 1/2 at the fast time ln(1e300), and x lags behind by as much.
    assert result.bounds["slow"].errors[-1] / result.eps[-1] == pytest.approx(690.78, rel=0.02)


def test_each_run_of_a_reduced_sweep_follows_its_own_seed():
    full = model({"S": "-2*S*I/eps - S", "I": "(2*S - 1)*I/eps"}, {"S": 1, "I": 1e-3})
    result = sweep(full, {"I": [1e-12, 1e-30]}, [0], kind="reduced", driver="direct")
    # The final size of an epidemic with R0 = 2.
    np.testing.assert_allclose(result["S"], -lambertw(-2 * np.exp(-2)).real / 2, rtol=1e-6)


def two_equilibria(ratio):
    flows = [("A", "B", f"{ratio}*A^2"), ("B", "A", f"{ratio}*B"), ("B", "C", "B"), ("C", "B", "C")]
    flows = [{"from": a, "to": b, "rate": f"{rate}/eps"} for a, b, rate in flows]
    return model(None, {"A": 3, "B": 0, "C": 0}, flows=[*flows, {"from": "C", "rate": "C"}])


def test_rounding_that_keeps_a_layer_from_rest_is_no_reason_to_fail():
    assert verify(two_equilibria(1e11)).verdict != "fails"


def test_fast_rates_far_apart():
    reduced = reduce(two_equilibria(1e8))
    assert (len(reduced.fast), reduced.valid_until) == (2, None)
    # A + 2 A^2 = 3 where the layer ends.
    np.testing.assert_allclose(simulate(reduced, [0]).to_dataarray(), 1, rtol=1e-4)


def test_a_jump_that_the_path_lies_on_is_the_cause():
    result = verify(model({"x": "z > 0", "z": "1 - z/eps"}, {"x": 0, "z": 1}))
    assert result.verdict == "fails"
    assert "jump" in result.reason


def test_a_dip_in_a_state_with_no_steady_rate():
    """x = t^2, and the rate is negative where |x - 0.49| < 1e-7 sqrt(ln 2)."""
    rate = "1 - 2*exp(-((x - 0.49)/1e-7)^2)"
    full = model({"x": "2*t", "z": f"({rate})*(x - z)/eps"}, {"x": 0, "z": 1})
    assert loss(full) == pytest.approx(np.sqrt(0.49 - 1e-7 * np.sqrt(np.log(2))), abs=1e-9)


def test_a_spike_of_the_slow_states_between_two_samples():
    """x follows an error function, for which the even samples are far too coarse."""
    equations = {"x": "exp(-((t - 0.6)/1e-5)^2)/(1e-5*sqrt(pi))", "z": "(0.01 - (x - 0.5)^2)*z/eps"}
    time = loss(model(equations, {"x": 0, "z": 1}))
    assert time == pytest.approx(0.6 + 1e-5 * erfinv(-0.2), 1e-9)


@pytest.mark.parametrize(
    ("rate", "verdict", "kind"),
    [
        ("(x - 0.613)^2", "fails", "zero eigenvalue"),
        ("1e6*(x - 0.613)^2 + 1e-6", "holds", None),
        ("y", "inconclusive", None),
    ],
)
def test_a_rate_that_touches_zero_or_nearly_does(rate, verdict, kind):
    equations = {"x": "1", "y": "-80*y", "z": f"-({rate})*z/eps"}
    result = verify(model(equations, {"x": 0, "y": 1, "z": 1}))
    assert (result.verdict, result.valid_until_kind) == (verdict, kind)
    assert verdict != "inconclusive" or "from t = 0.3" in result.reason


def test_a_chain_of_equal_rates_which_has_no_eigenvectors_to_speak_of():
    rate = "(1 + x^2)/eps"
    equations = {"x": "1", "y": f"(x - 2*y + z)*{rate}", "z": f"-y*{rate}"}
    assert verify(model(equations, {"x": 0, "y": 1, "z": 0})).verdict == "holds"


def test_cells_that_only_their_total_makes_unstable():
    """The mean of z has the rate -1 + 1.01 exp(-u^2), and every other mode the rate -1."""
    strata = Strata({"cell": range(200)}, ["cell"], ["z"])
    gain = "1.01*exp(-((x - 0.5)/1e-4)^2)"
    equations = {"x": "1", "z": f"({gain}*sum(z)/200 - z)/eps"}
    full = model(equations, {"x": 0, "z": 1}, strata=strata)
    assert loss(full) == pytest.approx(0.5 - 1e-4 * np.sqrt(np.log(1.01)), abs=1e-9)


def test_cells_that_compete_for_a_shared_ligand():
    """The feedback through the total is far stronger than any cell's own decay."""
    strata = Strata({"cell": range(12), "k": np.geomspace(1, 30, 12)}, ["cell"], ["c"])
    binding = "k*L*(1 - c) - c"
    equations = {"c": f"({binding})/eps", "L": f"-sum({binding})/eps - 5*L"}
    assert (
        findings_of(reduce(model(equations, {"c": 0, "L": 10}, strata=strata))).validity.undecided
        is None
    )


def test_a_narrow_peak_keeps_its_digits_in_the_reduced_model():
    peak = "0.3/(1 + ((t - 0.613)/1e-6)^2)"
    reduced = reduce(model({"x": "z", "z": f"(z - z^3 + {peak})/eps"}, {"x": 0, "z": -1}))
    found = float(simulate(reduced, [0.613])["z"][0])
    assert found == pytest.approx(np.roots([-1, 0, 1, 0.3]).min(), rel=1e-5)


# One true and one false model of each kind. With strata they take longer, and are tested above.
@pytest.mark.parametrize("number", [n for n in range(2 * len(KINDS)) if (n + 1) % len(KINDS)])
def test_models_whose_truth_is_known(number):
    assert outcome(number)[1] == OUTCOMES[number // len(KINDS)]
