"""Mixing and ageing in the kernel for strata, against SciPy on matrices written by hand."""

from itertools import product

import numpy as np
import pytest
from oracles import scipy_solve

from multiscale import InputError, Model, Strata, simulate, sweep

TIMES = np.linspace(0, 4, 5)
MIXING = np.array([[2.0, 0.5, 0.0], [0.1, 1.0, 0.3], [0.7, 0.0, 1.5]])


def population(is_ragged):
    """Three groups by five ages by three places. Ragged chains have gaps, and are shuffled."""
    cells = np.array(list(product(range(3), range(5), range(3))))
    draw = np.random.default_rng(1)
    if is_ragged:
        # The first five keep the classes of age in their order.
        rest = np.setdiff1d(np.arange(len(cells)), 3 * np.arange(5))
        cells = cells[[*3 * np.arange(5), *draw.permutation(rest)[:29]]]
    table = dict(zip(("group", "age", "place"), cells.T, strict=True))
    return table | {"w": draw.uniform(0.5, 1.5, len(cells))}


def model_of(table, force, flow):
    matrix = {"axis": "group", "classes": [0, 1, 2], "values": MIXING.tolist()}
    strata = Strata(table, ["group", "age", "place"], ["S", "I"], {"m": matrix})
    equations = {
        "S": f"-b*{force}*S + {flow.replace('X', 'S')}",
        "I": f"b*{force}*S - 1000*I + {flow.replace('X', 'I')}",
        "R": "1000*sum(I)",
    }
    return Model(equations, {"S": "w", "I": "w^2/100", "R": 0}, {"b": 40}, strata=strata)


def matrices(table):
    group, age, place, w = (np.asarray(column) for column in table.values())
    same = group[:, None] == group
    before = same & (place[:, None] == place) & (age[:, None] == age + 1)
    forces = {
        "sum(w*I)": np.outer(np.ones(len(w)), w),
        "contact(w*I, m)": MIXING[group][:, group] * w,
        "(sum_by(I, group) + sum_by(w*I, place))": same + (place[:, None] == place) * w,
    }
    flows = {
        "0": 0 * before,
        "previous(w*X, age) - w*X*following(1, age)": before * w - np.diag(w * before.any(axis=0)),
        "following(X, age) - X": before.T - np.eye(len(w)),
        "previous(previous(X, age), age) - X": 1.0 * before @ before - np.eye(len(w)),
    }
    return forces, flows


def exact(table, force, flow, b):
    w = table["w"]

    def field(t, y):
        S, I = np.split(y[:-1], 2)
        infections = b * (force @ I) * S
        return [*(flow @ S - infections), *(infections - 1000 * I + flow @ I), 1000 * I.sum()]

    return scipy_solve(field, [*w, *w**2 / 100, 0], TIMES)


def joined(result):
    return np.vstack([result["S"].T, result["I"].T, result["R"]])


@pytest.mark.parametrize(
    ("is_ragged", "force", "flow"),
    [(False, 1, 0), (False, 1, 1), (True, 0, 1), (True, 2, 2), (True, 1, 3)],
)
def test_one_solve_and_a_sweep(is_ragged, force, flow):
    table = population(is_ragged)
    forces, flows = (list(found.items()) for found in matrices(table))
    (force, by_force), (flow, by_flow) = forces[force], flows[flow]
    model = model_of(table, force, flow)

    single = simulate(model, TIMES, driver="kernel", rtol=1e-8)
    np.testing.assert_allclose(joined(single), exact(table, by_force, by_flow, 40), atol=2e-6)
    swept = sweep(model, {"b": [40, 70]}, TIMES, rtol=1e-8)
    assert swept.attrs["driver"] == "kernel"
    expected = exact(table, by_force, by_flow, 70)
    np.testing.assert_allclose(joined(swept.isel(run=1)), expected, atol=2e-6)
    # A wrong Jacobian would show in the number of steps.
    assert single.attrs["steps"] < 1.05 * simulate(model, TIMES, rtol=1e-8).attrs["steps"]


def test_a_dose_and_a_switch_beside_a_chain():
    # Each of 12 ages feeds the next, so a dose in the first gives the Poisson distribution.
    strata = Strata({"age": range(12), "first": np.eye(12)[0]}, ["age"], ["x"])
    equations = {"x": "previous(x, age) - x", "y": "sum(first*x) > 0.5"}
    dose = [{"at": 1, "set": {"x": "x + first"}}]
    model = Model(equations, {"x": 0, "y": 0}, strata=strata, events=dose)
    result = simulate(model, [3], driver="kernel")
    poisson = np.exp(-2) * np.cumprod([1, *2 / np.arange(1, 12)])
    np.testing.assert_allclose(result["x"][0], poisson, rtol=1e-4)
    np.testing.assert_allclose(result["y"], np.log(2), rtol=1e-5)


@pytest.mark.parametrize(
    ("flow", "reason"),
    [
        ("previous(X, age) + following(X, age) - 2*X", "one way along one axis"),
        ("previous(X, age) + previous(X, place) - 2*X", "one way along one axis"),
        ("where(previous(X, age) > 1, -X, 0)", "in a switch or an event"),
    ],
)
def test_what_the_kernel_leaves_to_other_drivers(flow, reason):
    with pytest.raises(InputError, match=reason):
        simulate(model_of(population(False), "sum(I)", flow), TIMES, driver="kernel")
