"""A run between two steps, and one attempt to move it on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.state import State, each, leaves, mapped
from multiscale.solvers.numeric.rules import ONE_INSTANT, SAVED_LATE
from multiscale.solvers.step import control, sizes
from multiscale.solvers.step.control import Findings, Settings, Trial
from multiscale.solvers.step.dynamics import Dynamics
from multiscale.solvers.step.rosenbrock import Step, interpolate, step
from multiscale.solvers.step.sizes import Ends, Watch
from multiscale.solvers.step.switching import Span

# A step that would end this near the stop, relative to it, is stretched to end there.
_NEAR_THE_STOP = 1e-14
# The share of its terms by which rounding spoils a rate, as the stages of a step magnify it.
_ROUNDING = 1e-14
# The dense output still holds this share of a step before its start.
_EXTRAPOLATED = 0.1


class Run(NamedTuple):
    """A run is at `y` at the time `t`, after so many `steps`. Every field holds floats.

    `size` is the length of the next step, unless that is cut to a positive `reach` to meet a
    switch. `watch` is None if atol was given. The last step began at `t0`, and `kept` is 1 if it
    was accepted. `y0` and `bends` are then its dense output.
    """

    status: Any
    steps: Any
    kept: Any
    t: Any
    size: Any
    reach: Any
    y: State
    watch: Watch | None
    t0: Any
    y0: State
    bends: tuple[State, ...]


class Prepared(NamedTuple):
    """Where a step begins, and its atol. With events, `until` and `halt` are those of `Fired`."""

    y: State
    watch: Watch | None
    atol: State
    until: Any = None
    halt: Any = None


class Examined(NamedTuple):
    """A step, the watch at its end, and what the rule for steps needs to know of it."""

    y1: State
    bends: tuple[State, ...]
    watch: Watch | None
    findings: Findings


def started(y: State, t: Any, guess: Any) -> Run:
    """`guess` is that of the Watch, or None if atol was given."""
    zero = np.float64(0)
    watch = None if guess is None else Watch.at_start(y, guess)
    return Run(zero, zero, zero, t, zero, zero, y, watch, t0=t, y0=y, bends=(y, y, y))


def rates_of(dynamics: Dynamics, t: Any, y: State) -> State:
    """The derivatives, with 0 for an algebraic state."""
    return _with_mass(dynamics, dynamics.field(t, y))


def _with_mass(dynamics: Dynamics, values: State) -> State:
    return values if dynamics.mass is None else each(dynamics.xp.multiply, dynamics.mass, values)


def prepared(
    dynamics: Dynamics, t: Any, y: State, watch: Watch | None, settings: Settings
) -> Prepared:
    """Put the switches on their side for a step from here, and fire an event if one is ready."""
    xp = dynamics.xp
    atol = _atol(xp, watch, settings)
    if not (dynamics.has_surfaces or dynamics.has_events):
        return Prepared(y, watch, atol)

    drift = atol
    if watch is not None and dynamics.allows_rounding:
        # Rounding alone must not seem to take a state off the surface on which it slides.
        noise = each(lambda gross: _ROUNDING * settings.longest * gross, dynamics.gross(t, y))
        _, drift = sizes.above_noise(xp, watch, y, atol, noise, settings.rtol, settings.refinement)
    tolerance = control.tolerance(xp, y, drift, settings)
    if not dynamics.has_events:
        return Prepared(dynamics.settle(t, y, tolerance), watch, atol)

    fired = dynamics.fire(t, y, tolerance)
    if watch is not None:
        watch = sizes.after_jump(xp, watch, y, fired.y)
    return Prepared(fired.y, watch, _atol(xp, watch, settings), fired.until, fired.status)


def _atol(xp: Any, watch: Watch | None, settings: Settings) -> State:
    if watch is None:
        return settings.atol
    return mapped(xp.without_slope, sizes.tolerances(xp, watch, settings.rtol, settings.share))


def examine(
    dynamics: Dynamics,
    t0: Any,
    t1: Any,
    y0: State,
    taken: Step,
    atol: State,
    watch: Watch | None,
    settings: Settings,
) -> Examined:
    """Measure a step against the tolerances, the signs and the switches."""
    xp = dynamics.xp
    relax = partial(_relaxed, dynamics, taken.relax)
    if watch is not None and dynamics.allows_rounding:
        noise = relax(each(lambda gross: _ROUNDING * (t1 - t0) * gross, dynamics.gross(t0, y0)))
        watch, atol = sizes.above_noise(
            xp, watch, y0, atol, noise, settings.rtol, settings.refinement
        )
    y1, error = control.measured(xp, y0, taken.y, taken.estimate, atol, settings)

    excess = None
    if dynamics.has_surfaces:
        instant = control.instant(t1, settings) / (t1 - t0)
        y1, excess = dynamics.review(Span(t0, t1, instant, y0, y1, taken.bends))
    if watch is not None:
        ends = Ends(y0, y1, taken.estimate, relax)
        watch = sizes.after_step(xp, watch, ends, atol, settings.rtol, settings.lowest)
    return Examined(y1, taken.bends, watch, Findings(error, excess, watch and watch.alarm))


def _relaxed(dynamics: Dynamics, relax: Callable[[State], State], change: State) -> State:
    """An algebraic state has no error of its own to carry."""
    return _with_mass(dynamics, relax(_with_mass(dynamics, change)))


def attempt(dynamics: Dynamics, run: Run, stop: Any, settings: Settings) -> Run:
    """Try one step, which ends at `stop` at the latest, and keep it or not."""
    return attempt_with_step(dynamics, run, stop, settings)[0]


def attempt_with_step(
    dynamics: Dynamics, run: Run, stop: Any, settings: Settings
) -> tuple[Run, Step]:
    """`attempt`, and the step that it tried."""
    xp, t0 = dynamics.xp, run.t
    y0, watch0, atol, until, halt = prepared(dynamics, t0, run.y, run.watch, settings)
    first = xp.equal(run.steps, 0.0)
    opening = control.first_size(xp, t0, y0, rates_of(dynamics, t0, y0), atol, settings)
    proposed = xp.where(first, opening, run.size)
    limit = stop if until is None else xp.where(t0 < until, xp.minimum(until, stop), stop)
    t1 = xp.where(t0 + proposed > limit * (1 - _NEAR_THE_STOP), limit, t0 + proposed)
    if dynamics.has_surfaces:
        t1 = xp.where(run.reach > 0, xp.minimum(t0 + run.reach, t1), t1)

    # Pivots are chosen by the inverses of these, which must not overflow.
    allowed = control.tolerance(xp, y0, atol, settings)
    scales = mapped(partial(xp.maximum, sizes.LEAST_TOLERANCE), allowed)
    taken = step(dynamics, t0, t1, y0, scales)
    y1, bends, watch, findings = examine(dynamics, t0, t1, y0, taken, atol, watch0, settings)
    trial = Trial(t0, t1, findings, proposed, run.steps + 1, may_grow=first | (run.kept > 0))
    decision = control.decide(xp, trial, stop, settings)
    if until is not None:
        decision = control.postponed(xp, decision, trial, until, halt, settings)
    keep, t, size, reach, status = decision

    before = iter(leaves((y0, watch0)))
    y, watch = mapped(lambda new: xp.where(keep, new, next(before)), (y1, watch))
    kept = xp.where(keep, 1.0, 0.0)
    return Run(status, trial.steps, kept, t, size, reach, y, watch, t0, y0, bends), taken


def state_at(xp: Any, run: Run, t: Any, settings: Settings, has_events: bool) -> State:
    """The solution within the last step, if that was kept. With events, t is `saved_late`."""
    if has_events:
        t = on_time(xp, t, run.t0, run.t, settings)
    y = interpolate((t - run.t0) / (run.t - run.t0), run.y0, run.y, run.bends)
    if has_events:
        y = kept_exact(xp, y, run.y0, run.y)
    return control.lifted(xp, y, settings.lowest)


def on_time(xp: Any, late: Any, t0: Any, t1: Any, settings: Settings) -> Any:
    """The true time of a point that is `saved_late` by this step. It may be a little before t0."""
    time = late - (SAVED_LATE * ONE_INSTANT * late + settings.lag)
    return xp.maximum(time, t0 - _EXTRAPOLATED * (t1 - t0))


def kept_exact(xp: Any, y: State, y0: State, y1: State) -> State:
    """A state that a step has not moved keeps every digit, since it may be a flag or a count."""

    def shown(value: Any, start: Any, end: Any) -> Any:
        is_rounding = xp.less_equal(xp.abs(value - start), _ROUNDING * xp.abs(start))
        return xp.moved_to(value, xp.where(xp.equal(start, end) & is_rounding, start, value))

    return each(shown, y, y0, y1)
