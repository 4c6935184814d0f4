"""Whether the manifold still attracts in each run of a reduced model, at a few saved times."""

import numpy as np

from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator
from multiscale.model.nodes import ELAPSED, symbol
from multiscale.model.scales import layer_field
from multiscale.reduction.reduce import ReducedModel, findings_of
from multiscale.reduction.spectrum import frozen_layer, leading_eigenvalue, leading_of
from multiscale.reduction.stage import Stage
from multiscale.sweeps.batches import constants_of, count
from multiscale.sweeps.designs import Design

CHECKS = 12


def attracts_until(reduced: ReducedModel, design: Design, paths: Evaluator) -> np.ndarray:
    """For each run, the last time checked before a loss, or -1 if none passed, or else infinity.

    The values of `paths` have the shape (times, runs), after an axis of cells if they have one.
    """
    times = paths(ELAPSED)[:, 0]
    chosen = np.unique(np.linspace(len(times) - 1, 0, CHECKS).astype(int))
    growth = _in_cells if reduced.strata else _dense
    lost = np.any(
        [growth(stage, design, paths, chosen) >= 0 for stage in findings_of(reduced).stages], axis=0
    )
    return np.where(lost.any(axis=0), np.append(-1, times[chosen])[lost.argmax(axis=0)], np.inf)


def _dense(stage: Stage, design: Design, paths: Evaluator, chosen: np.ndarray) -> np.ndarray:
    """The largest real part across the manifold, (chosen, runs). NaN where a run had stopped."""
    known = {name: paths(symbol(name)) for name in stage.source.states} | {"t": paths(ELAPSED)}
    shape = len(known["t"]), count(design)
    known = {name: np.broadcast_to(values, shape)[chosen] for name, values in known.items()}
    given = constants_of(stage.source, design)
    evaluate, field = Evaluator(stage.source, given | known), layer_field(stage.source)
    rows = [[evaluate(along(h, {w: 1})) + 0 * known["t"] for w in field] for h in field.values()]
    slopes = np.moveaxis(np.array(rows), (0, 1), (2, 3))
    finite = np.isfinite(slopes).all(axis=(2, 3))
    slopes[~finite] = 0
    return np.where(finite, leading_of(slopes, len(stage.fast)).real, np.nan)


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
