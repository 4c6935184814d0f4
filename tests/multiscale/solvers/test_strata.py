import itertools

import numpy as np
import pytest
from oracles import full_solution, hiv7, scipy_solve, stacked
from scipy import sparse

from multiscale import Model, Strata, load, simulate
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.arithmetic.state import leaves
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.rightmost import rightmost
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.step.dynamics import FormulaDynamics


def random_model(seed):
    """A model with a random choice of couplings, and its field written with dense matrices."""
    draw = np.random.default_rng(seed)
    labels = np.array(
        list(itertools.product(range(draw.integers(2 if seed < 6 else 4, 7)), range(3)))
    )
    group, age = np.delete(labels, draw.integers(3, len(labels)), axis=0).T
    cells, contacts = len(age), draw.random((3, 3))
    same_group, rate = group[:, None] == group, draw.uniform(0.5, 2, cells)
    couplings = {
        "sum({})": np.ones((cells, cells)),
        "sum_by({}, age)": age[:, None] == age,
        "sum_over({}, age)": same_group,
        "contact({}, C)": contacts[age[:, None], age],
        "previous({}, age)": same_group & (age[:, None] - 1 == age),
        "following({}, age)": same_group & (age[:, None] + 1 == age),
    }
    texts = [list(couplings)[i] for i in (seed % 6, *draw.integers(6, size=2))]
    texts = texts if seed < 6 else texts[:1] * 3
    a, b, c = (1.0 * couplings[text] for text in texts)
    matrix = {"axis": "age", "classes": [0, 1, 2], "values": contacts}
    table = {"group": group, "age": age, "k": rate}
    model = Model(
        {
            "w": "sum(k*u*v) - w^2",
            "u": f"w - k*u*{texts[0].format('v')}",
            "v": f"sin(u) - 30*v + {texts[1].format('u*' + texts[2].format('w*v'))}/20",
        },
        {"w": 1, "u": "k", "v": "1/k"},
        strata=Strata(table, ["group", "age"], ["u", "v"], {"C": matrix}),
    )

    def field(t, y):
        w, (u, v) = y[0], np.split(y[1:], 2)
        dv = np.sin(u) - 30 * v + b @ (u * (c @ (w * v))) / 20
        return np.hstack([rate @ (u * v) - w**2, w - rate * u * (a @ v), dv])

    return model, field, np.hstack([1, rate, 1 / rate])


@pytest.mark.parametrize("seed", [*range(6), 10])
def test_structured_algebra_and_solve_agree_with_dense_ones(seed):
    model, field, start = random_model(seed)
    form, size = NumericalForm(model), len(start)
    dense = np.array([field(0, start + 1e-30j * unit).imag / 1e-30 for unit in np.eye(size)]).T

    def named(y):
        return dict(zip("wuv", [y[0], *np.split(y[1:], 2)], strict=True))

    np.testing.assert_allclose(form.jacobian(named(start)).apply(np.eye(size)), dense, atol=1e-12)
    rhs, y = np.cos(np.arange(size)), form.system.pack(named(start))
    solve, _ = FormulaDynamics(NUMPY, form.system, form.constants).linearise(0.0, y, 3.0)
    found = np.hstack(leaves(solve(form.system.pack(named(rhs)))))
    np.testing.assert_allclose(found, np.linalg.solve(3 * np.eye(size) - dense, rhs), atol=1e-11)
    times = np.linspace(0, 1, 5)
    expected = scipy_solve(field, start, times)
    for driver in ("direct", "xla"):
        result = stacked(simulate(model, times, rtol=1e-9, atol=1e-11, driver=driver), "wuv")
        np.testing.assert_allclose(result, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_rightmost_eigenvalue_agrees_with_a_dense_one(seed):
    draw = np.random.default_rng(seed)
    cells, width, rank = 120, draw.integers(1, 3), draw.integers(1, 4)
    blocks = 0.3 * draw.normal(size=(cells, width, width))
    blocks -= draw.uniform(1, 10, (cells, 1, 1)) * np.eye(width)
    left, right = draw.random((cells * width, rank)), draw.random((rank, cells * width))
    core = draw.normal(size=(rank, rank)) * 10 ** draw.uniform(-2.5, 0)
    matrix = LowRank(sparse.csr_array(sparse.block_diag(blocks)), left @ core, right)
    expected = np.linalg.eigvals(matrix.apply(np.eye(cells * width))).real.max()
    assert rightmost(matrix).real == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_rightmost_eigenvalue_is_exact_with_a_few_kinds_of_cell(seed):
    draw = np.random.default_rng(seed)
    kinds = [draw.normal(size=(width, width)) - 3 * np.eye(width) for width in (1, 2, 2, 3)]
    blocks = sparse.csr_array(
        sparse.block_diag([kinds[k] for k in [3, *draw.integers(3, size=80)]])
    )
    size, rank = blocks.shape[0], seed % 4
    matrix = LowRank(blocks, draw.normal(size=(size, rank)), draw.normal(size=(rank, size)) / 9)
    expected = np.linalg.eigvals(matrix.apply(np.eye(size))).real.max()
    assert rightmost(matrix).real == pytest.approx(expected, rel=1e-10)


def test_a_contact_matrix_has_the_infected_class_in_its_rows():
    # Adults infect children, and children infect nobody. The matrix lists adults first.
    matrix = {"axis": "age", "classes": ["adult", "child"], "values": [[0, 0], [2, 0]]}
    strata = Strata({"age": ["child", "adult"], "I": [5, 1]}, ["age"], ["S"], {"C": matrix})
    result = simulate(Model({"S": "-S*contact(I, C)"}, {"S": 1}, strata=strata), [1], rtol=1e-9)
    np.testing.assert_allclose(result["S"], [[np.exp(-2), 1]], rtol=1e-7)


def test_ageing_moves_people_up_and_loses_nobody():
    strata = Strata({"age": ["young", "middle", "old"], "x0": [1, 0, 0]}, ["age"], ["x"])
    flows = [{"from": "x", "to": "x", "along": "age", "rate": "x"}]
    result = simulate(Model(initial={"x": "x0"}, flows=flows, strata=strata), [2], rtol=1e-9)
    poisson = np.exp(-2) * np.array([1, 2])
    np.testing.assert_allclose(result["x"], [[*poisson, 1 - poisson.sum()]], rtol=1e-7)


def test_group_totals_of_cells_are_those_of_the_unstratified_model():
    times = np.linspace(1, 40, 40)
    result = simulate(load("hiv_cells"), times, rtol=1e-11, atol=1e-16)
    totals = result[["S", "I"]].groupby("group").sum().sel(group=["PS", "HSH", "CPN"])
    found = np.vstack([stacked(totals.transpose("t", ...), "SI"), result["R"]])
    np.testing.assert_allclose(found, full_solution(hiv7, 1e-3, times), rtol=1e-8)
