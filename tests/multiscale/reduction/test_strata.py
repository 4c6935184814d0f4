"""Stratified reductions, against a SciPy solve of the cells written out."""

import numpy as np
import pytest
from oracles import scipy_solve, slope, stacked

from multiscale import Model, Strata, reduce, simulate

RISK, START = np.array([1.5, 1.0, 0.5, 0.8, 0.3, 1.2]), np.array([3.0, 2, 1, 1, 2, 4])
AGE, CONTACTS = np.tile([0, 1, 2], 2), np.array([[1, 0.2, 0], [1.5, 0.5, 0.1], [0, 2, 0.3]])
SAME_TOWN = np.kron(np.eye(2), np.ones((3, 3)))
AGEING = np.kron(np.eye(2), [[-1, 0, 0], [1, -1, 0], [0, 1, 0]])
MIXING = {
    "sum(I)": np.ones((6, 6)),
    "contact(I, C)": CONTACTS[AGE[:, None], AGE],
    "sum_over(I, age)": SAME_TOWN,
}


def seir(infectives, ageing):
    """Each cell has its own susceptibility, and there is a latent compartment."""
    table = {"town": [*"aaabbb"], "age": AGE, "risk": RISK, "S0": START}
    matrices = {"C": {"axis": "age", "classes": [0, 1, 2], "values": CONTACTS}}
    flows = [
        {"from": "S", "to": "E", "rate": f"risk*S*(0.04*{infectives}/eps + 0.1)"},
        {"from": "E", "to": "I", "rate": "3*E/eps"},
        {"from": "I", "to": "R", "rate": "2*I/eps"},
        *({"from": s, "to": s, "along": "age", "rate": f"{ageing}*{s}"} for s in "SEI" if ageing),
    ]
    return Model(
        {"S": "0.2 - 0.1*S"},
        {"S": "S0", "E": 0, "I": "0.1*S0", "R": 0},
        {"eps": 0.01},
        flows=flows,
        strata=Strata(table, ["town", "age"], [*"SEI"], matrices),
        small="eps",
        time=3,
    )


@pytest.mark.parametrize(
    ("infectives", "ageing", "order"),
    [
        ("sum(I)", 0, 0),
        ("sum(I)", 0.5, 1),
        ("contact(I, C)", 0.5, 0),
        ("contact(I, C)", 0, 1),
        ("sum_over(I, age)", 0, 0),
    ],
)
def test_observed_order(infectives, ageing, order):
    def field(t, y):
        cells = S, E, I = y[:-1].reshape(3, 6)
        new = RISK * S * (0.04 * MIXING[infectives] @ I / eps + 0.1)
        rates = [0.2 - 0.1 * S - new, new - 3 * E / eps, (3 * E - 2 * I) / eps]
        return np.append(rates + ageing * cells @ AGEING.T, 2 * I.sum() / eps)

    reduced, times = reduce(seir(infectives, ageing), order), np.linspace(1, 3, 9)
    assert reduced.fast == ("E", "I")
    ladder, errors = [4e-3, 1e-3], []
    for eps in ladder:
        exact = scipy_solve(field, np.hstack([START, 0 * START, START / 10, 0]), times)
        found = simulate(reduced.with_values({"eps": eps}), times, rtol=1e-11, atol=1e-13)
        errors.append(np.abs(stacked(found, "SEIR") - exact).max())
    assert slope(ladder, errors) == pytest.approx(order + 1, abs=0.05)
