"""Equilibria and R0 against closed forms, whatever the units, the brackets or the size."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import resting
from resting import RING, in_other_units, multiplied_out

from multiscale import Model, equilibria, load, r0
from multiscale.analysis.steady.problem import FlatModel

CASES = Path(__file__).parents[2] / "cases/solving"
BIRTHS = load(CASES / "births_equal_deaths.toml")


def close(expected, rel=1e-9):
    """With no absolute tolerance, so a zero must be exact."""
    return pytest.approx(expected, rel=rel, abs=0)


def test_logistic_capacity_in_its_own_process():
    words = [sys.executable, "-m", "multiscale", "equilibria", CASES / "logistic_capacity.toml"]
    out = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    assert out.splitlines()[2:] == [
        "               #1             #2",
        "  N            0              1e+09",
        "  type         unstable node  stable node",
        "  stable       no             yes",
        "  eigenvalues  1              -1",
    ]


def test_births_equal_deaths(command):
    out = command("multiscale", "equilibria", CASES / "births_equal_deaths.toml", "--json")[1]
    document = json.loads(out)
    endemic, free = document["equilibria"]
    assert document["conserved"] == ["I + R + S"]
    assert free.keys() >= {"values", "eigenvalues", "type", "stable", "dimension", "free"}
    assert (free["values"], free["stable"]) == (close({"S": 1000, "I": 0, "R": 0}), False)
    assert endemic["values"] == close({"S": 350, "I": 650 / 21, "R": 13000 / 21})
    assert endemic["stable"]
    assert r0(BIRTHS, "I").value == close(0.6 / 0.21)


def test_births_that_nearly_equal_deaths_conserve_nothing():
    found = equilibria(BIRTHS.with_values({"b": 0.01 * (1 - 1e-9)}))
    assert found.conserved == []
    (feasible,) = (point for point in found if not point.negative)
    assert (feasible.values, feasible.stable) == ({"S": 0, "I": 0, "R": 0}, True)


def test_r0_counter(command):
    out = command("multiscale", "r0", CASES / "r0_counter.toml", "--infected", "I", "--json")[1]
    assert json.loads(out)["r0"] == close(2)


def test_counters_of_any_kind_leave_r0_alone():
    equations = {"S": "-b*S*I/N", "I": "b*S*I/N - g*I", "R": "g*I"}
    counters = {"cases": "b*S*I/N", "days_ill": "I", "days_well": "S", "cost": "cases"}
    start = {"S": 9e8, "I": 1e8, "R": 0} | dict.fromkeys(counters, 2e9)
    model = Model(equations | counters, start, {"b": 0.4, "g": 0.2, "N": 1e9})
    assert r0(model, "I").value == close(2)


def test_a_counter_that_keeps_growing_hides_no_equilibrium():
    m, b, a, g, N = (resting.SEIR.parameters[name] for name in "mbagN")
    susceptible = N * (a + m) * (g + m) / (a * b)
    endemic, free = equilibria(resting.SEIR)
    assert (endemic.values["S"], endemic.stable, free.stable) == (close(susceptible), True, False)
    assert endemic.counters == close({"C": a * m * (N - susceptible) / (a + m)})
    assert np.isnan(endemic.values["C"])
    assert "grows at" in str(equilibria(resting.SEIR))


@pytest.mark.parametrize(
    ("rate", "points"),
    [
        ("N*(N/1e3 - 1)*(1 - N/K)", {0: True, 1e3: False, 1e12: True}),
        ("N*log(K/N)", {1e12: True}),
        ("5*N*exp(-N/K) - N", {0: False, 1e12 * np.log(5): True}),
        ("N*(1 - N/K) - K/4", {5e11: None}),
        ("N*(1 - N/K) - K/3", {}),
    ],
)
def test_laws_of_growth_with_a_large_capacity(rate, points):
    found = equilibria(Model({"N": rate}, {"N": 1}, {"K": 1e12}))
    assert [point.values["N"] for point in found] == close(list(points), rel=1e-6)
    assert [point.stable for point in found] == list(points.values())


def test_a_negative_count_is_marked_and_comes_last():
    found = equilibria(BIRTHS.with_values({"beta": 0.1}))
    assert [point.negative for point in found] == [(), ("I", "R")]
    assert found[1].values["S"] == close(2100)
    assert "#2 has a negative count" in str(found)


def test_a_state_that_may_be_negative_is_no_count():
    found = equilibria(Model({"x": "y", "y": "x - x^3 - y"}, {"x": 1, "y": 1}))
    assert [point.negative for point in found] == [()] * 3


@pytest.mark.parametrize(
    ("equations", "infected", "value"),
    [
        ({"I": "b*(1 - I/N)*I - g*I"}, "I", 3),
        ({"I": "0.6*(1 - I/1e9)*I - g*I"}, "I", 3),
        ({"S": "m*(N - S) - (1 - p)*b*S*I/N", "I": "I*((1 - p)*b*S/N - g)"}, "I", 2.25),
        ({"S": "S*(1 - (S + I)/N) - b*S*I/N", "I": "(b*S/N - g)*I"}, "I", 3),
        ({"E": "b*(N - E - I)*I/N - (1 + m)*E", "I": "(1 - p)*E - g*I"}, "E,I", 2.25 / 1.01),
        ({"I": "b*(N - I)*W - g*I", "W": "p*(1 - W)*I/N - m*W"}, "I,W", 75**0.5),
    ],
)
def test_brackets_do_not_decide_r0(equations, infected, value):
    rates = {"b": 0.6, "g": 0.2, "m": 0.01, "p": 0.25, "N": 1e9}
    model = Model(equations, dict.fromkeys(equations, 1), rates)
    assert r0(model, infected).value == close(value)
    assert r0(multiplied_out(model), infected).value == close(value)


def test_a_product_too_long_to_multiply_out_is_kept_whole():
    # Its expansion has 2^30 terms.
    factors = "*".join(f"(1 + k{i}*I)" for i in range(30))
    rates = {f"k{i}": 1e-3 * (i + 1) for i in range(30)}
    assert (
        r0(Model({"I": f"3*I*S*{factors} - I", "S": "1 - S"}, {"I": 0, "S": 1}, rates), "I").value
        == 3
    )


def endemic_patch():
    b, m, g, N = (RING[name] for name in "bmgN")
    susceptible = N * (g + m) / b
    return susceptible, m * (N - susceptible) / (g + m)


@pytest.mark.parametrize(
    ("ring", "patches"), [(resting.ring_written_out, 60), (resting.ring_as_strata, 200)]
)
def test_a_ring_of_equal_patches_rests_like_one(ring, patches):
    def total(point, letter):
        names = (name for name in point.values if name.removeprefix("sum(")[0] == letter)
        return sum(point.values[name] for name in names) / patches

    model = ring(patches)
    endemic, free = equilibria(model)
    assert (total(endemic, "S"), total(endemic, "I")) == close(endemic_patch())
    assert (total(free, "S"), total(free, "I")) == close((RING["N"], 0))
    assert (endemic.stable, free.stable) == (True, False)
    assert free.eigenvalues == close((0.38,))
    assert r0(model, [n for n in model.states if n[0] == "I"]).value == close(0.6 / 0.22)


@pytest.mark.parametrize(
    ("births", "laws", "counted"), [(0.02, 1, False), (0.02, 1, True), (0.02002, 0, True)]
)
def test_migration_round_a_ring_conserves_the_total_alone(births, laws, counted):
    model = resting.joined_ring(np.linspace(0.1, 0.6, 300), counted).with_values({"births": births})
    found = [list(law.values()) for law in FlatModel(model).laws]
    assert found == [close([1] * 900)] * laws


def test_infection_that_lasts_in_one_patch_of_a_ring():
    # Away from that patch it falls by a factor of about 5 with each step.
    contacts = np.append(0.9, np.full(119, 0.05))
    model = resting.joined_ring(contacts)
    sides = resting.sides_of_ring(120)
    leaving = (0.22 + 2 * RING["move"]) * np.eye(120) - RING["move"] * sides

    endemic, free = equilibria(model)
    assert (endemic.stable, free.stable) == (True, False)
    assert sum(endemic.values.values()) == close(120 * RING["N"])
    assert endemic.values["sum(R)"] == close(endemic.values["sum(I)"] * RING["g"] / RING["m"])
    assert free.eigenvalues == close((np.linalg.eigvalsh(np.diag(contacts) - leaving).max(),))
    generation = contacts[:, None] * np.linalg.inv(leaving)
    assert r0(model, "I").value == close(np.abs(np.linalg.eigvals(generation)).max())


def test_a_ring_below_the_threshold_has_one_feasible_equilibrium():
    (point,) = equilibria(resting.joined_ring(np.full(60, 0.1)))
    assert point.values == close({"sum(S)": 60 * RING["N"], "sum(I)": 0, "sum(R)": 0})
    assert point.stable


# The property: a change of units changes nothing.
MODELS = {
    "births": (BIRTHS, "I"),
    "seir": (resting.SEIR, "E,I"),
    "virus": (resting.VIRUS, "I,V"),
    "chemostat": (resting.CHEMOSTAT, "X"),
    "predation": (resting.PREDATION, None),
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(MODELS)))
def test_units_change_no_equilibrium_and_no_r0(seed, name):
    model, infected = MODELS[name]
    expected = equilibria(model)
    assert len(expected) > 1

    decades = np.random.default_rng(seed).uniform(-12, 12, (2, len(model.states) + 1))
    decades[0] = 12 * np.sign(decades[0])
    for (*sizes, time), written in zip(10**decades, (lambda m: m, multiplied_out), strict=True):
        factors = dict(zip(model.states, sizes, strict=True))
        other = written(in_other_units(model, factors, time))
        for point, known in zip(equilibria(other), expected, strict=True):
            values = [point.values[state] / factors[state] for state in model.states]
            np.testing.assert_allclose(values, [known.values[s] for s in model.states], rtol=1e-9)
            np.testing.assert_allclose(np.divide(point.eigenvalues, time), known.eigenvalues, 1e-7)
            assert (point.type, point.negative) == (known.type, known.negative)
        if infected:
            assert r0(other, infected).value == close(r0(model, infected).value)
