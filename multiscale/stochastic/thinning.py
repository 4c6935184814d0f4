"""The next move of a run whose rates change with time.

Counts hold still between events, so interval arithmetic can bound each rate over a window of time
ahead. Candidates arrive at the sum of the upper bounds, and each becomes an event with the chance
that the true rates then give it (thinning: Lewis and Shedler, 1979). That is exact for any window,
and no pulse or switch can hide in one. The length of the window decides only the cost, and adapts
as a step size does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from multiscale.stochastic import leaps
from multiscale.stochastic.events import Events, Rates, joined, total
from multiscale.stochastic.leaps import Leap
from multiscale.stochastic.moves import Lane, Move, Stop, is_rate, later
from multiscale.stochastic.noise import Noise

# A window may waste this share of its candidates, or else this many of them.
_WASTED_SHARE = 0.2
_WASTED_CANDIDATES = 1.0
# So few expected events need no closer look. That ends the search for a negative rate where a
# lower bound is below zero only through the slack of interval arithmetic.
_NEGLIGIBLE_EVENTS = 1e-3
# The shortest window, relative to the time of the next stop: some hundreds of rounding errors.
_SHORTEST = 1e-13

# Over a leap, the bounds on an expected count differ by at most this many of its standard
# deviations, or else by this share of it. The first alone would make leaps over large counts tiny.
_LEAP_DEVIATIONS = 0.3
_LEAP_SHARE = 1e-3

# The next window aims a little under what is allowed, and is within these factors of the last.
_SAFETY = 0.8
_SHRINK = 0.25
_GROW = 2.0


class _Window(NamedTuple):
    """A span of time ahead of a run, with bounds on its rates throughout.

    The arrays have the shape (kinds of event,), and `flow` has the index of the flow of each.
    """

    span: Array
    low: Array
    high: Array
    flow: np.ndarray

    @property
    def is_bounded(self) -> Array:
        return jnp.isfinite(jnp.sum(self.high - self.low))

    @property
    def doubt(self) -> Array:
        """Over 1 if a rate may be negative for long enough to matter."""
        return jnp.sum(jnp.maximum(-self.low, 0.0)) * self.span / _NEGLIGIBLE_EVENTS

    @property
    def waste(self) -> Array:
        """Over 1 if too many candidates may come to nothing."""
        most = jnp.sum(self.high) * self.span
        slack = jnp.sum(self.high - self.low) * self.span
        return slack / jnp.maximum(_WASTED_SHARE * most, _WASTED_CANDIDATES)

    def change(self, span: Array) -> Array:
        """Over 1 if a rate, in one cell or in all together, may change too much for a leap."""
        least = self.low * span
        most = self.high * span
        flows = int(self.flow[-1]) + 1
        if flows < len(self.flow):
            least = jnp.append(least, jax.ops.segment_sum(least, self.flow, flows))
            most = jnp.append(most, jax.ops.segment_sum(most, self.flow, flows))

        # The variance of a Poisson count is its mean.
        deviation = jnp.sqrt(jnp.maximum(most, _NEGLIGIBLE_EVENTS))
        allowed = jnp.maximum(_LEAP_DEVIATIONS * deviation, _LEAP_SHARE * most)
        return jnp.max((most - least) / allowed)

    def fault(self, rates: Array, is_shortest: Array) -> Array:
        """The number of a flow that is wrong by its bounds or by `rates` at one time, or else 0.

        Where there are no finite bounds, a value may be a 0/0 whose limit exists. That is passed
        over, unless the rate is undefined throughout, or so large that it may have no integral.
        """
        is_large = jnp.isfinite(rates) & (rates * self.span > _NEGLIGIBLE_EVENTS)
        is_hopeless = is_shortest & (~(self.low < jnp.inf) | is_large)
        is_bounded = jnp.isfinite(self.high - self.low)
        is_wrong = jnp.where(is_bounded, ~is_rate(rates), is_hopeless | (rates < 0))
        is_wrong |= self.high < 0
        return jnp.max(jnp.where(is_wrong, self.flow + 1.0, 0.0))


def varying_move(events: Events, may_leap: bool, lane: Lane, stop: Stop, noise: Noise) -> Move:
    """Go to the next candidate, or to the end of the window if it has none.

    A window that has no finite bounds, or that may hide a negative rate, is not entered but
    shortened. If even the shortest has none, as at the 0/0 of sin(t)/t, it is passed over.
    """
    shortest = _SHORTEST * stop.due
    span = jnp.minimum(jnp.maximum(lane.window, shortest), stop.due - lane.t)
    lows, highs = events.bounds(lane.y, lane.t, later(lane.t, span, stop.due))
    flow = np.repeat(np.arange(len(lows)), [low.size for low in lows])
    window = _Window(span, joined(lows), joined(highs), flow)

    is_shortest = span <= shortest
    is_entered = window.is_bounded & ((window.doubt <= 1) | is_shortest)
    is_passed_over = ~window.is_bounded & is_shortest

    # The next candidate of a Poisson process whose rate is above all the true ones together.
    ceiling = jnp.sum(jnp.maximum(window.high, 0.0))
    wait = noise.exponential / ceiling
    has_candidate = is_entered & (wait < span)
    # Without a candidate the rates are still looked at, to find one that is negative.
    probe = lane.t + jnp.where(has_candidate, wait, noise.uniform * span)
    rates = events.rates(lane.y, probe)
    is_moving = (lane.fault == 0) & (span > 0)
    fault = jnp.where(is_moving, window.fault(joined(rates), is_shortest), lane.fault)

    # One uniform number both thins the candidate and chooses its event.
    mark = noise.uniform * ceiling
    y = events.after_one(lane.y, rates, mark, has_candidate & (fault == 0))
    taken = jnp.where(has_candidate, wait, span)
    t = jnp.where(is_entered | is_passed_over, later(lane.t, taken, stop.due), lane.t)
    # A run stays at the time of its first fault, for the message.
    t = jnp.where(fault > 0, probe, t)
    t = jnp.where(lane.fault > 0, lane.t, t)

    excess = jnp.maximum(window.doubt, window.waste)
    leap = None
    if may_leap:
        typical = [(low + high) / 2 for low, high in zip(lows, highs, strict=True)]
        leap = _leap(events, lane, typical, span, noise.uniform)
        change = jnp.where(leap.is_worthwhile, window.change(leap.span), 0.0)
        excess = jnp.maximum(excess, change)
        is_safe = is_entered & (fault == 0) & (change <= 1)
        leap = leap._replace(is_worthwhile=leap.is_worthwhile & is_safe)

    following = _next_window(lane.window, window, excess)
    return Move(lane._replace(y=y, t=t, fault=fault, window=following), leap)


def _leap(events: Events, lane: Lane, typical: Rates, longest: Array, uniform: Array) -> Leap:
    """A leap within the window, at the mean of the rates at two random times.

    Random times give the integral over t without bias, where fixed ones could fall in step with a
    small oscillation. They mirror each other in the middle, so a linear change adds no variance.
    """
    span, middle = leaps.length(events, lane.y, typical, longest)
    early = events.rates(middle, lane.t + uniform * span)
    late = events.rates(middle, lane.t + (1 - uniform) * span)
    means = (leaps.expected_counts(early, span) + leaps.expected_counts(late, span)) / 2
    is_worthwhile = (span * total(typical) >= leaps.FEWEST_EVENTS) & jnp.isfinite(means).all()
    return Leap(is_worthwhile, span, means)


def _next_window(wanted: Array, window: _Window, excess: Array) -> Array:
    """Each excess grows about as the square of the span. A cut at a stop is not remembered."""
    factor = jnp.clip(_SAFETY / jnp.sqrt(jnp.maximum(excess, 0.0)), _SHRINK, _GROW)
    factor = jnp.where(window.is_bounded, factor, _SHRINK)
    has_slack = (factor >= 1) | (window.span == 0)
    return jnp.maximum(factor * window.span, jnp.where(has_slack, wanted, 0.0))
