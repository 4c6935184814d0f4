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
        layer = WrittenLayer(_in_standard_form(first, sums), first.fast)
        return Layers([layer], [True], sums)

    bounds: list[WrittenLayer | StratifiedLayer] = []
    for stage in stages:
        form = frozen_layer(stage.source)
        kind = StratifiedLayer if form.has_cells else WrittenLayer
        bounds.append(kind(form, stage.fast))
    are_graphs = [stage.chart is Chart.STATES for stage in stages]
    return Layers(bounds, are_graphs, {})


def _in_standard_form(stage: Stage, sums: dict[str, sp.Expr]) -> NumericalForm:
    """The layer with each of the `sums` as a constant state, under the name of its slow state."""
    # If the sum is x + z and is now called x, then the old x is x - z = 2*x - (x + z).
    old = {symbol(name): 2 * symbol(name) - total for name, total in sums.items()}
    field = {
        state: rate.xreplace(old) if state.name in stage.fast else sp.S.Zero
        for state, rate in layer_field(stage.source).items()
    }
    return NumericalForm(stage.source.replace(equations=derived(field), flows=None))


def _slow_sums(stage: Stage) -> dict[str, sp.Expr]:
    """For each state that is not fast, a sum of it and fast ones. Empty if one has none."""
    invariants = layer_invariants(stage.source, stage.fast)
    sums = {invariant.last_state.name: invariant.expression for invariant in invariants}
    slow = set(stage.source.states) - set(stage.fast)
    return sums if sums.keys() == slow else {}
