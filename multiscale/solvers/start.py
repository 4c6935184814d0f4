"""The start of a Model as numbers. That of a reduced model follows its origin's layer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from multiscale.errors import InputError, ReductionError
from multiscale.model import checks
from multiscale.model.evaluate import Evaluator, constants, small_value
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.model.nodes import AfterLayer, symbol
from multiscale.model.scales import layer_problem
from multiscale.model.undefined import why_undefined
from multiscale.solvers.diagnosis import first_not_finite
from multiscale.solvers.layer import Layer, follow_layer
from multiscale.solvers.numeric.form import Values

# A ladder of eps asks for the same few layers again and again.
_RECENT_LAYERS = 8
# A formula is on the branch where the layer ends if it misses by less than this share of the state.
_SAME_BRANCH = 1e-6


def start_of(model: Model) -> Values:
    """The value of each state at its `begin`. That of an algebraic state is only a guess."""
    ends: Values = {}
    if model.origin:
        source = model.origin.model
        layer = layer_of(source, model.origin.order)
        _check_branch(model, layer)
        ends = layer.end(small_value(source))
    evaluate = at_start(model, constants(model), ends, {})
    start = {name: evaluate(symbol(name)) for name in model.states}
    # In this order a start is blamed before those that are worked out from it.
    for name in (name for name in checks.start_order(model) if name in start):
        if place := first_not_finite(model, {name: start[name]}):
            why = why_undefined(evaluate, model.initial[name])
            raise InputError(
                f"[initial] {place}: the start is not finite: {why}. Give other values, or say "
                "with where() what holds at these."
            )
    return start


def at_start(model: Model, given: Values, ends: Values, chosen: Values, xp: Any = np) -> Evaluator:
    """`chosen` replaces some starts. For many runs at once, `given` has t as an array of zeros."""
    given = {"t": np.float64(0)} | given
    evaluate = Evaluator(model, given, xp)
    evaluate.known |= {AfterLayer(symbol(name)): value for name, value in ends.items()}
    for name in checks.start_order(model):
        if name in model.initial:
            value = chosen[name] if name in chosen else evaluate(model.initial[name])
            value = value + np.zeros_like(given["t"])
            if model.strata and name in model.strata.states:
                value = xp.broadcast_to(value, (len(model.strata), *given["t"].shape))
            evaluate.known[symbol(name)] = value
    return evaluate


def layer_of(model: Model, order: int = 0) -> Layer:
    """The layer of the model's smallest parameter. The last few results are kept."""
    problem = layer_problem(model, order)
    start = start_of(problem)
    roots = [*problem.derivatives.values(), *problem.definitions.values()]
    used = {name for expr in roots for name in checks.names_in(expr)}
    numbers = [v for n, v in constants(model).items() if n in used] + list(start.values())
    key = (order, np.hstack(numbers).tobytes())
    recent: dict[tuple[int, bytes], Layer] = remembered(model, "layers", dict)
    layer = recent.get(key)
    if layer is None:
        slowest = layer_of(model).slowest if order else None
        layer = recent[key] = follow_layer(model, start, order, slowest)
        for oldest in list(recent)[:-_RECENT_LAYERS]:
            recent.pop(oldest, None)
    return layer


def off_branch(
    model: Model, given: Values, end: Values, scales: Mapping[str, Any], xp: Any = np
) -> Values:
    """For each state that has a formula, where that misses the `end` of the leading layer."""
    assert model.origin is not None
    evaluate = at_start(model, given | {model.origin.model.small[-1]: np.float64(0)}, end, end, xp)
    return {
        name: ~(
            xp.abs(evaluate(symbol(name)) - end[name])
            <= _SAME_BRANCH * xp.maximum(scales[name], abs(end[name]))
        )
        for name in model.definitions
        if name in end
    }


def in_any_cell(flags: np.ndarray) -> np.ndarray:
    """For flags with the runs as their last axis."""
    return np.asarray(np.atleast_2d(flags).any(axis=0))


def _check_branch(model: Model, layer: Layer) -> None:
    for name, wrong in off_branch(model, constants(model), layer.end(), layer.scales).items():
        if wrong.any():
            raise ReductionError(
                f"At these values the layer takes {name} to another branch than the one on which "
                f"'{model.name}' was derived. Reduce the full model again with these values."
            )
