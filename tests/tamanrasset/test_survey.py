import json
import re

import numpy as np
import pandas as pd
import pytest

import tamanrasset
from multiscale import InputError
from tamanrasset import survey

# Part VI of the thesis.
PRINTED = {"PS": (161, 2), "HSH": (10, 1), "CPN": (433, 0), "migrants": (120, 1)}


def test_people_tested_and_positives():
    assert survey.bundled().groups == PRINTED


@pytest.mark.parametrize("group", PRINTED)
def test_every_margin_adds_up_to_its_group(group):
    tables = [survey.bundled().counts(group, attribute) for attribute in survey.ATTRIBUTES]
    assert {sum(table.values()) for table in tables if table} == {PRINTED[group][0]}


def test_the_corrected_count_of_married_women():
    assert survey.bundled().shares("CPN", "marital")["married"] == pytest.approx(0.982, abs=5e-4)


@pytest.mark.parametrize("communes", [False, True])
def test_positives_are_spread_in_proportion_so_no_cell_describes_one(communes):
    table = tamanrasset.model(communes=communes).strata.table
    for group in survey.GROUPS:
        (tested, positive), rows = PRINTED[group], table["group"] == group
        assert (table["S0"] + table["I0"])[rows].sum() == pytest.approx(tested)
        np.testing.assert_allclose(
            table["I0"][rows] * (tested - positive), table["S0"][rows] * positive
        )
    assert table["I0"].max() < 0.25


def test_prevalence_has_exact_intervals(command):
    tables = json.loads(command("tamanrasset", "survey", "--json")[1])["tables"]
    PS, _, CPN, _ = tables["By group"]
    assert (round(PS["percent"], 2), CPN["lower"]) == (1.24, 0)
    assert CPN["upper"] == pytest.approx(100 * (1 - 0.025 ** (1 / 433)))
    assert [sum(row[c] for row in tables["By commune"]) for c in ("tested", "positive")] == [724, 4]
    by_commune = [sum(row[group] for group in PRINTED) for row in tables["People tested"]]
    assert by_commune == [row["tested"] for row in tables["By commune"]] == [160, 120, 176, 268]


@pytest.fixture
def template(command, tmp_path):
    assert command("tamanrasset", "survey", "--template", tmp_path / "mine.csv")[0] == 0
    return tmp_path / "mine.csv"


def test_the_template_reads_back_as_the_bundled_survey_and_is_not_overwritten(template, command):
    template.write_text(template.read_text().replace(",", ";").lower(), "utf-16")
    assert tamanrasset.model(survey=template) == tamanrasset.model()
    assert command("tamanrasset", "survey", "--template", template)[0] == 2


def test_the_study_runs_on_a_users_counts(command, tmp_path):
    rows = ["PS,all,all,50,5", "HSH,all,all,20,0", "CPN,all,all,30,1", "PS,commune,=Oran,50,"]
    (tmp_path / "mine.csv").write_text("\n".join(["group,attribute,class,tested,positive", *rows]))
    options = ["--strata", "none", "--communes", "--survey", tmp_path / "mine.csv"]
    assert command("tamanrasset", "study", *options, "--out", tmp_path)[0] == 0
    start = pd.read_csv(tmp_path / "totals.csv").query("t == 0 and solution == 'full'")
    assert start.set_index("category")["I"].to_dict() == {"PS": 5, "HSH": 0, "CPN": 1, "'=Oran": 6}
    assert "2008" not in re.sub('"data:.*?"', "", (tmp_path / "report.html").read_text("utf-8"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("161,2", "160,2", "add up to 161"),
        ("161,2", "161,200", "no more positives"),
        ("161,2", "161,0.5", "line 2, column 'positive'"),
        ("HSH,all,all,10,1\n", "", "add a row for HSH"),
        ("married", "maried", "is none of single"),
        ("Abalessa,50,", "Abalessa,50,1", "whole group only"),
    ],
)
def test_wrong_counts_are_refused(template, old, new, message):
    template.write_text(template.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        tamanrasset.model(survey=template)
