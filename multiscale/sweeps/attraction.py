"""Whether the manifold still attracts in each run of a reduced model, at a few saved times."""

from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.model.nodes import ELAPSED, symbol
from multiscale.model.scales import layer_field
from multiscale.reduction.reduce import ReducedModel, findings_of
from multiscale.reduction.spectrum import frozen_layer, leading_eigenvalue, leading_of
from multiscale.reduction.stage import Stage
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.linalg.unrolled import Row, inverse
from multiscale.sweeps.batches import constants_of, count
from multiscale.sweeps.designs import Design

CHECKS = 12
# Past so many fast states, eliminating by hand costs as much as the eigenvalues do.
_MOST_FAST = 12
# A pivot below this share of its diagonal entry has cancelled.
_CANCELLED = 1e-6


def attracts_until(reduced: ReducedModel, design: Design, paths: Evaluator) -> np.ndarray:
    """For each run, the last time checked before a loss, or -1 if none passed, or else infinity.

    The values of `paths` have the shape (times, runs), after an axis of cells if they have one.
    """
    times = paths(ELAPSED)[:, 0]
    chosen = np.unique(np.linspace(len(times) - 1, 0, CHECKS).astype(int))
    growth = _in_cells if reduced.strata else _without_cells
    lost = np.any(
        [growth(stage, design, paths, chosen) >= 0 for stage in findings_of(reduced).stages], axis=0
    )
    return np.where(lost.any(axis=0), np.append(-1, times[chosen])[lost.argmax(axis=0)], np.inf)


def _without_cells(stage: Stage, design: Design, paths: Evaluator, chosen: np.ndarray) -> Any:
    """The largest real part across the manifold, or -1 where that is surely negative.

    The shape is (chosen, runs), with NaN where a run had stopped.
    """
    source = stage.source
    point = {name: _at(paths(symbol(name)), chosen) for name in source.states}
    point["t"] = paths(ELAPSED)[chosen]
    evaluate = Evaluator(source, constants_of(source, design) | point)
    formulas = remembered(source, "slopes of the layer", lambda: _slopes_of_layer(source))
    slopes = {place: evaluate(formula) for place, formula in formulas.items()}

    shape = len(chosen), count(design)
    fast = [source.states.index(name) for name in stage.fast]
    with np.errstate(all="ignore"):
        is_unsure = ~np.broadcast_to(_surely_attracts(slopes, fast), shape)
    growth = np.full(shape, -1.0)
    if not is_unsure.any():
        return growth

    matrices = np.zeros((np.count_nonzero(is_unsure), source.size, source.size))
    for (i, j), slope in slopes.items():
        matrices[:, i, j] = np.broadcast_to(slope, shape)[is_unsure]
    is_finite = np.isfinite(matrices).all(axis=(1, 2))
    matrices[~is_finite] = 0
    growth[is_unsure] = np.where(is_finite, leading_of(matrices, len(fast)).real, np.nan)
    return growth


def _at(values: Any, chosen: np.ndarray) -> Any:
    """Values that broadcast to (times, runs), at some of the times."""
    return values[chosen] if np.ndim(values) == 2 and len(values) > 1 else values


def _slopes_of_layer(source: Model) -> dict[tuple[int, int], sp.Expr]:
    """The entries of the layer's Jacobian that are not 0, by the numbers of the states."""
    number = {symbol(name): i for i, name in enumerate(source.states)}
    slopes = {
        (number[state], number[other]): along(rate, {other: 1})
        for state, rate in layer_field(source).items()
        for other in rate.free_symbols & number.keys()
    }
    return {place: slope for place, slope in sorted(slopes.items()) if slope != 0}


def _surely_attracts(slopes: dict[tuple[int, int], Any], fast: list[int]) -> Any:
    """A sufficient test, by arithmetic alone, for the Jacobians J of the layer on its manifold.

    With z for the fast states and x for the others, the spectrum across the manifold is that of
    A = J_zz + J_zz^-1 J_zx J_xz. A is stable if it stays so with its off-diagonal entries made
    positive. Minus that matrix is then an M-matrix, all of whose pivots are positive (Berman and
    Plemmons, Nonnegative Matrices in the Mathematical Sciences, chapter 6).
    """
    if len(fast) > _MOST_FAST:
        return False
    slopes = {place: slope for place, slope in slopes.items() if np.any(slope)}
    rows = [{k: slopes[z, w] for k, w in enumerate(fast) if (z, w) in slopes} for z in fast]
    across = [dict(row) for row in rows]

    slow = sorted({x for z, x in slopes if z in fast and x not in fast})
    solve = inverse(NUMPY, rows) if slow else None
    for x in slow:
        assert solve is not None
        pushed = solve([slopes.get((z, x), 0.0) for z in fast])
        for (k, w), (row, push) in product(enumerate(fast), zip(across, pushed, strict=True)):
            if (x, w) in slopes:
                row[k] = row.get(k, 0.0) + push * slopes[x, w]

    comparison = [
        {j: -entry if i == j else -np.abs(entry) for j, entry in row.items()}
        for i, row in enumerate(across)
    ]
    return _has_positive_pivots(comparison)


def _has_positive_pivots(rows: list[Row]) -> Any:
    """Gaussian elimination in place. A pivot that may be rounding does not count."""
    diagonal = [np.abs(row.get(i, 0.0)) for i, row in enumerate(rows)]
    holds: Any = True
    for k, upper in enumerate(rows):
        pivot = upper.pop(k, np.float64(0))
        holds = holds & (pivot > _CANCELLED * diagonal[k])
        for row in (row for row in rows[k + 1 :] if k in row):
            factor = row.pop(k) / pivot
            for j, entry in upper.items():
                row[j] = row.get(j, 0.0) - factor * entry
    return holds


def _in_cells(stage: Stage, design: Design, paths: Evaluator, chosen: np.ndarray) -> np.ndarray:
    source, times = stage.source, paths(ELAPSED)[:, 0]
    values = {
        name: paths(symbol(name)) + np.zeros((len(times), count(design))) for name in source.states
    }
    growth = np.full((len(chosen), count(design)), np.nan)
    for run in range(count(design)):
        layer = frozen_layer(source.with_values({name: v[run] for name, v in design.items()}))
        for row, i in enumerate(chosen):
            point = {name: v[..., i, run] for name, v in values.items()}
            growth[row, run] = leading_eigenvalue(layer, stage.fast, point, times[i]).real
    return growth
