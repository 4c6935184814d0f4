"""The composite solution: the reduced one, plus what each layer adds while it lasts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multiscale.model.evaluate import small_value
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.solvers.integrate import Jump, Path
from multiscale.solvers.landing import solve_from_start
from multiscale.solvers.layer import Layer
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.rules import ONE_INSTANT, SAVED_LATE, blur_of
from multiscale.solvers.start import layer_of

# The tolerance of a composite path for a user, well below the error of any reduction of use.
RTOL = 1e-9


def first_after(path: Path, time: float) -> int:
    """The place of the first point that shows the state after the events of this time."""
    lag = SAVED_LATE * (ONE_INSTANT * time + blur_of(path.model.begin))
    return int(np.searchsorted(path.times, time - lag))


def with_layers(path: Path, sources: Sequence[Model], order: int, rtol: float) -> Path:
    """The composite solution, as a path of the first of `sources`.

    `path` is that of the reduced model, and `sources` has the model that each stage reduces. The
    slowest layer is added first. The states that a faster stage eliminated then follow from those.
    """
    layers = tuple((layer_of(source, order), float(small_value(source))) for source in sources)
    jumps = [Jump(0.0, {}, layers), *path.jumps]
    for place, source in reversed(list(enumerate(sources))):
        outer = path.evaluate({name: symbol(name) for name in source.states})
        shapes = {
            name: (*np.shape(v), len(path.times)) for name, v in layers[place][0].end().items()
        }
        states = {name: np.array(np.broadcast_to(outer[name], shapes[name])) for name in outer}
        for jump, following in zip(jumps, [*jumps[1:], None], strict=True):
            is_replaced = following is not None and following.is_same_instant
            last = first_after(path, following.time) if following and is_replaced else None
            shown = slice(first_after(path, jump.time), last)
            ages = np.maximum(path.times[shown] - jump.time, 0.0)
            for name, added in _correction(*jump.layers[place], ages, rtol).items():
                states[name][..., shown] += added
        path = replace(path, model=source, states=states)
    return path


def _correction(layer: Layer, eps: float, ages: np.ndarray, rtol: float) -> Values:
    """What a layer adds to each state, so long after it began."""
    if not len(ages):
        return {}
    terms = layer.correction(ages / eps**layer.depth, rtol)
    return {
        state: sum(eps**k * terms[name] for k, name in enumerate(names))
        for state, names in layer.terms.items()
    }


def composite_path(reduced: Model, sources: Sequence[Model], order: int, times: np.ndarray) -> Path:
    """At sorted times."""
    path = solve_from_start(NumericalForm(reduced), times, rtol=RTOL, atol=None)
    return with_layers(path.checked(), sources, order, RTOL)
