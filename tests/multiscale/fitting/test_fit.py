import datetime
import json

import numpy as np
import openpyxl
import pytest
from oracles import scipy_solve
from scipy import optimize, stats

from multiscale import InputError, Model, Strata, fit, load

DECAY = Model({"x": "-k*x"}, {"x": 30}, {"k": 5}, definitions={"y": "2*x"})
TIMES = np.linspace(0, 4, 20)
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def estimates(result):
    return [value.estimate for value in result.parameters.values()]


def test_estimates_and_intervals_are_those_of_the_closed_form_fit():
    seen = 100 * np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 2, 20)
    best, covariance = optimize.curve_fit(
        lambda t, k, x: np.exp(x - np.exp(k) * t), TIMES, seen, [0, 4]
    )
    half = stats.t.ppf(0.975, 18) * np.sqrt(np.diag(covariance))
    result = fit(DECAY, {"t": TIMES, "x": seen}, ["k", "x"])
    found = [[v.estimate, v.lower, v.upper] for v in result.parameters.values()]
    np.testing.assert_allclose(found, np.exp([best, best - half, best + half]).T, rtol=1e-5)
    assert result.warnings == ()


def test_poisson_counts_with_gaps_in_a_definition():
    counts = np.random.default_rng(1).poisson(60 * np.exp(-1.5 * TIMES)).astype(float)
    counts[3] = np.nan
    t, n = np.delete([TIMES, counts], 3, axis=1)
    k = optimize.brentq(lambda k: np.sum(t * (60 * np.exp(-k * t) - n)), 0.1, 10)
    half = 1.959964 / np.sqrt(np.sum(60 * np.exp(-k * t) * (k * t) ** 2))
    found = fit(DECAY, {"time": TIMES, "y": counts}, "k", loss="poisson").parameters["k"]
    assert [found.estimate, found.upper] == pytest.approx([k, k * np.exp(half)], rel=1e-5)


def test_bounds_allow_a_negative_value_and_warn_when_they_bind():
    data = {"t": TIMES, "x": 30 * np.exp(0.2 * TIMES)}
    assert estimates(fit(DECAY, data, "k", bounds={"k": (-1, 9)})) == pytest.approx([-0.2])
    assert "At a bound" in " ".join(fit(DECAY, data, "k", bounds={"k": (0, 9)}).warnings)


def test_values_that_cannot_be_told_apart_get_a_warning_and_no_interval():
    model = Model({"x": "-a*b*x"}, {"x": 1}, {"a": 1, "b": 2, "unused": 1})
    seen = 3 * np.exp(-TIMES) + np.random.default_rng(2).normal(0, 0.01, 20)
    result = fit(model, {"t": TIMES, "x": seen}, "a,b,unused,x")
    assert "cannot tell apart, or do not determine: a, b, unused." in result.warnings[0]
    assert [v.lower is None for v in result.parameters.values()] == [True, True, True, False]


def test_a_second_optimum_is_reported():
    model = Model({"x": "-a*x", "y": "a*b*x - b*y"}, {"x": 1, "y": 0}, {"a": 1, "b": 1.5})
    result = fit(
        model,
        {"t": TIMES, "y": np.exp(-TIMES / 2) * 0.6 - 0.6 * np.exp(-3 * TIMES)},
        "a,b",
        starts=24,
    )
    assert sorted(estimates(result)) == pytest.approx([0.5, 3], rel=1e-5)
    assert "fit about as well" in " ".join(result.warnings)


def test_the_time_of_a_switch_and_totals_over_cells():
    strata = Strata({"g": ["a", "b"], "w": [1, 2]}, ["g"], ["x"])
    model = Model({"x": "w*k*(t > at)"}, {"x": 0}, {"k": 1, "at": 1}, strata=strata)
    result = fit(model, {"t": TIMES, "x": 6 * np.maximum(TIMES - 1.7, 0)}, "k,at", starts=2)
    assert estimates(result) == pytest.approx([2, 1.7], rel=1e-6)


def test_a_reduced_model_is_fitted_from_the_end_of_its_layer():
    # S + C starts at 3, and the layer leaves S = (1 + sqrt(13))/2 of it unbound.
    free = scipy_solve(
        lambda t, S: -0.4 * S * (1 + S) / (1 + (1 + S) ** 2), [(1 + 13**0.5) / 2], TIMES
    )
    result = fit(load("fast_binding"), {"t": TIMES, "S": free[0]}, "k,S", reduced=True, starts=2)
    assert estimates(result) == pytest.approx([0.4, 3], rel=1e-5)


def plain(path):
    path.write_text("t,I\n" + "".join(f"{t},{n}\n" for t, n in enumerate(IN_BED, 1)))
    return []


def french(path):
    days = [datetime.date(1978, 1, 22) + datetime.timedelta(i) for i in range(14)]
    rows = [f"{day:%d/%m/%Y};{n},0;" for day, n in zip(days, IN_BED, strict=True)]
    lines = ["Épidémie de grippe;;", ";;", "Date; i ;Remarques", *rows, ";;"]
    path.write_text("\r\n".join(lines), "utf-8-sig")
    return ["--origin", "21/01/1978"]


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the outbreak"])
    sheet = book.create_sheet()
    for row in [["Date", "I"], *([datetime.date(1978, 2, t), n] for t, n in enumerate(IN_BED, 2))]:
        sheet.append(row)
    book.save(path)
    return ["--origin", "1978-02-01"]


@pytest.mark.parametrize("write", [plain, french, workbook])
def test_the_boarding_school_from_a_poor_guess(write, command, tmp_path):
    options = write(tmp_path / "data")
    words = "--free beta,gamma --set S=762 --set beta=0.1 --set gamma=0.01 --json --out"
    options += words.split()
    status, out, _ = command("multiscale", "fit", "sir", tmp_path / "data", *options, tmp_path)
    beta, gamma = (json.loads(out)["parameters"][name] for name in ("beta", "gamma"))
    assert (status, round(beta["estimate"], 6), round(gamma["estimate"], 4)) == (
        0,
        0.002188,
        0.4435,
    )
    assert beta["lower"] < 0.00218 < beta["upper"]
    assert load(tmp_path / "fit-model.toml").parameters["gamma"] == gamma["estimate"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,x\n01/02/2008,1\n02/02/2008,2", {}, "line 2, column 'date': .* day or the month"),
        ("date,x\n2008-02-01,1\n2008-02-30,2", {}, "line 3, column 'date': .* no date"),
        ("date,x\n39459,1\n39460,2", {}, "a number, not a date"),
        ("t,x\n1,1\n,2", {}, "line 3, column 't': the value is missing"),
        ("t,x\n-1,1\n1,2", {}, "before the model starts"),
        ("t,x\n1,1\n2,few", {}, "line 3, column 'x'"),
        ("t,xx\n1,1\n2,2", {}, "Did you mean 'x'"),
        ("when,x\n1,1\n2,2", {}, "no column holds the time"),
        ("t,x\n1,1\n2,NA", {}, "more observations"),
        ("t,x\n1,1\n2,0.5", {"loss": "poisson"}, "takes counts"),
        ("t,x\n1,1\n2,2", {"free": "K"}, "Did you mean 'k'"),
        ("t,x\n1,1\n2,2", {"bounds": {"k": (2, 1)}}, "lower first"),
    ],
)
def test_doubtful_data_is_refused_with_its_place(text, options, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        fit(DECAY, tmp_path / "data.csv", **{"free": "k"} | options)
