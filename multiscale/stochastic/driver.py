"""Many runs side by side under XLA, each with its own clock and its own random numbers."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from multiscale.model.model import Model
from multiscale.solvers.drivers.jit import Jitted, jitted
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.system import system_of
from multiscale.stochastic.events import Events
from multiscale.stochastic.leaps import Leap, landing
from multiscale.stochastic.moves import Lane, Stop, later, steady_move
from multiscale.stochastic.noise import Noise, noise_for, poisson, spare_uniform, streams_of
from multiscale.stochastic.scheduled import Schedule
from multiscale.stochastic.stops import Stops
from multiscale.stochastic.thinning import varying_move

# Moves between two chances to save. A run that reaches its next stop waits out the rest.
_MOVES = 16


class Scheme(NamedTuple):
    """What is fixed when the runs are compiled. `slots` is that of `with_memories`."""

    leaps: bool
    rates_vary: bool
    totals: bool
    slots: int = 1


class _Progress(NamedTuple):
    """`stop` is the index of each run's next stop. `saved` is (runs, times) or with cells last."""

    lanes: Lane
    stop: Array
    saved: Values
    rounds: Any


def compiled(model: Model, scheme: Scheme) -> Jitted:
    """`_solve` for this model and scheme."""
    return jitted(system_of(model), ("events", scheme), partial(_solve, model, scheme), True)


def _solve(
    model: Model,
    scheme: Scheme,
    constants: Values,
    start: Values,
    seed: Any,
    numbers: Array,
    stops: Stops,
    saved_times: Array,
    max_moves: Any,
) -> tuple[Values, Lane]:
    """The saved counts of the runs `numbers`, and where each ended. All end when one fails."""
    events = Events(model, constants)
    schedule = Schedule(model, constants, scheme.slots) if model.events else None
    streams = streams_of(seed, numbers)
    runs = jnp.arange(len(numbers))
    stop_count = len(stops.times)

    def kept(y: Values) -> Values:
        """What is saved of the counts: all, or their sums over the cells."""
        if not scheme.totals:
            return y
        return {name: count.sum(axis=1) if count.ndim > 1 else count for name, count in y.items()}

    def is_unfinished(progress: _Progress) -> Array:
        has_failed = (progress.lanes.fault > 0) | (progress.lanes.moves > max_moves)
        if schedule:
            has_failed |= progress.lanes.pending.status != 0
        return jnp.any(progress.stop < stop_count) & ~jnp.any(has_failed)

    def one_round(progress: _Progress) -> _Progress:
        """So many moves of every run towards its own next stop. A finished run stays put."""
        here = jnp.minimum(progress.stop, stop_count - 1)
        stop = Stop(stops.times[here], stops.clock[here])
        noise = noise_for(streams, progress.rounds * _MOVES + jnp.arange(_MOVES))
        move = partial(_move_and_turn, schedule) if schedule else _move
        lanes, _ = jax.lax.scan(partial(move, events, scheme, stop), progress.lanes, noise)
        has_arrived = lanes.t >= stop.due
        if schedule:
            has_arrived &= lanes.pending.until > lanes.t

        # A row is written again and again, and for the last time when its stop is reached.
        saved = {
            name: progress.saved[name].at[runs, stops.row[here]].set(y, unique_indices=True)
            for name, y in kept(lanes.y).items()
        }
        return _Progress(lanes, progress.stop + has_arrived, saved, progress.rounds + 1)

    zeros = jnp.zeros(len(runs))
    lanes = Lane(start, t=zeros, moves=zeros, fault=zeros, window=zeros + stops.times[-1])
    if schedule:
        lanes = lanes._replace(pending=schedule.before_the_start(len(runs)))
    shape = len(runs), len(saved_times)
    saved = {name: jnp.zeros(shape + y.shape[1:]) for name, y in kept(start).items()}
    progress = _Progress(lanes, jnp.zeros_like(runs), saved, 0)
    progress = jax.lax.while_loop(is_unfinished, one_round, progress)
    return progress.saved, progress.lanes


def _move(
    events: Events, scheme: Scheme, stop: Stop, lanes: Lane, noise: Noise
) -> tuple[Lane, None]:
    """One move of every run, in the form that `scan` takes."""
    move = varying_move if scheme.rates_vary else steady_move
    moved, leap = jax.vmap(partial(move, events, scheme.leaps))(lanes, stop, noise)
    if leap is not None:
        # The draws cost far more than the rest of a move, and often no run needs them.
        with_leaps = partial(_with_leaps, events, lanes, stop, leap, noise)
        moved = jax.lax.cond(leap.is_worthwhile.any(), with_leaps, lambda same: same, moved)
    # A run that waits at its stop uses up no moves.
    return moved._replace(moves=lanes.moves + (moved.t < stop.due)), None


def _move_and_turn(
    schedule: Schedule, events: Events, scheme: Scheme, stop: Stop, lanes: Lane, noise: Noise
) -> tuple[Lane, None]:
    """A move that goes no further than the agenda allows, and then a turn of the agenda."""
    due = jnp.clip(lanes.pending.until, lanes.t, stop.due)
    moved, _ = _move(events, scheme, stop._replace(due=due), lanes, noise)

    uniform = spare_uniform(noise.key)
    y, pending = jax.vmap(schedule.turn)(moved.y, moved.t, moved.pending, uniform)
    moves = lanes.moves + (moved.t < stop.due)
    return moved._replace(y=y, pending=pending, moves=moves), None


def _with_leaps(
    events: Events, before: Lane, stop: Stop, leap: Leap, noise: Noise, moved: Lane
) -> Lane:
    """`moved`, in which each run that has a worthwhile leap takes that instead."""
    # Both have the shape (kinds of event, runs).
    means = jnp.where(leap.is_worthwhile, leap.means.T, 0.0)
    draws = poisson(noise.key, means)
    y = jax.vmap(partial(landing, events), in_axes=(0, 1))(before.y, draws)
    leapt = moved._replace(y=y, t=later(before.t, leap.span, stop.due))

    choose_by_run = partial(jax.vmap(jnp.where), leap.is_worthwhile)
    return jax.tree.map(choose_by_run, leapt, moved)
