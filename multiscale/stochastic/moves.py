"""Where a run stands, and its next move while the rates do not change with time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from multiscale.solvers.numeric.form import Values
from multiscale.stochastic import leaps
from multiscale.stochastic.events import Events, total
from multiscale.stochastic.leaps import Leap
from multiscale.stochastic.noise import Noise


class Lane(NamedTuple):
    """One run, or many with an axis of runs first.

    `fault` is the number, from 1, of a flow whose rate was negative or not finite, and else 0.
    `window` is how far ahead the run bounds its rates, if they change with time. `pending` is
    that of `scheduled.py`, if the model has events.
    """

    y: Values
    t: Array
    moves: Array
    fault: Array
    window: Array
    pending: Any = None


class Stop(NamedTuple):
    """The time at which a run must next pause, and one on the way at which to take steady rates."""

    due: Array
    clock: Array


class Move(NamedTuple):
    """A run after a single event, or after a wait with none. It may take `leap` instead."""

    lane: Lane
    leap: Leap | None


def is_rate(values: Array) -> Array:
    return (values >= 0) & (values < jnp.inf)


def later(t: Array, span: Array, due: Array) -> Array:
    """t + span, which is exactly `due` if the span is all that was left."""
    return jnp.where(span < due - t, jnp.minimum(t + span, due), due)


def steady_move(events: Events, may_leap: bool, lane: Lane, stop: Stop, noise: Noise) -> Move:
    """Gillespie's direct method (1977). A wait has no memory, so one past the stop is cut there."""
    rates = events.rates(lane.y, stop.clock)
    fault = lane.fault
    for number, rate in enumerate(rates, 1):
        is_first = (fault == 0) & (lane.t < stop.due) & ~jnp.all(is_rate(rate))
        fault = jnp.where(is_first, number, fault)
    remaining = jnp.where(fault > 0, 0.0, stop.due - lane.t)

    wait = noise.exponential / total(rates)
    y = events.after_one(lane.y, rates, noise.uniform * total(rates), wait < remaining)
    t = jnp.where(fault > 0, lane.t, later(lane.t, wait, stop.due))
    moved = lane._replace(y=y, t=t, fault=fault)
    if not may_leap:
        return Move(moved, None)

    span, middle = leaps.length(events, lane.y, rates, remaining)
    means = leaps.expected_counts(events.rates(middle, stop.clock), span)
    return Move(moved, Leap(span * total(rates) >= leaps.FEWEST_EVENTS, span, means))
