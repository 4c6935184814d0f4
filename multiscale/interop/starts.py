"""The start of a model from traced values. That of a reduced model follows its origin's layer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multiscale.interop.runs import Tolerances, Traced, traced_paths
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.scales import layer_problem
from multiscale.solvers import tails
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.start import at_start, layer_of, off_branch


class _Trial(NamedTuple):
    """The last of so many `spans` over which a layer has been followed."""

    spans: Any
    ends: Values
    is_at_rest: Any
    has_arrived: Any


def traced_start(model: Model, values: Values, relative: Any, tolerances: Tolerances) -> Values:
    """The start of each state. NaN if a layer does not come to rest on the model's branch.

    `values` replaces some parameters, columns and starts.
    """
    chosen = {name: value for name, value in values.items() if name in model.states}
    moving = {name: value for name, value in values.items() if name not in chosen}
    given = with_moving(model, moving)

    ends: Values = {}
    is_sound = jnp.array(True)
    if model.origin:
        source, order = model.origin.model, model.origin.order
        layer = layer_of(source, order)
        terms, sizes = _at_rest(source, order, moving, relative, tolerances)
        eps = Evaluator(source, with_moving(source, moving), jnp)(symbol(source.small[-1]))
        ends = layer.summed(terms, eps)
        leading = {state: terms[state] for state in ends}
        for is_off in off_branch(model, given, leading, sizes, jnp).values():
            is_sound &= ~jnp.any(is_off)

    evaluate = at_start(model, given, ends, chosen, jnp)
    return {name: jnp.where(is_sound, evaluate(symbol(name)), jnp.nan) for name in model.states}


def with_moving(model: Model, moving: Values) -> Values:
    """The model's parameters and columns, with those of `moving` in their place."""
    return {
        name: jnp.broadcast_to(moving[name], np.shape(own)) if name in moving else own
        for name, own in constants(model).items()
    }


def _at_rest(
    source: Model, order: int, moving: Values, relative: Any, wanted: Tolerances
) -> tuple[Values, Values]:
    """The constant of each term's tail and its size, as `tails.py` describes."""
    layer, problem = layer_of(source, order), layer_problem(source, order)
    tolerances = Tolerances(tails.fine_rtol(wanted.rtol), None, tails.MAX_STEPS)
    start = traced_start(problem, moving, relative, wanted)
    traced = Traced(moving, start, relative)
    spans = tails.spans(layer.duration)
    longest_window = spans[-1] * tails.WINDOW

    def sizes_at(end: Values) -> Values:
        first, last = ({name: _largest(at[name]) for name in layer.tails} for at in (start, end))
        return tails.sizes_in_runs(layer, first, last, jnp)

    def longer(last: _Trial) -> _Trial:
        share = jnp.asarray(spans / spans[-1])[last.spans]
        paths = traced_paths(problem, layer.start, traced, longest_window, tolerances, share)
        reached = {name: path[-1] for name, path in paths.items()}
        evaluate = Evaluator(problem, with_moving(problem, moving) | reached | {"t": 0.0}, jnp)
        is_at_rest = tails.has_had_time(layer, evaluate, share * spans[-1], _largest)
        has_arrived = jnp.array(True)

        ends, sizes = {}, sizes_at(reached)
        for name, tail in layer.tails.items():
            degree = len(tail) - 1
            size = tails.size_for_rest(_largest(start[name]), sizes[name], degree, jnp)
            ends[name], fits = tails.fitted(paths[name], degree, size, wanted.rtol, xp=jnp)
            is_at_rest &= fits.all()
            has_arrived &= jnp.isfinite(paths[name]).all()
        return _Trial(last.spans + 1, ends, is_at_rest, has_arrived)

    def goes_on(last: _Trial) -> Any:
        return ~last.is_at_rest & last.has_arrived & (last.spans < len(spans))

    found = jax.lax.while_loop(goes_on, longer, _Trial(0, start, False, True))
    ends = {name: jnp.where(found.is_at_rest, end, jnp.nan) for name, end in found.ends.items()}
    return ends, sizes_at(ends)


def _largest(values: Any) -> Any:
    return jnp.abs(values).max()
