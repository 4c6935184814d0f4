"""The stops of a traced solve: the times at which the field switches or has a narrow pulse.

If they depend on no value that varies, they are found once, and are constants of the program. If
they do, the search for them cannot be traced, so the program calls it on the host.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from multiscale.model import checks
from multiscale.model.evaluate import beside_times, constants
from multiscale.model.model import Model
from multiscale.model.scales import needed
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.switches import stops_of_runs
from multiscale.solvers.numeric.system import system_of

# There is room for this many times the stops of the model's own values, and so many more.
_ROOM_FACTOR, _SPARE_STOPS = 4, 32
# The slope of a stop is a difference over this relative change of the values.
_DIFFERENCE = 1e-7


def stops_for(model: Model, moving: Values, own_start: Values, end: float) -> Any:
    """The sorted stops from 0 to `end`, which repeats to fill the array. NaN if it is too short.

    `moving` has the traced parameters, columns and starts. The others are the model's own.
    """
    system = system_of(model)
    if not system.time_switches:
        return np.array([0.0, end])

    own = constants(model) | {name: own_start[name] for name in system.clocks}
    own_stops = _searched(model, beside_times(own), end, runs=1)[0]
    read = _names_read(model, system.clocks)
    moving = {name: value for name, value in moving.items() if name in read}
    if not moving:
        return own_stops

    length = _ROOM_FACTOR * len(own_stops) + _SPARE_STOPS
    search = partial(_with_slopes, model, own, end, length)

    @jax.custom_jvp
    def stops(values: Values) -> Any:
        return _on_host(search, length, values, jax.tree.map(jnp.zeros_like, values))[0]

    @stops.defjvp
    def slopes(values: tuple[Values], direction: tuple[Values]) -> tuple[Any, Any]:
        times, speeds = _on_host(search, length, *values, *direction)
        return times, speeds

    return stops(moving)


def _names_read(model: Model, clocks: Collection[str]) -> set[str]:
    roots = [*system_of(model).time_switches, *(model.derivatives[name] for name in clocks)]
    roots += needed(model.definitions, roots).values()
    return {name for expr in roots for name in checks.names_in(expr)}


def _searched(model: Model, given: Values, end: float, runs: int) -> np.ndarray:
    switches = system_of(model).time_switches
    return stops_of_runs(model, switches, given | {"t": np.zeros(runs)}, 0.0, end, runs > 1)


def _with_slopes(
    model: Model, own: Values, end: float, length: int, values: Values, direction: Values
) -> np.ndarray:
    """The stops and their slopes along a direction, as (2, length)."""
    found = np.full((2, length), np.nan)
    if not all(np.isfinite(value).all() for value in (*values.values(), *direction.values())):
        return found

    step = _step_along(values, direction)
    given = beside_times(own)
    for name, value in values.items():
        pair = np.stack([value, value + step * direction[name]], axis=-1)
        given[name] = np.broadcast_to(pair, (*np.shape(own[name]), 2))
    here, there = _searched(model, given, end, runs=2)

    if len(here) <= length:
        padding = (0, length - len(here))
        found[0] = np.pad(here, padding, "edge")
        # Where a stop comes or goes within the step, the two rows do not match.
        if np.count_nonzero(here < end) == np.count_nonzero(there < end):
            found[1] = np.pad((there - here) / step, padding)
    return found


def _step_along(values: Values, direction: Values) -> float:
    """One that changes no value by more than _DIFFERENCE of itself, or of 1 if it is 0."""
    speeds = [
        np.abs(direction[name] / np.where(v == 0, 1.0, v)).max() for name, v in values.items()
    ]
    return _DIFFERENCE / (max(speeds) or 1.0)


def _on_host(search: Any, length: int, *arguments: Values) -> Any:
    """Numbers travel as pairs of words, since JAX may round a callback's floats to 32 bits."""

    def as_words(value: Any) -> Any:
        return jax.lax.bitcast_convert_type(value, jnp.uint32)

    def as_floats(words: Any) -> np.ndarray:
        return np.ascontiguousarray(words).view(np.float64)[..., 0]

    def callback(*words: Any) -> np.ndarray:
        return search(*jax.tree.map(as_floats, words))[..., None].view(np.uint32)

    shape = jax.ShapeDtypeStruct((2, length, 2), jnp.uint32)
    words = jax.tree.map(as_words, arguments)
    found = jax.pure_callback(callback, shape, *words, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(found, jnp.float64)
