"""The layer's Jacobian on the manifold: which states are fast, and how fast they decay."""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, islice

import numpy as np

from multiscale.errors import ReductionError
from multiscale.model.calculus import along
from multiscale.model.memo import remembered
from multiscale.model.model import Model, with_values_of
from multiscale.model.nodes import TIME, symbol
from multiscale.model.reading import derived
from multiscale.model.scales import layer_field, layer_problem
from multiscale.solvers.layer import Layer
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.rightmost import rightmost
from multiscale.solvers.linalg.triangular import eigenvalues
from multiscale.solvers.numeric.form import NumericalForm, Values

# An eigenvalue this far below the fastest counts as zero. If the layer has found a slower mode to
# be real, the bound is the second share of that.
ZERO, _BELOW_THE_SLOWEST = 1e-8, 0.1
# An exponential approach has ended long before so many time constants.
_NOT_EXPONENTIAL = 1e7
# So many sets of fast states are compared at most, and fewer if their determinants would together
# take more multiplications than the second number.
_MOST_SUBSETS, _MOST_MULTIPLICATIONS = 3000, 10**9


class UnevenCells(ReductionError):
    """No set of states is fast in every cell. A rewriting of the model may have one."""


def frozen_layer(model: Model) -> NumericalForm:
    """The layer problem with slow time left in it, for its Jacobian at any t."""
    field = layer_field(model)
    if not any(rate.has(TIME) for rate in field.values()):
        return NumericalForm(layer_problem(model))
    frozen = remembered(
        model, "frozen layer", lambda: model.replace(equations=derived(field), flows=None)
    )
    return NumericalForm(with_values_of(frozen, model))


def leading_of(matrices: np.ndarray, count: int) -> np.ndarray:
    """For each of (..., size, size): of its `count` largest eigenvalues, the one furthest right."""
    spectrum = eigenvalues(matrices) if matrices.ndim == 2 else np.linalg.eigvals(matrices)
    spectrum = spectrum.astype(complex)
    return np.take_along_axis(spectrum, np.argsort(-np.abs(spectrum))[..., :count], -1).max(axis=-1)


def leading_eigenvalue(
    layer: NumericalForm, fast: Collection[str], values: Values, t: float = 0.0
) -> complex:
    """Of the eigenvalues across the manifold, the one of largest real part. NaN if undefined."""
    matrix = layer.jacobian(values, t)
    try:
        if not isinstance(matrix, LowRank):
            return complex(leading_of(matrix, len(fast)))
        z = layer.positions(fast)
        x = np.delete(np.arange(matrix.shape[0]), z)
        # On the manifold the Jacobian has the rank of its z block, and this has its other spectrum.
        across, push = matrix.part(z, z), matrix.part(z, x)
        if not push.is_zero() and not (feedback := push @ matrix.part(x, z)).is_zero():
            across = across + across.inverse() @ feedback
        shared = int(np.sum(z < len(layer.system.shared)))
        return rightmost(across, shared)
    except (np.linalg.LinAlgError, ValueError, RuntimeError):
        return complex(np.nan)


def not_hyperbolic(detail: str) -> ReductionError:
    return ReductionError(
        f"The critical manifold is not normally hyperbolic: {detail} The theorem does not apply, "
        "and the solution typically scales with a root of eps.",
        "isolated",
    )


def fast_states(model: Model, layer: Layer) -> tuple[str, ...]:
    """The states to eliminate. Raises ReductionError unless the layer's end attracts."""
    problem, end = layer.form, layer.end()
    zero = _zero_rate(layer)
    try:
        chosen = _choose(model, problem, end, zero)
    except np.linalg.LinAlgError:
        raise _beyond_the_method(model) from None
    fast = tuple(name for name in model.states if name in chosen)
    where = f"the layer ends at {describe(end, layer)}"
    if not fast:
        raise not_hyperbolic(f"{where}, where every eigenvalue of its Jacobian is zero.")
    leading = leading_eigenvalue(problem, fast, end)
    if model.strata and not abs(leading) > zero:
        raise _beyond_the_method(model)
    if leading.real > zero:
        raise ReductionError(
            f"The quasi-equilibrium repels: {where}, where its Jacobian has the eigenvalue "
            f"{number(leading)}. The least disturbance leaves it.",
            "attracting",
        )
    if not leading.real < -zero:
        raise not_hyperbolic(f"{where}, where its Jacobian has the eigenvalue {number(leading)}.")
    if -leading.real * layer.duration > _NOT_EXPONENTIAL:
        raise not_hyperbolic(f"{where}, which it nears like a power of time, not exponentially.")
    return fast


def number(value: complex) -> str:
    return f"{value.real:.4g}" + (f" ± {abs(value.imag):.4g}i" if value.imag else "")


def describe(values: Values, layer: Layer) -> str:
    """A point in a few words, with totals for per-cell states, and zero for what has died out."""
    parts = []
    for name, value in values.items():
        total = np.sum(value) if np.max(np.abs(value)) > 1e-7 * layer.scales[name] else 0.0
        parts.append(f"{f'sum({name})' if np.ndim(value) else name} = {total:.5g}")
    return ", ".join(parts[:8]) + ", ..." * (len(parts) > 8)


def _beyond_the_method(model: Model) -> ReductionError:
    if not model.strata:
        return ReductionError("No set of states is fast: the layer's Jacobian is singular on each.")
    return UnevenCells(
        "The fast directions are not the same states in every cell, and that is not because a "
        "factor is 0 in some cells, or because a total of the fast states, plain or weighted by a "
        "column, is conserved. The manifold may not be normally hyperbolic. Write the model "
        "without [strata] to reduce it."
    )


def _zero_rate(layer: Layer) -> float:
    """An eigenvalue below this counts as zero."""
    reference = max(layer.form.fastest_rate(point) for point in (layer.start, layer.end()))
    return min(ZERO * reference, _BELOW_THE_SLOWEST * (layer.slowest or np.inf))


def _cell_blocks(problem: NumericalForm, end: Values) -> np.ndarray:
    """The Jacobian within each cell, with the couplings held fixed: (cells, states, states)."""
    first, count = len(problem.system.shared), len(problem.system.cells)
    blocks = np.zeros((problem.system.size, count, count))
    for i, row in enumerate(problem.slopes(end)[first : first + count]):
        for j in range(count):
            blocks[:, i, j] = row.get(first + j, 0.0)
    return blocks


def fast_in_cells(model: Model, layer: Layer, cells: np.ndarray) -> list[str]:
    """The per-cell states that are fast in those of some cells that have the most."""
    blocks, zero = _cell_blocks(layer.form, layer.end())[cells], _zero_rate(layer)
    ranks = (np.abs(np.linalg.eigvals(blocks)) > zero).sum(axis=1)
    return _best_minor(model, layer.form.system.cells, blocks[ranks == ranks.max()], zero)


def _choose(model: Model, problem: NumericalForm, end: Values, zero: float) -> list[str]:
    system = problem.system
    first, count = len(system.shared), len(system.cells)
    if not problem.is_differentiable(end):
        raise ReductionError(
            "The fast terms have no finite derivative where the layer ends.", "smooth"
        )
    if not count:
        whole = problem.jacobian(end)
        dense = whole.apply(np.eye(first)) if isinstance(whole, LowRank) else whole
        return _best_minor(model, system.shared, dense[None], zero)
    in_cells = _best_minor(model, system.cells, _cell_blocks(problem, end), zero)
    matrix, z = problem.jacobian(end), problem.positions(in_cells)
    assert isinstance(matrix, LowRank)
    shared, identity = np.arange(first), np.eye(first)
    schur = matrix.part(shared, shared).apply(identity)
    if in_cells and first and (push := matrix.part(z, shared).apply(identity)).any():
        schur -= matrix.part(shared, z).apply(matrix.part(z, z).inverse().apply(push))
    return in_cells + _best_minor(model, system.shared, schur[None], zero)


def _best_minor(model: Model, names: Sequence[str], blocks: np.ndarray, zero: float) -> list[str]:
    """States whose principal minor in each of `blocks`, (count, size, size), has the full rank.

    Principal minors, like eigenvalues, do not depend on the units of the states.
    """
    sizes = np.abs(np.linalg.eigvals(blocks))
    ranks = (sizes > zero).sum(axis=1)
    if ranks.min() != ranks.max():
        raise _beyond_the_method(model)
    whole = np.log(np.where(sizes > zero, sizes, 1.0)).sum(axis=1)
    field = {state.name: rate for state, rate in layer_field(model).items()}
    states = {symbol(name) for name in field}
    active = [i for i, name in enumerate(names) if field[name] != 0]
    # A graph over the other states cannot turn vertical where its minor is a constant.
    moving = np.zeros((len(names), len(names)), int)
    column_of = {symbol(name): j for j, name in enumerate(names)}
    for i in active:
        rate = field[names[i]]
        for state in rate.free_symbols & column_of.keys():
            moving[i, column_of[state]] = len(along(rate, {state: 1}).free_symbols & states)

    def merit(subset: tuple[int, ...]) -> tuple[bool, float, float]:
        rows = np.array(subset, int)
        size = float(np.min(np.linalg.slogdet(blocks[:, rows[:, None], rows])[1] - whole))
        return size > np.log(1e-6), -moving[rows[:, None], rows].sum(), round(size, 9)

    affordable = 1 + 3 * _MOST_MULTIPLICATIONS // max(int(ranks[0]), 1) ** 3
    subsets = [*islice(combinations(reversed(active), ranks[0]), min(affordable, _MOST_SUBSETS))]
    best = max([*subsets, *_by_pivoting(blocks[0], ranks[0])], key=merit) if ranks[0] else ()
    return [names[i] for i in best]


def _by_pivoting(matrix: np.ndarray, rank: int) -> Iterator[tuple[int, ...]]:
    """The choice of Gaussian elimination on the diagonal, for models too large to try them all."""
    matrix, chosen = matrix.copy(), []
    for _ in range(rank):
        k = int(np.argmax(np.abs(np.diagonal(matrix))))
        if matrix[k, k] == 0:
            return
        chosen.append(k)
        rows = np.flatnonzero(matrix[:, k])
        matrix[rows] -= np.outer(matrix[rows, k], matrix[k]) / matrix[k, k]
    yield tuple(chosen)
