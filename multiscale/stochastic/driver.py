"""Many runs side by side under XLA, each with its own clock and its own random numbers."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from multiscale.model.model import Model
from multiscale.solvers.drivers.jit import jitted
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.system import system_of
from multiscale.stochastic.events import Events

# Moves between two chances to save. A run that reaches its next stop waits out the rest.
_MOVES = 16


class Stops(NamedTuple):
    """Where runs pause. Rates are taken at `clock` on the way to each, and it is saved in `row`."""

    times: Any
    clock: Any
    row: Any


class Lane(NamedTuple):
    """`fault` is the number, from 1, of a flow whose rate was negative or not finite."""

    y: Values
    t: Any
    moves: Any
    fault: Any


def _move(events: Events, given: Values, due: Any, lane: Lane, noise: tuple[Any, Any]) -> Lane:
    (draws, key), rates = noise, events.rates(lane.y, given)
    room, fault = due - lane.t, lane.fault
    for number, rate in enumerate(rates, 1):
        wrong = (fault == 0) & (room > 0) & ~jnp.all((rate >= 0) & (rate < jnp.inf))
        fault = jnp.where(wrong, number, fault)
    room = jnp.where(fault > 0, 0.0, room)
    y, taken = events.next_event(lane.y, rates, room, draws)
    if key is not None:
        far, span, worth = events.leap(lane.y, rates, room, given, key)
        y, taken = jax.tree.map(partial(jnp.where, worth), (far, span), (y, taken))
    t = jnp.where((taken < room) | (fault > 0), jnp.minimum(lane.t + taken, due), due)
    return Lane(y, jnp.where(fault > 0, lane.t, t), lane.moves + (t < due), fault)


def _noise(streams: Any, count: Any, leaps: bool) -> tuple[Any, Any]:
    """For each move and run: an exponential and a uniform number, and a key for a leap.

    The bits are SplitMix64's (Steele, Lea and Flood, 2014), from a point that JAX drew for each
    run. JAX's own generator would cost more than the rest of a move.
    """
    steps = (count * _MOVES + jnp.arange(_MOVES)).astype(jnp.uint64)
    bits = streams + steps[:, None] * jnp.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * jnp.uint64(factor)
    halves = jnp.stack([bits, bits >> 32]).astype(jnp.uint32)
    first, second = (halves + 0.5) / 2**32
    keys = jax.random.wrap_key_data(jnp.moveaxis(halves, 0, -1), impl="threefry2x32")
    return (-jnp.log(first), second), keys if leaps else None


def _round(events: Events, given: Values, lanes: Lane, noise: Any, due: Any, clock: Any) -> Lane:
    def move(lane: Lane, noise: Any, due: Any, clock: Any) -> Lane:
        return _move(events, given | {"t": clock}, due, lane, noise)

    return jax.lax.scan(lambda l, n: (jax.vmap(move)(l, n, due, clock), None), lanes, noise)[0]


def _solve(
    events: Events,
    leaps: bool,
    totals: bool,
    given: Values,
    start: Values,
    seed: Any,
    numbers: Any,
    stops: Stops,
    saved_times: Any,
    limit: Any,
) -> tuple[Values, Lane]:
    runs, last = jnp.arange(len(numbers)), len(stops.times)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.key(seed, impl="threefry2x32"), numbers
    )
    streams = jax.vmap(partial(jax.random.bits, dtype=jnp.uint64))(keys)

    def shown(y: Values) -> Values:
        return {name: v.sum(axis=1) if totals and v.ndim > 1 else v for name, v in y.items()}

    def unfinished(carry: Any) -> Any:
        lanes, stop, *_ = carry
        return jnp.any(stop < last) & ~jnp.any((lanes.fault > 0) | (lanes.moves > limit))

    def one_round(carry: Any) -> Any:
        lanes, stop, saved, count = carry
        here = jnp.minimum(stop, last - 1)
        lanes = _round(
            events,
            given,
            lanes,
            _noise(streams, count, leaps),
            stops.times[here],
            stops.clock[here],
        )
        # A row is written again and again, and for the last time when its stop is reached.
        saved = jax.tree.map(
            lambda out, y: out.at[runs, stops.row[here]].set(y, unique_indices=True),
            saved,
            shown(lanes.y),
        )
        return lanes, stop + (lanes.t >= stops.times[here]), saved, count + 1

    zero, rows = jnp.zeros(len(runs)), len(saved_times)
    saved = {n: jnp.zeros((len(runs), rows, *v.shape[1:])) for n, v in shown(start).items()}
    carry = Lane(start, zero, zero, zero), 0 * runs, saved, 0
    lanes, _, saved, _ = jax.lax.while_loop(unfinished, one_round, carry)
    return saved, lanes


def compiled(model: Model, leaps: bool, totals: bool) -> Any:
    function = partial(_solve, Events(model), leaps, totals)
    return jitted(system_of(model), ("events", leaps, totals), function, batched=True)
