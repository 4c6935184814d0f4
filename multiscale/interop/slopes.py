"""One run under JAX, whose steps also keep the error of its derivative within the tolerance.

Differentiating the steps of a solve gives the steps of its variational equations. But the lengths
were chosen for the states alone, and at rest a state allows any length while its slope by a
parameter still moves. So the derivative of each step's error estimate is tested as well, as in the
staggered error control of Hindmarsh and others, ACM TOMS 31 (2005), section 2.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from multiscale.solvers.arithmetic.state import State, each, leaves
from multiscale.solvers.arithmetic.with_jax import JAX
from multiscale.solvers.drivers.batch import Outcome
from multiscale.solvers.drivers.xla import Stepper, one_run
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.step import rodas5p
from multiscale.solvers.step.attempt import Run
from multiscale.solvers.step.control import MIN_FACTOR, SAFETY, Settings, Status

# A slope is followed in relative terms down to this share of the others, and of the slope
# that its state would have if it were in proportion to the values.
_SLOPE_RANGE = 1e-4
# For the slopes' sake no step is cut below this share of the longest. A slope that starts like a
# high power of t has the same relative error however short the step.
_SHORTEST_SHARE = 1e-7


class Inputs(NamedTuple):
    """What a run is differentiated by.

    `relative` is 0, and its slope is the relative change of the value that varies.
    """

    given: Constants
    start: State
    relative: Any


class _Pair(NamedTuple):
    """A run, its derivative, and the largest size so far of each state's slope."""

    run: Run
    slope: Run
    sizes: State


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def controlled_run(
    system: System, inputs: Inputs, guess: Any, times: Any, settings: Settings
) -> Outcome:
    """`xla.one_run`, for forward differentiation by the `inputs`.

    The steps depend on the direction, so the result is not linear in it, and cannot be transposed.
    """
    return one_run(system, inputs.given, inputs.start, guess, times, settings)


@controlled_run.defjvp
def _with_slope(system: System, point: Any, direction: Any) -> tuple[Outcome, Outcome]:
    inputs, guess, times, settings = point
    change: Inputs = direction[0]

    def differentiated(method: Any, *arguments: Any) -> Any:
        """`method(stepper, value)` and its slope, from the value and its slope."""

        def of_constants(given: Constants, value: Any) -> Any:
            return method(Stepper(system, given, settings), value)

        value, slope = arguments
        return jax.jvp(of_constants, (inputs.given, value), (change.given, slope))

    def advance(pair: _Pair) -> _Pair:
        (run, _), (slope, errors) = differentiated(Stepper.advanced, pair.run, pair.slope)
        sizes = each(lambda size, new: jnp.maximum(size, jnp.abs(new)), pair.sizes, slope.y)
        error = _error_of_slope(errors, sizes, run.y, change.relative, settings.rtol)
        return _decided(pair, _Pair(run, slope, sizes), error, settings)

    def save(pair: _Pair, due: Any) -> tuple[_Pair, Any]:
        pair = jax.lax.while_loop(lambda pair: Stepper.is_before(pair.run, due), advance, pair)
        return pair, differentiated(partial(Stepper.saved, due=due), pair.run, pair.slope)

    run, slope = differentiated(partial(Stepper.begun, guess=guess), inputs.start, change.start)
    first = _Pair(run, slope, each(jnp.abs, slope.y))
    last, (saved, slopes) = jax.lax.scan(save, first, times)

    outcome = Stepper.outcome(last.run, saved)
    return outcome, jax.tree.map(jnp.zeros_like, outcome)._replace(saved=slopes)


def _error_of_slope(errors: Any, sizes: State, y: State, relative: Any, rtol: Any) -> Any:
    """In units of the tolerance. 0 if it is not a number, which no shorter step would mend."""
    largest = JAX.largest(sizes)
    shares = each(lambda size, value: jnp.where(value == 0, 0.0, size / value), sizes, y)
    largest_share = JAX.largest(shares)

    def ratio(error: Any, size: Any, value: Any) -> Any:
        # A state in a small unit is judged by the others' relative slopes, and not by their own.
        others = jnp.where(value == 0, largest, jnp.minimum(largest, largest_share * abs(value)))
        least = _SLOPE_RANGE * jnp.maximum(others, relative * jnp.abs(value))
        return jnp.nan_to_num(error / (rtol * (size + least)), posinf=0.0, neginf=0.0)

    ratios = [each(ratio, estimate, sizes, y) for estimate in errors]
    return jax.lax.stop_gradient(JAX.largest(leaves(ratios)))


def _decided(before: _Pair, after: _Pair, error: Any, settings: Settings) -> _Pair:
    """Take back a step that was kept though its slope is wrong, and shorten the next if need be."""
    run = after.run
    taken = jax.lax.stop_gradient(run.t - run.t0)
    shortest = _SHORTEST_SHARE * settings.longest
    factor = jnp.maximum(SAFETY * error ** (-1 / rodas5p.ORDER), MIN_FACTOR)
    allowed = jnp.maximum(taken * factor, shortest)

    was_kept = run.kept > 0
    is_wrong = was_kept & (error > 1) & (taken > 2 * shortest)
    # A step that a switch has cut short says nothing against the length that was proposed.
    is_bound = was_kept & (taken > 2 * shortest)
    size = jnp.where(is_bound, jnp.minimum(run.size, allowed), run.size)

    has_steps_left = run.steps < settings.max_steps
    status = jnp.where(has_steps_left, float(Status.RUNNING), float(Status.OUT_OF_STEPS))
    again = before.run._replace(status=status, steps=run.steps, kept=jnp.zeros(()), size=allowed)
    return jax.tree.map(
        partial(jnp.where, is_wrong),
        before._replace(run=again),
        after._replace(run=run._replace(size=size)),
    )
