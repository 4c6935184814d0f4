"""Unequal exposures, calibration and scenarios, against derivations by hand and SciPy."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import multiscale
import tamanrasset
from tamanrasset import hiv, totals
from tamanrasset.epidemiology import measures
from tamanrasset.epidemiology.steady import Steady
from tamanrasset.setting import Setting

GROUPS = ["PS", "HSH", "CPN"]
HEADER = "group,attribute,class,exposure,infectiousness\n"
BY_GROUP = HEADER + "PS,all,all,1.5,2\nHSH,all,all,6,\nCPN,all,all,0.2,0.5\n"
BY_CLASS = BY_GROUP + "all,age,20–24 years,2,1.5\nps,Sex,Male,0.5,1\n"
E, W = np.array([1.5, 6, 0.2]), np.array([2, 1, 0.5])
INFLOW, MU, ALPHA, ALPHA_I, DELTA, EPS = np.array([2.5, 0.2, 4]), 0.0096, 0.002, 1e-5, 0.0125, 0.1
START = [159, 9, 433, 2, 1, 0, 0]


def table(tmp_path, text, name="exposure.csv"):
    (tmp_path / name).write_text(text, "utf-8")
    return tmp_path / name


def field(t, y, exposure, infectiousness=W):
    """S and I of each group, and all infections so far."""
    new = exposure * (ALPHA + ALPHA_I / EPS * infectiousness @ y[3:6]) * y[:3]
    return [*(INFLOW - MU * y[:3] - new), *(new - (MU + DELTA / EPS) * y[3:6]), new.sum()]


def solved(start, span, *args):
    return solve_ivp(field, span, start, "LSODA", args=args, rtol=1e-11, atol=1e-12).y[:, -1]


def study(command, *options):
    status, out, err = command("tamanrasset", "study", "--strata", "none", "--json", *options)
    assert status == 0, err
    return json.loads(out)


def test_the_first_term_of_i_and_r_eff_by_hand(tmp_path):
    model = tamanrasset.model("none", exposure=table(tmp_path, BY_GROUP))
    with pytest.warns(multiscale.ReductionWarning, match="composite"):
        paths = multiscale.simulate(multiscale.reduce(model, 1), [30]).isel(t=0)
    susceptible = paths["S"].values
    parts = ALPHA_I * W * E * susceptible / DELTA
    expected = EPS * ALPHA * E * susceptible / (DELTA * (1 - parts.sum()))
    np.testing.assert_allclose(paths["I"], expected, rtol=1e-9)
    np.testing.assert_allclose(list(measures.r_eff(model, susceptible).values()), parts)


def test_r_eff_with_assortative_mixing_is_the_spectral_radius(tmp_path):
    model = tamanrasset.model("none", assortative=0.3, exposure=table(tmp_path, BY_GROUP))
    people, susceptible = np.array([161, 10, 433]), np.array(START[:3])
    mixing = 0.7 + np.diag(0.3 * people.sum() / people)
    matrix = (E * susceptible)[:, None] * mixing * W * ALPHA_I / DELTA
    found = measures.r_eff(model, susceptible)
    assert sum(found.values()) == pytest.approx(np.linalg.eigvals(matrix).real.max())


def test_the_study_with_unequal_groups_and_a_scenario(command, tmp_path):
    options = ["--exposure", table(tmp_path, BY_GROUP), "--scenario", "hsh=0.5@20"]
    document = study(command, *options)
    end = solved(START, (0, 100), E)
    incidence = E * (ALPHA + ALPHA_I / EPS * W @ end[3:6])
    for i, group in enumerate(GROUPS):
        found = document["prevalence"][group]
        assert found["full"] == pytest.approx(end[3 + i] / (end[i] + end[3 + i]), rel=1e-6)
        assert found["reduced"][2] == pytest.approx(found["full"], rel=0.05)
        assert document["incidence"][group]["full"] == pytest.approx(incidence[i], rel=1e-6)
        assert document["incidence"][group]["reduced"] == pytest.approx([incidence[i]] * 3, rel=0.1)

    changed = solved(solved(START, (0, 20), E), (20, 100), E * [1, 0.5, 1])
    (scenario,) = document["scenarios"]
    assert scenario["full"] == pytest.approx(end[6] - changed[6], rel=1e-4)
    assert scenario["reduced"][2] == pytest.approx(scenario["full"], rel=0.05)


def setting(tmp_path, **options):
    people, factors = hiv.read_tables(None, table(tmp_path, BY_CLASS))
    given = {"communes": False, "ageing": False, "assortative": 0.0, "mixing_by": "group"} | options
    return Setting("crossed", 2, people=people, factors=factors, **given)


def test_pooled_cells_have_the_totals_of_all_the_cells(tmp_path):
    options = setting(tmp_path)
    whole, pooled = hiv.built(options), hiv.built(options, pooled=True)
    assert (whole.size, pooled.size) == (8065, 85)
    paths, few = (multiscale.simulate(model, [30], rtol=1e-9)["I"] for model in (whole, pooled))
    for attribute, weights in options.classes(pooled).items():
        expected = totals.total_by(paths, attribute)
        np.testing.assert_allclose(measures.total(few, weights), expected, rtol=1e-6)


def test_the_fitted_exposures_give_the_prevalences_with_ageing_and_mixing(tmp_path):
    options = setting(tmp_path, ageing=True, assortative=0.2, mixing_by="sex")
    model, targets = hiv.built(options, pooled=True, adjustable=True), [0.02, 0.1, 0.001]
    fitted = Steady(model).fit(np.array([targets]), np.array([0.8]))
    values = {f"exposure_{g}": e for g, e in zip(GROUPS, fitted.exposure[0], strict=True)}
    model = measures.observed(model.with_values(values | {"alpha_I": fitted.alpha_i[0]}))
    rest = multiscale.simulate(model, [5000])
    found = measures.measured(rest, options.classes(model)["group"])["prevalence"]
    np.testing.assert_allclose(found[0], targets, rtol=1e-5)
    assert sum(measures.r_eff(model, rest["S"].values[0]).values()) == pytest.approx(0.8, 1e-5)


def test_calibration_recovers_known_exposures_from_large_counts(command, tmp_path):
    """The counts are of a steady state, and the sample is as large as the inflows are made."""
    known, size = np.array([1.5, 6, 0]), 10**6
    rest = fsolve(lambda y: field(0, y, known, np.ones(3))[:6], START[:6])
    positive = np.random.default_rng(16).binomial(size, np.abs(rest[3:]) / (rest[:3] + rest[3:]))
    rows = "".join(f"{g},all,all,{size},{n}\n" for g, n in zip(GROUPS, positive, strict=True))
    survey = table(tmp_path, "group,attribute,class,tested,positive\n" + rows, "survey.csv")
    scaled = [f"--set=inflow_{g}={1e4 * n}" for g, n in zip(GROUPS, INFLOW, strict=True)]
    options = ["--survey", survey, *scaled, "--set=alpha_I=1e-9", "--calibrate"]
    found = study(command, *options, "--out", tmp_path / "out")["calibration"]["exposure"]

    for group, exposure in zip(GROUPS[:2], known, strict=False):
        assert found[group]["estimate"] == pytest.approx(exposure, rel=0.02)
        assert 0.95 * exposure < found[group]["lower"] < exposure < found[group]["upper"]
    # None of n gives the limit 3/n, and the odds are exposure times force over the rate of exit.
    limit = 3 / size * (MU + DELTA / EPS) / (ALPHA + ALPHA_I / EPS * rest[3:].sum())
    assert (found["CPN"]["estimate"], found["CPN"]["upper"]) == (None, pytest.approx(limit, 0.05))
    assert "cannot determine R_eff" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_the_template_is_the_thesis(command, tmp_path):
    assert command("tamanrasset", "survey", "--exposure-template", tmp_path / "e.csv")[0] == 0
    cells = tamanrasset.model("marginal", exposure=tmp_path / "e.csv").strata.table
    assert {*cells["exposure"], *cells["infectiousness"]} == {1}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("PX,all,all,1,1", "line 2, column 'group'"),
        ("PS,age,old,1,1", "line 2, column 'class'"),
        ("PS,all,all,-1,1", "negative"),
        ("PS,all,all,n/a,1", "give a number"),
        ("PS,all,all,2,1\nps,ALL,all,3,1", "line 3: an earlier row"),
        ("all,sex,male,2,1", "Use the crossed strata"),
    ],
)
def test_a_wrong_table_is_refused(rows, message, tmp_path):
    with pytest.raises(multiscale.InputError, match=message):
        tamanrasset.model("marginal", exposure=table(tmp_path, HEADER + rows))


@pytest.mark.parametrize(
    "options",
    ["--scenario PS=0.5", "--scenario PS=-1@2", "--scenario PS=1@100", "--calibrate --set S=1"],
)
def test_a_wrong_request_is_refused_at_once(command, options):
    status, out, err = command("tamanrasset", "study", "--strata", "none", *options.split())
    assert (status, out, err[:7]) == (2, "", "error: ")
