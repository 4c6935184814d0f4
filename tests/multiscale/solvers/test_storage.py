"""The dense, banded, sparse and bordered LU of written-out models, against SciPy and NumPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm, solve

from multiscale import Model, simulate
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.drivers.direct import Direct
from multiscale.solvers.drivers.taped import Context
from multiscale.solvers.linalg import triangular
from multiscale.solvers.linalg.storage import Kind, storage_for
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.numeric.written_out import written_out

# The states that feed state i of n, the size, the right storage, and whether all share a total.
SHAPES = {
    "dense": (lambda i, n: range(n), 12, Kind.DENSE, False),
    "banded": (lambda i, n: [(i + 7) % n, (i - 14) % n], 60, Kind.BANDED, False),
    "sparse": (lambda i, n: [0, i // 2, min(2 * i + 1, n - 1)], 260, Kind.SPARSE, False),
    "bordered": (lambda i, n: [(i + 1) % n], 260, Kind.SPARSE, True),
}


@pytest.fixture(scope="module", params=SHAPES)
def linear(request):
    """A stiff model x' = A x, its matrix A, its storage and the size of its border."""
    feeders, size, kind, has_total = SHAPES[request.param]
    draw, matrix = np.random.default_rng(0), np.zeros((size, size))
    for i in range(size):
        matrix[i, list(feeders(i, size))] = draw.integers(1, 10, len(feeders(i, size)))
        matrix[i, i] = -matrix[i].sum() - 1 - i / 1024
        matrix[i] *= 10 ** draw.integers(4)
    rates = [" + ".join(f"{row[j]}*x{j}" for j in np.flatnonzero(row)) for row in matrix]
    equations = {f"x{i}": rate + " - total/100" * has_total for i, rate in enumerate(rates)}
    start = dict(zip(equations, draw.random(size).round(3), strict=True))
    model = Model(equations, start, definitions={"total": " + ".join(equations)})
    return model, matrix - has_total / 100, kind, int(has_total)


def test_a_solve_agrees_with_the_matrix_exponential(linear):
    model, matrix, kind, border = linear
    written = written_out(NumericalForm(model).system)
    assert (written.storage.kind, written.unknowns - written.states) == (kind, border)
    found = simulate(model, [0, 0.5], rtol=1e-8, atol=1e-10).to_dataarray().values
    np.testing.assert_allclose(found[:, 1], expm(0.5 * matrix) @ found[:, 0], atol=1e-7)


def test_the_factors_solve_a_system_that_needs_pivoting(linear):
    model, matrix, *_ = linear
    form, size = NumericalForm(model), len(matrix)
    written = written_out(form.system)
    context = Context(written, None, form.constants)
    dynamics = Direct(form.system, watched=False)._dynamics(context, np.array([0, 1]))
    rhs = np.cos(np.arange(size))
    # The later shifts each cancel an entry of the diagonal.
    for shift in [3.0, *np.diagonal(matrix)[[1, 5, 11]]]:
        solver, _ = dynamics.linearise(0.0, State(np.ones(size), []), shift, None)
        expected = solve(shift * np.eye(size) - matrix, rhs)
        error = solver(State(rhs, [])).shared - expected
        assert np.abs(error).max() < 1e-8 * np.abs(expected).max()


def test_the_jacobian_is_whole_again_without_its_border(linear):
    model, matrix, *_ = linear
    found = NumericalForm(model).jacobian(dict.fromkeys(model.states, 1.0))
    np.testing.assert_allclose(found, matrix, atol=1e-10)


def storage_of(size, rows, columns):
    links = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size))
    pattern = (links + links.T + sparse.eye_array(size)).tocoo()
    return storage_for(pattern.row.astype(int), pattern.col.astype(int), size), pattern


def test_the_storage_follows_the_pattern_whatever_the_order_of_the_states():
    draw = np.random.default_rng(0)
    i, shuffled = np.arange(1, 2025), draw.permutation(2025)
    chain, _ = storage_of(2025, shuffled[i], shuffled[i - 1])
    assert (chain.kind, chain.lower, chain.upper) == (Kind.BANDED, 1, 1)
    assert storage_of(300, *draw.integers(300, size=(2, 6000)))[0].kind is Kind.DENSE

    # Eliminated from its leaves, a tree has no fill. In a bad order it has a great deal.
    tree, pattern = storage_of(2025, shuffled[i], shuffled[(i - 1) // 2])
    entries = np.zeros(tree.length)
    entries[tree.places] = np.where(pattern.row == pattern.col, 4.0, -1.0)
    factors = tree.sparse_solver(entries).__self__
    assert factors.L.nnz + factors.U.nnz == pattern.nnz + 2025
    assert np.isnan(tree.sparse_solver(0 * entries)(np.ones(2025))).all()


@pytest.mark.parametrize("links", [0, 130, 2000])
def test_eigenvalues_by_blocks(links):
    draw = np.random.default_rng(links)
    matrix = np.diag(np.arange(1.0, 101))
    matrix[tuple(draw.integers(100, size=(2, links)))] = draw.normal(0, 10, links)
    distances = np.abs(triangular.eigenvalues(matrix)[:, None] - np.linalg.eigvals(matrix))
    assert distances.shape == (100, 100)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-8
