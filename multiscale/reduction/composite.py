"""The composite solution: the reduced one, plus what each layer adds while it lasts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multiscale.model.model import Model
from multiscale.reduction.stage import Stage
from multiscale.solvers.integrate import Path, integrate
from multiscale.solvers.layer import Layer
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import layer_of, start_of

# The tolerance of a composite path for a user, well below the error of any reduction of use.
RTOL = 1e-9


def layers_of(sources: Sequence[Model], order: int) -> list[tuple[Layer, float]]:
    """The layer of each stage's source, with its small parameter."""
    return [(layer_of(source, order), source.parameters[source.small[-1]]) for source in sources]


def with_layers(
    outer: Values, layers: Sequence[tuple[Layer, float]], times: np.ndarray, rtol: float
) -> Values:
    """`outer` has the full model's states on the reduced solution, at the sorted `times`."""
    composite = dict(outer)
    for layer, width in layers:
        added = layer.correction(times / width, rtol)
        for state in composite:
            terms = layer.terms.get(state, [state] if state in added else [])
            for k, name in enumerate(terms):
                term = width**k * added[name] if k else added[name]
                composite[state] = composite[state] + term
    return composite


def composite_path(reduced: Model, stages: Sequence[Stage], order: int, times: np.ndarray) -> Path:
    """As a path of the full model, at sorted times."""
    path = integrate(NumericalForm(reduced), start_of(reduced), times, rtol=RTOL, atol=None)
    full, outputs = stages[0].source, path.checked().outputs()
    outer = {name: outputs[name] for name in full.states}
    layers = layers_of([stage.source for stage in stages], order)
    return replace(path, model=full, states=with_layers(outer, layers, times, RTOL))
