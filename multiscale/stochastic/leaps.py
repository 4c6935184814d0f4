"""Tau leaping: a Poisson number of each kind of event at once, while the rates change little."""

from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from multiscale.solvers.numeric.form import Values
from multiscale.stochastic.events import Events, Rates, joined

# A leap changes each count by about this share, or by this fraction of one if the count is small.
SHARE = 0.03
FRACTION = 0.3
# Near a balance the drift is small, and a long leap would be unstable all the same. So the events
# into and out of a count, together, are at most this many times its allowed change.
TURNOVER = 6
# A leap over fewer events saves too little to be worth its error.
FEWEST_EVENTS = 10.0


class Leap(NamedTuple):
    """A leap that a run might take. `means` has the expected count of each kind of event."""

    is_worthwhile: Array
    span: Array
    means: Array


def length(events: Events, y: Values, rates: Rates, longest: Array) -> tuple[Array, Values]:
    """How long a leap may be, and the counts that are expected at its middle.

    Both the mean and the standard deviation of the change in each count are kept within its
    allowance (Cao, Gillespie and Petzold, 2006).
    """
    zero = jax.tree.map(jnp.zeros_like, y)
    drift = events.all_moved(zero, rates)
    traffic = events.all_moved(zero, rates, leaving=1.0)

    span = longest
    for name, count in y.items():
        allowed = jnp.maximum(SHARE * count, FRACTION)
        by_mean = allowed / jnp.abs(drift[name])
        by_variance = allowed**2 / traffic[name]
        by_turnover = TURNOVER * allowed / traffic[name]
        limit = jnp.minimum(jnp.minimum(by_mean, by_variance), by_turnover)
        span = jnp.minimum(span, jnp.min(limit))
    return span, {name: y[name] + span / 2 * drift[name] for name in y}


def expected_counts(rates: Rates, span: Array) -> Array:
    """(kinds of event,). A rate at the middle of a leap may overshoot zero."""
    return jnp.maximum(joined(rates) * span, 0.0)


def landing(events: Events, y: Values, draws: Array) -> Values:
    """The counts after `draws` events of each kind, less those whose sources have run out."""
    first = 0
    for flow in events.model.flows:
        like = jnp.broadcast_arrays(*(y[name] for name in flow.sources + flow.targets))[0]
        count = draws[first : first + like.size].reshape(like.shape)
        first += like.size

        for name, needed in Counter(flow.sources).items():
            # Cells that draw on one shared state take their turns.
            before = jnp.cumsum(count) - count if count.ndim > y[name].ndim else 0.0
            available = jnp.floor(y[name] / needed) - before
            count = jnp.clip(count, 0.0, jnp.maximum(available, 0.0))
        y = events.moved(y, flow, count)
    return y
