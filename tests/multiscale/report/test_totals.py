"""Totals over cells add up amounts, evaluate ratios on the totals, and leave the rest in cells."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import multiscale
from multiscale import InputError, Model, Strata, plot_paths, plot_sweep, totals
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.pooling import Kind, meaning_of, over_all_cells
from multiscale.report import figures

TABLE = {
    "age": ["young", "young", "old"],
    "place": ["town", "farm", "town"],
    "people": [1000, 10, 200],
    "ill": [5, 4, 20],
    "mu": [0.1, 0.2, 0.4],
    "V": [1, 2, 5],
}
PEOPLE, ILL, MU = (np.array(TABLE[column]) for column in ("people", "ill", "mu"))
TIMES = np.array([0, 1, 2.0])
# The ill recover at the rate k*mu, so these are (times, cells) at k = 1.
INFECTED = ILL * np.exp(-MU * TIMES[:, None])
PREVALENCE = INFECTED.sum(axis=1) / PEOPLE.sum()

RECOVERY = Model(
    initial={"S": "people - ill", "I": "ill"},
    parameters={"k": 1, "scale": 100},
    definitions={
        "N": "S + I",
        "prev": "I/(S + I)",
        "percent": "scale*I/people",
        "recoveries": "k*mu*I",
        "per_head": "recoveries/N",
        "rate": "k*mu",
    },
    flows=[{"from": "I", "to": "S", "rate": "rate*I"}],
    strata=Strata(TABLE, ["age", "place"], ["S", "I"]),
    outputs=["S", "I", "N", "prev", "percent", "per_head", "rate"],
)


@pytest.fixture(scope="module")
def paths():
    return multiscale.simulate(RECOVERY, TIMES)


def axes():
    return Figure(layout="constrained").add_subplot()


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def epidemic(expression, infection="beta*S*I/N", start="people - ill"):
    matrix = {"axis": "age", "classes": ["young", "old"], "values": [[2, 1], [1, 3]]}
    return Model(
        initial={"S": start, "I": "ill", "R": 0},
        parameters={"beta": 2, "K": 50, "D": 3, "rho": 0.5, "tiny": 1e-12, "M": 1000},
        definitions={"N": "S + I", "prev": "I/N", "cases": infection, "x": expression},
        flows=[
            {"from": "S", "to": "I", "rate": "cases"},
            {"from": "I", "to": "R", "rate": "(mu + 1/D)*I"},
        ],
        strata=Strata(TABLE, ["age", "place"], ["S", "I"], {"C": matrix}),
    )


@pytest.mark.parametrize(
    "expression",
    [
        *("N", "S - 2*I", "mu*I", "I/D", "rho*I/D", "I/1000", "I/sum(N)", "people - S", "people"),
        *("cases", "rho*cases", "beta*S*I/(S + I)", "S*prev", "where(mu > 0.1, I, 0)", "min(S, I)"),
        *("previous(I, age)", "S*contact(I, C)", "I*exp(-t)"),
    ],
)
def test_amounts(expression):
    assert meaning_of(epidemic(expression), "x").kind is Kind.AMOUNT


@pytest.mark.parametrize(
    "expression",
    [
        *("mu", "1/mu", "beta*mu", "I/V", "I/K", "beta*I/N", "beta*prev", "V*prev", "I/(K + I)"),
        *("I/(1 + I)", "S*I", "I^2", "1/N", "S*I/N^2", "I > 3", "K - I", "I + R", "exp(-I)", "2^I"),
        *("contact(I, C)", "sum_by(I, age)", "I/sum_by(N, age)", "where(mu > 0.1, prev, 0)"),
        "I*where(N > 0, 1/N, 0)",
    ],
)
def test_quantities_that_have_no_total(expression):
    assert over_all_cells(epidemic(expression), "x") is None


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        *((text, 29 / 1210) for text in ("prev", "I/people", "1 - S/N", "I/(N + tiny)")),
        *((text, 29 / 1210) for text in ("where(N > 0, I/N, 0)", "I/max(N, 1)", "I/(N + 1e-9)")),
        ("100*prev", 2900 / 1210),
        ("I/(N + R)", 29 / 1217),
        ("prev/(1 - prev)", 29 / 1181),
        ("log10(I)", np.log10(29)),
        ("mu*I/N", (MU * ILL).sum() / 1210),
        ("cases/N", (2 * (PEOPLE - ILL) * ILL / PEOPLE).sum() / 1210),
        ("beta*S*I/N^2", (2 * (PEOPLE - ILL) * ILL / PEOPLE).sum() / 1210),
    ],
)
def test_ratios_are_evaluated_on_the_totals(expression, expected):
    model = epidemic(expression)
    evaluate = Evaluator(model, constants(model) | {"S": PEOPLE - ILL, "I": ILL, "R": 7.0})
    close(evaluate(over_all_cells(model, "x")), expected)


@pytest.mark.parametrize(
    ("expression", "changes", "kind"),
    [
        ("beta*S*I", {"infection": "beta*S*I"}, Kind.AMOUNT),
        ("beta*I", {"infection": "beta*S*I"}, Kind.LOCAL),
        ("0.3*I", {"infection": "0.3*S*I"}, Kind.LOCAL),
        ("I + rho*S", {"infection": "beta*S*(I + rho*S)"}, Kind.AMOUNT),
        ("S/(K + S)", {"infection": "beta*S/(K + S)"}, Kind.LOCAL),
        ("cases", {"infection": "beta*S/(K + S)"}, Kind.AMOUNT),
        ("S/V", {"infection": "beta*S/V"}, Kind.LOCAL),
        ("I/N", {"infection": "5*I/N"}, Kind.RATIO),
        ("cases", {"infection": "5*I/N"}, Kind.AMOUNT),
        ("I/M", {"start": "M - ill"}, Kind.RATIO),
        ("I/M", {"start": "M*V"}, Kind.AMOUNT),
    ],
)
def test_the_flows_and_the_start_decide(expression, changes, kind):
    assert meaning_of(epidemic(expression, **changes), "x").kind is kind


def test_totals_of_a_result_that_was_saved(paths, tmp_path):
    multiscale.save_result(paths, tmp_path / "paths.nc")
    with multiscale.load_result(tmp_path / "paths.nc") as opened:
        with pytest.warns(UserWarning, match="'rate' is neither"):
            whole = totals(opened)
        by_age = totals(opened, "age", "I, prev")
    assert list(whole) == ["S", "I", "N", "prev", "percent", "per_head"]
    close(whole["prev"], PREVALENCE)
    close(whole["percent"], 100 * PREVALENCE)
    close(whole["per_head"], INFECTED @ MU / 1210)
    assert by_age["age"].values.tolist() == ["young", "old"]
    close(by_age["prev"].sel(age="young"), INFECTED[:, :2].sum(axis=1) / 1010)
    close(by_age["I"].sel(age="old"), INFECTED[:, 2])


def test_two_axes_and_a_selection(paths):
    both = totals(paths, ["age", "place"])
    close(both["rate"].isel(t=0), [[0.1, 0.2], [0.4, np.nan]])
    town = totals(paths.isel(cell=[2, 0], t=1), names="percent")
    close(town["percent"], 100 * INFECTED[1, [0, 2]].sum() / 1200)


def test_a_total_that_cannot_be_had_is_refused(paths):
    close(totals(paths[["I", "N", "prev"]])["prev"], PREVALENCE)
    for result, message in [
        (paths[["prev", "I"]], "needs 'S'"),
        (paths.assign(prev=100 * paths["prev"]), "do not follow"),
        (paths.drop_attrs(), "records no equation"),
    ]:
        with pytest.raises(InputError, match=message):
            totals(result, names="prev")
        with pytest.warns(UserWarning, match="Its cells are drawn"):
            assert len(plot_paths(result, "prev", axes()).lines) == 3
    with pytest.raises(InputError, match="Did you mean 'age'"):
        totals(paths, "Age")


def test_paths_show_totals_ratios_and_cells(paths):
    lines = {line.get_label(): line.get_ydata() for line in plot_paths(paths, ax=axes()).lines}
    close(lines["sum(I)"], INFECTED.sum(axis=1))
    close(lines["prev overall"], PREVALENCE)
    close(lines["rate: old, town"], 0.4)
    for ax in (
        plot_paths(paths, "prev", axes(), by="place"),
        plot_paths(totals(paths, "place", "prev"), ax=axes()),
    ):
        assert [line.get_label() for line in ax.lines] == ["prev: town", "prev: farm"]
        close(ax.lines[1].get_ydata(), INFECTED[:, 1] / 10)


def test_a_sweep_uses_the_values_of_each_run():
    runs = multiscale.sweep(RECOVERY, {"k": [1, 2]}, TIMES, driver="direct")
    faster = ILL * np.exp(-2 * MU * TIMES[:, None])
    segments = plot_sweep(runs, "per_head", axes()).collections[0].get_segments()
    close(segments[1][:, 1], 2 * faster @ MU / 1210)
    assert len(plot_sweep(runs, "rate", axes()).collections[0].get_segments()) == 6
    young = plot_sweep(runs, "prev", axes(), by="age")
    assert young.get_title() == "young"
    close(young.collections[0].get_segments()[1][:, 1], faster[:, :2].sum(axis=1) / 1010)

    design = multiscale.grid({"k": [1, 2], "scale": [1, 10]})
    runs = multiscale.sweep(RECOVERY, design, [2], driver="direct")
    tiles = plot_sweep(runs, "percent", axes()).collections[0].get_array()
    close(tiles, np.outer([1, 10], [PREVALENCE[2], faster[2].sum() / 1210]))
    panels = [ax for ax in plot_sweep(runs, "rate", axes()).figure.axes if ax.get_title()]
    close([ax.collections[0].get_array()[0, 1] for ax in panels], 2 * MU)


@pytest.mark.parametrize("order", [0, 1])
def test_a_reduced_model_keeps_the_meanings_of_the_full_one(order):
    full = multiscale.load("hiv_cells")
    definitions = {**full.definitions, "N": "S + I", "prev": "I/N"}
    full = full.replace(definitions=definitions, outputs=["S", "I", "prev"])
    paths = multiscale.simulate(multiscale.reduce(full, order), [1, 5])
    susceptible, infected = (paths[name].sum("cell") for name in "SI")
    whole = totals(paths)
    close(whole["I"], infected)
    close(whole["prev"], infected / (susceptible + infected))


def test_a_report_does_not_add_up_a_ratio(paths):
    solutions = paths[["S", "I", "prev", "rate"]].expand_dims(solution=["full"])
    panels = {ax.get_title(): ax.lines for ax in figures.paths(solutions, ["full"]).axes}
    close(panels["prev overall"][0].get_ydata(), PREVALENCE)
    assert len(panels["rate in each cell"]) == 3
