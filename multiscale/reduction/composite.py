"""The composite solution: the reduced one, plus what each layer adds while it lasts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multiscale.model.model import Model
from multiscale.reduction.stage import Stage
from multiscale.solvers.integrate import Jump, Path
from multiscale.solvers.landing import solve_from_start
from multiscale.solvers.layer import Layer
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.rules import ONE_INSTANT, SAVED_LATE, blur_of
from multiscale.solvers.start import layer_of

# The tolerance of a composite path for a user, well below the error of any reduction of use.
RTOL = 1e-9


def layers_of(sources: Sequence[Model], order: int) -> list[tuple[Layer, float]]:
    """The layer of each stage's source, with its small parameter."""
    return [(layer_of(source, order), source.parameters[source.small[-1]]) for source in sources]


def first_after(path: Path, time: float) -> int:
    """The place of the first point that shows the state after the events of this time."""
    lag = SAVED_LATE * (ONE_INSTANT * time + blur_of(path.model.begin))
    return int(np.searchsorted(path.times, time - lag))


def with_layers(
    outer: Values, layers: Sequence[tuple[Layer, float]], path: Path, rtol: float
) -> Values:
    """`outer` has the full model's states on the reduced `path`. `layers` are the start's."""
    composite = {name: np.array(values) for name, values in outer.items()}
    jumps = [Jump(0.0, {}, tuple(layers)), *path.jumps]
    for jump, following in zip(jumps, [*jumps[1:], None], strict=True):
        is_replaced = following is not None and following.is_same_instant
        last = first_after(path, following.time) if following and is_replaced else None
        shown = slice(first_after(path, jump.time), last)
        ages = np.maximum(path.times[shown] - jump.time, 0.0)
        for layer, width in jump.layers if len(ages) else ():
            added = layer.correction(ages / width, rtol)
            for state, values in composite.items():
                terms = layer.terms.get(state, [state] if state in added else [])
                for k, name in enumerate(terms):
                    values[..., shown] += width**k * added[name]
    return composite


def composite_path(reduced: Model, stages: Sequence[Stage], order: int, times: np.ndarray) -> Path:
    """As a path of the full model, at sorted times."""
    path = solve_from_start(NumericalForm(reduced), times, rtol=RTOL, atol=None)
    full, outputs = stages[0].source, path.checked().outputs()
    outer = {name: outputs[name] for name in full.states}
    layers = layers_of([stage.source for stage in stages], order)
    return replace(path, model=full, states=with_layers(outer, layers, path, RTOL))
