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
    # The start begins layers as an event does.
    jumps = [Jump(0.0, {}, layers), *path.jumps]

    for stage, source in reversed(list(enumerate(sources))):
        states = _outer_states(path, source, layers[stage][0])
        for jump, following in zip(jumps, [*jumps[1:], None], strict=True):
            shown = _while_it_lasts(path, jump, following)
            ages = np.maximum(path.times[shown] - jump.time, 0.0)
            layer, eps = jump.layers[stage]
            for name, added in _correction(layer, eps, ages, rtol).items():
                states[name][..., shown] += added
        path = replace(path, model=source, states=states)
    return path


def _outer_states(path: Path, source: Model, layer: Layer) -> Values:
    """The states of `source` along a path of its reduction, as new arrays of their full shape."""
    outer = path.evaluate({name: symbol(name) for name in source.states})
    end = layer.end()
    states = {}
    for name, values in outer.items():
        shape = (*np.shape(end[name]), len(path.times))
        states[name] = np.array(np.broadcast_to(values, shape))
    return states


def _while_it_lasts(path: Path, jump: Jump, following: Jump | None) -> slice:
    """The points to which a jump's layer adds: all later ones, unless it had no time to run."""
    first = first_after(path, jump.time)
    if following is not None and following.is_same_instant:
        return slice(first, first_after(path, following.time))
    return slice(first, None)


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
    """Solve the reduced model at sorted times, and add the layers. It raises if the solve stops."""
    path = solve_from_start(NumericalForm(reduced), times, rtol=RTOL, atol=None)
    return with_layers(path.checked(), sources, order, RTOL)
