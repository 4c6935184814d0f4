"""The layer's Jacobian on the manifold: which states are fast, and how fast they decay."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations, islice

import numpy as np
import sympy as sp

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

# An eigenvalue this far below the fastest counts as zero.
ZERO = 1e-8
# If the layer has found a slower mode to be real, the bound is this share of its rate.
_BELOW_THE_SLOWEST = 0.1
# An exponential approach has ended long before so many time constants.
_NOT_EXPONENTIAL = 1e7
# So many sets of fast states are compared at most.
_MOST_SUBSETS = 3000
# Fewer are, if their determinants would together take more multiplications than this.
_MOST_MULTIPLICATIONS = 10**9
# A minor is safely regular above this share of the product of the fast eigenvalues.
_REGULAR_MINOR = 1e-6
# Minors whose logarithms agree to so many places are equal, so that rounding does not choose.
_MINOR_PLACES = 9
# A message shows 0 for a state below this share of its size, and names so many states.
_SHOWN_AS_ZERO = 1e-7
_STATES_SHOWN = 8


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
    largest = np.argsort(-np.abs(spectrum))[..., :count]
    # NumPy orders complex numbers by their real parts first.
    return np.take_along_axis(spectrum, largest, -1).max(axis=-1)


def leading_eigenvalue(
    layer: NumericalForm, fast: Collection[str], values: Values, t: float = 0.0
) -> complex:
    """Of the eigenvalues across the manifold, the one of largest real part. NaN if undefined."""
    jacobian = layer.jacobian(values, t)
    try:
        if not isinstance(jacobian, LowRank):
            return complex(leading_of(jacobian, len(fast)))
        z = layer.positions(fast)
        shared = int(np.sum(z < len(layer.system.shared)))
        return rightmost(_across_the_manifold(jacobian, z), shared)
    except (np.linalg.LinAlgError, ValueError, RuntimeError):
        return complex(np.nan)


def _across_the_manifold(jacobian: LowRank, z: np.ndarray) -> LowRank:
    """J_zz + J_zz^-1 J_zx J_xz, whose eigenvalues are those of J that are not zero.

    That holds on the manifold, where J has the rank of J_zz.
    """
    x = np.delete(np.arange(jacobian.shape[0]), z)
    own = jacobian.part(z, z)
    push = jacobian.part(z, x)
    if push.is_zero():
        return own
    feedback = push @ jacobian.part(x, z)
    return own if feedback.is_zero() else own + own.inverse() @ feedback


def not_hyperbolic(detail: str) -> ReductionError:
    return ReductionError(
        f"The critical manifold is not normally hyperbolic: {detail} The theorem does not apply, "
        "and the solution typically scales with a root of eps.",
        "isolated",
    )


def fast_states(model: Model, layer: Layer) -> tuple[str, ...]:
    """The states to eliminate. Raises ReductionError unless the layer's end attracts."""
    problem = layer.form
    end = layer.end()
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
    """An eigenvalue as text. A complex one stands for its pair."""
    return f"{value.real:.4g}" + (f" ± {abs(value.imag):.4g}i" if value.imag else "")


def describe(values: Values, layer: Layer) -> str:
    """A point in a few words, with totals for per-cell states, and zero for what has died out."""
    parts = []
    for name, value in values.items():
        is_alive = np.max(np.abs(value)) > _SHOWN_AS_ZERO * layer.scales[name]
        total = np.sum(value) if is_alive else 0.0
        label = f"sum({name})" if np.ndim(value) else name
        parts.append(f"{label} = {total:.5g}")
    if len(parts) > _STATES_SHOWN:
        parts[_STATES_SHOWN:] = ["..."]
    return ", ".join(parts)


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
    first = len(problem.system.shared)
    count = len(problem.system.cells)
    blocks = np.zeros((problem.system.size, count, count))
    for i, row in enumerate(problem.slopes(end)[first : first + count]):
        for j in range(count):
            blocks[:, i, j] = row.get(first + j, 0.0)
    return blocks


def fast_in_cells(model: Model, layer: Layer, cells: np.ndarray) -> list[str]:
    """The per-cell states that are fast in those of some cells that have the most."""
    blocks = _cell_blocks(layer.form, layer.end())[cells]
    zero = _zero_rate(layer)
    ranks = (np.abs(np.linalg.eigvals(blocks)) > zero).sum(axis=1)
    return _best_minor(model, layer.form.system.cells, blocks[ranks == ranks.max()], zero)


def _choose(model: Model, problem: NumericalForm, end: Values, zero: float) -> list[str]:
    """Fast states whose own block of the Jacobian is regular: first in the cells, then shared."""
    if not problem.is_differentiable(end):
        raise ReductionError(
            "The fast terms have no finite derivative where the layer ends.", "smooth"
        )
    system = problem.system
    shared = np.arange(len(system.shared))
    identity = np.eye(len(shared))
    if not system.cells:
        whole = problem.jacobian(end)
        dense = whole.apply(identity) if isinstance(whole, LowRank) else whole
        return _best_minor(model, system.shared, dense[None], zero)

    in_cells = _best_minor(model, system.cells, _cell_blocks(problem, end), zero)

    # The shared states are judged by their Schur complement, with those states eliminated.
    jacobian = problem.jacobian(end)
    assert isinstance(jacobian, LowRank)
    schur = jacobian.part(shared, shared).apply(identity)
    if in_cells and len(shared):
        z = problem.positions(in_cells)
        push = jacobian.part(z, shared).apply(identity)
        if push.any():
            response = jacobian.part(z, z).inverse().apply(push)
            schur -= jacobian.part(shared, z).apply(response)
    return in_cells + _best_minor(model, system.shared, schur[None], zero)


def _best_minor(model: Model, names: Sequence[str], blocks: np.ndarray, zero: float) -> list[str]:
    """States whose principal minor in each of `blocks`, (count, size, size), has the full rank.

    Principal minors, like eigenvalues, do not depend on the units of the states. Of the regular
    ones, that which varies least with the states is best, since a graph over the other states
    cannot turn vertical where its minor is a constant. Among those, the largest is.
    """
    magnitudes = np.abs(np.linalg.eigvals(blocks))
    ranks = (magnitudes > zero).sum(axis=1)
    if ranks.min() != ranks.max():
        raise _beyond_the_method(model)
    rank = int(ranks[0])
    if not rank:
        return []

    # The minors of this size add up to the product of the fast eigenvalues.
    log_product = np.log(np.where(magnitudes > zero, magnitudes, 1.0)).sum(axis=1)
    field = {state.name: rate for state, rate in layer_field(model).items()}
    variation = _variation(field, names)

    def merit(subset: tuple[int, ...]) -> tuple[bool, float, float]:
        rows = np.array(subset, int)
        _, log_minors = np.linalg.slogdet(blocks[:, rows[:, None], rows])
        log_share = float(np.min(log_minors - log_product))
        is_regular = log_share > np.log(_REGULAR_MINOR)
        return is_regular, -variation[rows[:, None], rows].sum(), round(log_share, _MINOR_PLACES)

    # A determinant takes rank^3/3 multiplications. Later states go first, and so win ties.
    affordable = 1 + 3 * _MOST_MULTIPLICATIONS // rank**3
    moving = [i for i, name in enumerate(names) if field[name] != 0]
    subsets = islice(combinations(reversed(moving), rank), min(affordable, _MOST_SUBSETS))
    best = max([*subsets, *_by_pivoting(blocks[0], rank)], key=merit)
    return [names[i] for i in best]


def _variation(field: Mapping[str, sp.Expr], names: Sequence[str]) -> np.ndarray:
    """For each entry of the Jacobian among the `names`, on how many states it depends."""
    states = {symbol(name) for name in field}
    column_of = {symbol(name): j for j, name in enumerate(names)}
    counts = np.zeros((len(names), len(names)), int)
    for i, name in enumerate(names):
        for state in field[name].free_symbols & column_of.keys():
            slope = along(field[name], {state: 1})
            counts[i, column_of[state]] = len(slope.free_symbols & states)
    return counts


def _by_pivoting(matrix: np.ndarray, rank: int) -> Iterator[tuple[int, ...]]:
    """The choice of Gaussian elimination on the diagonal, for models too large to try them all."""
    matrix = matrix.copy()
    chosen = []
    for _ in range(rank):
        k = int(np.argmax(np.abs(np.diagonal(matrix))))
        if matrix[k, k] == 0:
            return
        chosen.append(k)
        rows = np.flatnonzero(matrix[:, k])
        matrix[rows] -= np.outer(matrix[rows, k], matrix[k]) / matrix[k, k]
    yield tuple(chosen)
