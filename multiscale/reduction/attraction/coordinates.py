"""Each layer in the coordinates in which its spectrum is bounded."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.model.scales import layer_field
from multiscale.reduction.attraction.stratified import StratifiedLayer
from multiscale.reduction.attraction.written import WrittenLayer
from multiscale.reduction.charts import Chart
from multiscale.reduction.spectrum import frozen_layer
from multiscale.reduction.stage import Stage, has_other_chart, layer_invariants
from multiscale.solvers.numeric.form import NumericalForm


class Layers(NamedTuple):
    """For each stage, its layer, and whether the manifold is a graph over the other states.

    In those layers, the name of a state in `sums` stands for that sum.
    """

    bounds: list[WrittenLayer | StratifiedLayer]
    are_graphs: list[bool]
    sums: dict[str, sp.Expr]


def layers_of(stages: Sequence[Stage]) -> Layers:
    """A layer that moves along straight lines is put in standard form.

    A box in the states themselves would forget that their slow sums stay put.
    """
    first = stages[0]
    if len(stages) == 1 and has_other_chart(first) and (sums := _slow_sums(first)):
        old = {symbol(name): 2 * symbol(name) - total for name, total in sums.items()}
        field = {
            state: rate.xreplace(old) if state.name in first.fast else sp.S.Zero
            for state, rate in layer_field(first.source).items()
        }
        form = NumericalForm(first.source.replace(equations=derived(field), flows=None))
        return Layers([WrittenLayer(form, first.fast)], [True], sums)

    bounds: list[WrittenLayer | StratifiedLayer] = []
    for stage in stages:
        form = frozen_layer(stage.source)
        bounds.append((StratifiedLayer if form.has_cells else WrittenLayer)(form, stage.fast))
    return Layers(bounds, [stage.chart is Chart.STATES for stage in stages], {})


def _slow_sums(stage: Stage) -> dict[str, sp.Expr]:
    """For each state that is not fast, a sum of it and fast ones. Empty if one has none."""
    invariants = layer_invariants(stage.source, stage.fast)
    sums = {list(invariant.weights)[-1].name: invariant.expression for invariant in invariants}
    return sums if sums.keys() == set(stage.source.states) - set(stage.fast) else {}
