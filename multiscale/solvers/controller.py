"""Step-size control. Unlike diffrax's own, it has a tolerance for each state, and it stops when
the step vanishes beside t."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from multiscale.solvers.rosenbrock import largest
from multiscale.solvers.system import State


def scaled(change: State, y0: State, y1: State, rtol: Any, tolerances: State) -> Any:
    """The size of a change in units of the tolerance. Infinite if anything is not finite."""

    def one(d: Any, a: Any, b: Any, atol: Any) -> Any:
        ratio = jnp.abs(d) / (atol + rtol * jnp.maximum(jnp.abs(a), jnp.abs(b)))
        return jnp.where(jnp.isfinite(ratio) & jnp.isfinite(b), ratio, jnp.inf)

    return jax.lax.stop_gradient(largest(jax.tree.map(one, change, y0, y1, tolerances)))


def first_size(t: Any, speed: Any, caution: Any, longest: Any) -> Any:
    """With caution = rtol^(2/3), no state moves by much more than a method of order 3 allows."""
    return jnp.clip(1 / (speed * caution), 1e-13 * t + 1e-200, 1e-3 * longest)


def next_size(taken: Any, proposed: Any, excess: Any, kept_last: Any, longest: Any) -> Any:
    """`excess` is how many times too long the step was."""
    factor = jnp.clip(0.9 / excess, 0.2, jnp.where(kept_last, 8.0, 1.0))
    # `taken` may have been rounded up, which would keep a step of a few places from shrinking.
    size = jax.lax.stop_gradient(jnp.minimum(taken, proposed)) * factor
    # A step that a switch cut short says nothing against the length that was proposed.
    cut = (excess <= 1) & (taken < 0.5 * proposed)
    return jnp.minimum(jnp.where(cut, jnp.maximum(size, proposed), size), longest)


def vanished(size: Any, t: Any) -> Any:
    return ~(size > 4e-16 * t + 1e-250)


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    rtol: Any
    atol: Any
    norm: Any
    tolerances: State
    longest: Any
    max_steps: Any

    def __init__(self, rtol: Any, tolerances: State, longest: Any, max_steps: Any) -> None:
        self.rtol, self.tolerances = rtol, tolerances
        self.longest, self.max_steps = longest, max_steps
        # diffrax's implicit solvers take the tolerance of their Newton iteration from these.
        self.atol = jnp.min(jnp.hstack(jax.tree.leaves(tolerances)), initial=1.0)
        self.norm = largest

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: State, dt0: Any, args: Any, func: Any, order: Any
    ) -> tuple[Any, Any]:
        speed = scaled(func(terms, t0, y0, args), y0, y0, self.rtol, self.tolerances)
        first = first_size(t0, speed, self.rtol ** (2 / 3), self.longest)
        return t0 + first, (jnp.array(0), first, jnp.array(True))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1_candidate: State,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> tuple[Any, Any, Any, bool, Any, diffrax.RESULTS]:
        count, proposed, kept_last = controller_state
        error = scaled(y_error, y0, y1_candidate, self.rtol, self.tolerances)
        keep = error <= 1
        size = next_size(t1 - t0, proposed, error ** (1 / error_order), kept_last, self.longest)
        t = jnp.where(keep, t1, t0)
        results = diffrax.RESULTS
        result = results.where(vanished(size, t), results.dt_min_reached, results.successful)
        result = results.where(count + 1 >= self.max_steps, results.max_steps_reached, result)
        return keep, t, t + size, False, (count + 1, size, keep), result
