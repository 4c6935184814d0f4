"""`verify --prove`, against SciPy on equations and reductions written by hand."""

import json
import re
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import oracles
import pytest
from matplotlib.figure import Figure
from oracles import final_size, scipy_solve
from scipy.optimize import brentq

import multiscale
import tamanrasset
from experiments import proofs
from multiscale.proof import attempt
from multiscale.report.proof import statements


@cache
def proved(name):
    return multiscale.verify(multiscale.load(name), prove=True)


def model_of(equations, initial, eps=0.01, time=2, **more):
    return multiscale.Model(equations, initial, {"eps": eps}, small="eps", time=time, **more)


def michaelis_menten(times):
    (s,) = scipy_solve(lambda t, s: -0.5 * s / (s + 1), [1], times)
    return [s, s / (s + 1)]


def fast_binding(times):
    def bound(total):
        return (total + 2 - np.sqrt((total + 2) ** 2 - 4 * total)) / 2

    (total,) = scipy_solve(lambda t, total: -bound(total), [2], times)
    return [total - bound(total), 1 - bound(total), bound(total), 2 - total]


def forced(times):
    x = 1.5 * np.exp(-times) + (np.sin(times) - np.cos(times)) / 2
    return [x, np.sin(times) - x]


def implicit_manifold(times):
    def root(x):
        return brentq(lambda z: x - z - z**5, -3, 3, xtol=1e-15)

    (x,) = scipy_solve(lambda t, x: 1 - x - root(x[0]), [2], times)
    return [x, list(map(root, x))]


def hiv7(times):
    def field(t, y):
        infections = 0.01 * y[:3] / (1 - 0.001 * y[:3].sum())
        return [
            *(oracles.INFLOW - oracles.MU * y[:3] - infections),
            1 - y[3] / 2 + infections.sum(),
        ]

    spared = final_size(601, 3, 0.001) * np.array([159, 9, 433])
    *susceptible, removed = scipy_solve(field, [*spared, 604 - spared.sum()], times)
    return [*susceptible, *np.zeros((3, len(times))), removed]


SLOW_SUMS = {
    michaelis_menten: [[1, 0]],
    fast_binding: [[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]],
    forced: [[1, 0]],
    implicit_manifold: [[1, 0]],
    hiv7: [[1] * 7],
}


@pytest.mark.parametrize("reduced", SLOW_SUMS, ids=lambda f: f.__name__)
def test_a_bundled_model_is_proved_with_true_and_sharp_constants(reduced):
    result = proved(reduced.__name__)
    proof, model = result.proof, result.model
    assert proof.proved
    assert proof.eps_max == model.parameters["eps"]

    spread = np.concatenate([np.geomspace(1e-7, 1, 400), np.linspace(0, 1, 800)])
    times = np.union1d(model.time * spread, proof.t_b)
    limit = np.array(reduced(times))
    for eps in proof.eps_max * np.array([1, 0.3, 0.01]):
        errors = oracles.full_solution(getattr(oracles, reduced.__name__), eps, times) - limit
        slow = np.abs(SLOW_SUMS[reduced] @ errors).max()
        outer = np.abs(errors[:, times >= proof.t_b]).max()
        assert slow <= proof.slow_constant * eps <= 3 * slow
        assert outer <= proof.outer_constant * eps <= 3 * outer
        if eps == proof.eps_max:
            assert outer <= proof.error_at_most <= 1.05 * outer


def test_a_manifold_that_is_exact():
    """x has no error, and z is off by 0.8 exp(-t/eps)."""
    proof = proved("davis_skodje").proof
    assert (proof.eps_max, proof.slow_constant) == (0.01, 0)
    assert 0.8 * np.exp(-proof.t_b / 0.01) < proof.error_at_most < 1e-7
    assert 0.8 * np.exp(-proof.t_b / 0.01) / 0.01 < proof.outer_constant < 0.01


@pytest.mark.parametrize(
    ("size", "unit", "begin"), [(1, 1, 1990.1), (1e-9, 1e6, 0), (1e8, 1e-7, 0)]
)
def test_units_and_a_start_that_has_eps(size, unit, begin):
    """z lags x by eps/(1 - eps) of itself, and x starts eps too high."""
    rates = {"x": f"-x/{unit}", "z": f"(1000*x - z)/({unit}*eps)"}
    start = {"x": f"{size}*(1 + eps)", "z": 0}
    model = model_of(rates, start, time=begin + 4 * unit, begin=begin)
    proof = multiscale.verify(model, prove=True).proof
    assert proof.eps_max == 0.01
    assert size <= proof.slow_constant < 1.5 * size

    ages = np.linspace((proof.t_b - begin) / unit, 4, 5000)
    lag = 1.01 / 0.99 * (np.exp(-ages) - np.exp(-100 * ages)) - np.exp(-ages)
    outer = 1000 * size * np.abs(lag).max()
    assert outer <= proof.error_at_most < 1.02 * outer
    assert outer <= proof.outer_constant * 0.01 < 3 * outer


def test_curved_fibres_with_a_known_constant():
    """The layer conserves log(x) - z, and no sum. Exactly, x = exp(z - 1 - t)."""
    model = model_of({"x": "-x*z/eps", "z": "-z/eps + 1"}, {"x": 1, "z": 1}, eps=0.001, time=1)
    proof = multiscale.verify(model, prove=True).proof
    assert proof.slow_sums == ()
    for eps in (proof.eps_max, 1e-7):
        t = np.linspace(proof.t_b, 1, 100)
        z = eps + (1 - eps) * np.exp(-t / eps)
        outer = max(np.abs(np.exp(z - 1 - t) - np.exp(-1 - t)).max(), z.max())
        assert outer <= proof.outer_constant * eps < 3 * outer


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_state_that_is_zero_in_the_limit(unit):
    """z = eps unit (exp(-t) - exp(-t/eps))/(1 - eps), and y gathers what it loses."""
    rates = {"x": "-x", "z": f"{unit}*x - z/eps", "y": f"z/(eps*{unit})"}
    proof = multiscale.verify(model_of(rates, {"x": 1, "z": 0, "y": 0}, time=4), prove=True).proof
    outer = max(unit, 1) * np.exp(-proof.t_b) / 0.99
    assert proof.eps_max == 0.01
    assert outer <= proof.outer_constant < 3 * outer


def test_the_own_eps_is_enclosed_where_the_bound_is_false():
    """A fast rotation is undamped for a while, which grows without bound as eps shrinks."""
    rate = "(1 - 1.5/(1 + ((x - 0.5)/0.1)^2))"
    rates = {"x": "1", "y": f"({rate}*(x - y) - z)/eps", "z": f"(y - x - {rate}*z)/eps"}
    result = multiscale.verify(model_of(rates, {"x": 0, "y": 0, "z": 0}, time=1), prove=True)
    proof = result.proof
    assert (result.verdict, proof.proved, proof.status) == ("fails", False, "not closed")
    assert proof.eps_max is proof.slow_constant is proof.outer_constant is None
    assert "the manifold does not attract" in proof.detail
    assert abs(float(re.search(r"t = ([\d.]+)", proof.detail)[1]) - 0.5) < 0.0708

    def field(t, w):
        damping = 1 - 1.5 / (1 + ((t - 0.5) / 0.1) ** 2)
        return [100 * (-damping * w[0] - w[1]) - 1, 100 * (w[0] - damping * w[1])]

    outer = np.abs(scipy_solve(field, [0, 0], np.linspace(proof.t_b, 1, 5000))).max()
    assert outer <= proof.error_at_most < 1.05 * outer


def test_a_fold_is_placed_and_nothing_is_claimed():
    result = proved("van_der_pol")
    assert result.verdict == "fails"
    assert (result.proof.proved, result.proof.error_at_most, result.proof.t_b) == (
        False,
        None,
        None,
    )
    place = float(re.search(r"t = ([\d.]+)", result.proof.detail)[1])
    assert place == pytest.approx(1.5 - np.log(2), abs=1e-3)
    assert "Theorem" not in str(result)


def test_a_model_with_no_reduction():
    assert "no reduced model" in proved("repelling").proof.detail


def test_a_proof_that_runs_out_of_work_leaves_the_verdict(monkeypatch, command):
    monkeypatch.setattr(attempt, "_BOUND_WORK", 10_000)
    status, out, _ = command("multiscale", "verify", "michaelis_menten", "--prove", "--json")
    document = json.loads(out)
    assert (status, document["verdict"], document["proof"]["proved"]) == (0, "holds", False)
    assert "the limit on its work" in document["proof"]["detail"]
    assert document["proof"]["error_at_most"] == proved("michaelis_menten").proof.error_at_most


def test_a_measured_error_above_the_bound_withdraws_it():
    result = proved("michaelis_menten")
    slow = result.bounds["slow"]
    doubled = replace(slow, errors=tuple(2 * error for error in slow.errors))
    found = attempt.attempt_proof(replace(result, bounds={"slow": doubled}), lambda text: None)
    assert (found.proved, found.slow_constant, found.error_at_most) == (False, None, None)
    assert "above the bound" in found.detail


LINEAR, START = {"x": "-z", "z": "(x - z)/eps"}, {"x": 1, "z": 0}


@pytest.mark.parametrize(
    ("model", "arguments", "named"),
    [
        (model_of(LINEAR, START), {"order": 1}, "order 1"),
        (
            model_of(LINEAR, START),
            {"against": multiscale.Model({"x": "-x"}, {"x": 1}, time=2)},
            "against",
        ),
        (model_of(LINEAR | {"x": "-abs(z)"}, START), {}, "'abs'"),
        (model_of(LINEAR | {"x": "-z*(t < 1)"}, START), {}, "'<'"),
        (model_of(LINEAR, START, events=[{"at": [1], "set": {"x": "x + 1"}}]), {}, "events"),
        (model_of(LINEAR | {"z": "(x - z)/eps^2 + x/eps"}, START), {}, "1/eps^2"),
        (model_of(LINEAR | {"z": "(x - z)/sqrt(eps)"}, START), {}, "root of eps"),
        (model_of({"x": "-eps*z", "z": "x - z"}, START, time=200), {}, "fast time"),
        (multiscale.load("three_scales"), {}, "nested scales"),
        (multiscale.load("hiv_cells"), {}, "strata"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_out_of_scope_is_refused_by_name(model, arguments, named):
    proof = multiscale.verify(model, eps=[1e-3], prove=True, **arguments).proof
    assert (proof.proved, proof.status, proof.error_at_most) == (False, "out of scope", None)
    assert named in proof.detail


def test_without_flint_the_extra_is_named(monkeypatch, command):
    monkeypatch.setitem(sys.modules, "flint", None)
    status, out, err = command("multiscale", "verify", "michaelis_menten", "--prove")
    assert (status, out) == (2, "")
    assert "extra prove" in err
    with pytest.raises(multiscale.InputError, match="python-flint"):
        multiscale.verify(multiscale.load("michaelis_menten"), prove=True)
    assert "proof" not in multiscale.verify(multiscale.load("michaelis_menten")).to_dict()


def test_the_report_states_the_theorem_and_draws_it(tmp_path):
    result = proved("michaelis_menten")
    proof = result.proof
    result.write_report(tmp_path)
    theorem = f"For every eps in (0, 0.01], the error of s is at most {proof.slow_constant} eps"
    assert theorem in (tmp_path / "report.html").read_text("utf-8")
    assert theorem in result._repr_html_()
    assert (tmp_path / "proof.png").exists()
    written = json.loads((tmp_path / "verification.json").read_text("utf-8"))["proof"]
    assert (written["proved"], written["outer_constant"]) == (True, proof.outer_constant)

    lines = {line.get_label(): line for line in result.plot(Figure().add_subplot()).lines}
    eps, bound = lines[f"slow, proved: {proof.slow_constant} ε"].get_data()
    assert eps.max() == proof.eps_max
    assert bound / eps == pytest.approx(proof.slow_constant)


@pytest.mark.parametrize(
    ("begin", "t_b", "shown"),
    [(0, 0.16, "0.16"), (0, 0.66918, "0.67"), (1990, 1990.0321, "1990.0321")],
)
def test_t_b_is_never_shown_earlier_than_it_is(begin, t_b, shown):
    model = model_of(LINEAR, START, begin=begin, time=begin + 2)
    proof = replace(proved("michaelis_menten").proof, t_b=t_b)
    assert f"on [{shown}, {begin + 2}]" in statements(model, proof)[0]


@pytest.mark.parametrize(
    ("stratified", "seven"),
    [
        (lambda: multiscale.load("hiv_cells"), lambda: multiscale.load("hiv7")),
        (tamanrasset.model, proofs.study_totals),
    ],
    ids=["hiv_cells", "study"],
)
def test_the_totals_of_a_stratified_model_obey_the_seven_equations(stratified, seven):
    times = [0, 0.01, 1, 40]
    cells, totals = (multiscale.simulate(m(), times=times, rtol=1e-9) for m in (stratified, seven))
    assert cells["R"].values == pytest.approx(totals["R"].values, rel=1e-6)
    for state in "SI":
        for group in ("PS", "HSH", "CPN"):
            chosen = cells[state].where(cells["group"] == group)
            total = chosen.sum([dim for dim in chosen.dims if dim != "t"]).values
            assert total == pytest.approx(totals[f"{state}_{group.lower()}"].values, rel=1e-6)


@pytest.mark.parametrize("number", [3, 4, 8])
def test_generated_models(number):
    found = proofs.tested(number)
    assert found.proved == found.is_true
    assert found.closest <= 1


def test_the_experiment_sees_a_bound_that_is_too_small():
    result = proved("michaelis_menten")
    false = replace(result, proof=replace(result.proof, slow_constant=0.37))
    assert proofs.closest_approach(false) > 1
