"""Runs with events, as a driver is given them.

A point at the time of an event shows the state after it. So every point is saved a few rounding
errors late, by a step that begins after the event, and the run goes on as long past its end.

Most events happen within the driver. Two kinds make it halt, and the run then goes on in a new leg:
those after which algebraic states must be solved for, and those that start a layer.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

import numpy as np

from multiscale.solvers.arithmetic.state import each, leaves
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.numeric.rules import ONE_INSTANT, SAVED_LATE, blur_of
from multiscale.solvers.numeric.system import System
from multiscale.solvers.step.control import Status
from multiscale.solvers.step.sizes import Alarm

# The lag of a point at the start.
_LEAST_LAG = 1e-150

# Makes the runs of a batch, for a System from `for_steps`.
Solve = Callable[[System, Batch], Outcome]


def saved_late(batch: Batch, begin: float) -> Batch:
    """`attempt.state_at` takes the lag out again, so it only decides which step saves a point."""
    lag = SAVED_LATE * blur_of(begin) + _LEAST_LAG

    def late(times: np.ndarray) -> np.ndarray:
        return times * (1 + SAVED_LATE * ONE_INSTANT) + lag

    # The old end stays a stop, since the field may switch there.
    end = batch.stops[:, -1:]
    is_past_the_end = np.hstack([np.zeros_like(end, bool), batch.stops >= end])
    stops = np.where(is_past_the_end, late(end), np.hstack([batch.stops, end]))
    longest = np.maximum(batch.settings.longest, lag)
    settings = batch.settings._replace(lag=np.float64(lag), longest=longest)
    return replace(batch, times=late(batch.times), stops=stops, settings=settings)


def in_legs(system: System, batch: Batch, solve: Solve) -> Outcome:
    """Make the runs of a System from `for_steps`, and go on with each that has halted."""
    whole = solve(system, batch)
    land = batch.landings() if batch.landings else None
    while len(runs := np.flatnonzero(whole.status == Status.JUMPED)):
        assert whole.last is not None
        y = each(itemgetter(runs), whole.last)
        stops = _from(whole.reached[runs], batch.stops[runs])
        leg = replace(batch.take(runs), start=y, stops=stops)

        has_steps_left = whole.steps[runs] < batch.settings.max_steps
        status = np.where(has_steps_left, Status.RUNNING, Status.OUT_OF_STEPS)
        if land is not None:
            y, faults = land(system, leg)
            leg = replace(leg, start=y)
            status = np.where(faults > 0, faults, status)
        whole.status[runs] = status

        going = np.flatnonzero(status == Status.RUNNING)
        if len(going):
            _append(whole, runs[going], solve(system, leg.take(going)), batch.times)
    return whole


def _from(t: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Each row of stops from its own time on, and as long as it was."""
    later = np.where(stops[:, 1:] > t[:, None], stops[:, 1:], stops[:, -1:])
    return np.column_stack([t, np.sort(later)])


def _append(whole: Outcome, runs: np.ndarray, leg: Outcome, times: np.ndarray) -> None:
    """Add a further leg of some `runs` to their outcome so far."""
    is_new = times > whole.reached[runs, None]
    for values, more in zip(leaves(whole.saved), leaves(leg.saved), strict=True):
        values[runs] = np.where(is_new[..., None], more, values[runs])
    for values, more in zip(leaves(whole.last), leaves(leg.last), strict=True):
        values[runs] = more

    whole.status[runs] = leg.status
    whole.reached[runs] = leg.reached
    whole.steps[runs] += leg.steps
    was_amplified = whole.alarm[runs] == Alarm.AMPLIFIED
    whole.alarm[runs] = np.where(was_amplified, Alarm.AMPLIFIED, leg.alarm)
