import numpy as np
import pytest

import tamanrasset
from tamanrasset import survey

# Part VI of the thesis.
PRINTED = {"PS": (161, 2), "HSH": (10, 1), "CPN": (433, 0), "migrants": (120, 1)}


def test_people_tested_and_positives():
    assert survey.tested_and_positive() == PRINTED


@pytest.mark.parametrize("group", PRINTED)
def test_every_margin_adds_up_to_its_group(group):
    tables = [survey.counts(group, attribute) for attribute in survey.ATTRIBUTES]
    assert {sum(table.values()) for table in tables if table} == {PRINTED[group][0]}


def test_the_corrected_count_of_married_women():
    assert survey.shares("CPN", "marital")["married"] == pytest.approx(0.982, abs=5e-4)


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
