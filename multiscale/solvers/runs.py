"""One attempt at a step, for the drivers that do without diffrax, and the batch that they take."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multiscale.solvers.controller import first_size, next_size, scaled, vanished
from multiscale.solvers.rosenbrock import interpolate, step
from multiscale.solvers.system import Constants, State, System

# A run has ARRIVED at the end of its stretch, which is the horizon unless the field switches.
RUNNING, ARRIVED, SINGULAR, OUT_OF_STEPS = 0.0, 1.0, 2.0, 3.0


class Run(NamedTuple):
    """Every field holds floats. The last step began at `t0`, and `kept` is 1 if it was accepted.

    `y0` and `bends` are its dense output. `size` is that of the next step.
    """

    status: Any
    steps: Any
    kept: Any
    t: Any
    size: Any
    y: State
    t0: Any
    y0: State
    bends: tuple[State, ...]


class Settings(NamedTuple):
    rtol: Any
    caution: Any
    longest: Any
    max_steps: Any
    atol: State


def settings_for(system: System, span: float, rtol: float, atol: State, max_steps: int) -> Settings:
    numbers = (rtol, rtol ** (2 / 3), system.longest_step(span), max_steps)
    rtol, caution, longest, limit = map(np.float64, numbers)
    return Settings(rtol, caution, longest, limit, atol)


def started(y: State, t: Any = 0.0) -> Run:
    zero = np.float64(0)
    return Run(zero, zero, zero, zero + t, zero, y, zero + t, y, (y, y, y))


def attempt(
    system: System, run: Run, constants: Constants, settings: Settings, scalar: bool
) -> Run:
    """`constants.switches` holds the two ends of the present stretch."""
    t0, y0, stop, first = run.t, run.y, constants.switches[1], run.steps == 0
    if not system.time_switches:
        constants = constants._replace(switches=None)
    rates = jax.tree.map(jnp.multiply, system.mass, system.field(t0, y0, constants))
    speed = scaled(rates, y0, y0, settings.rtol, settings.atol)
    proposed = jnp.where(first, first_size(t0, speed, settings.caution, settings.longest), run.size)
    t1 = jnp.where(t0 + proposed > stop * (1 - 1e-14), stop, t0 + proposed)
    y1, estimate, bends = step(system, t0, t1, y0, constants, scalar)
    error = scaled(estimate, y0, y1, settings.rtol, settings.atol)
    keep = error <= 1
    # The power 3/16 stands for 1/5, since square roots are single instructions.
    eighth = jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))
    excess = eighth * jnp.sqrt(eighth)
    size = next_size(t1 - t0, proposed, excess, first | (run.kept > 0), settings.longest)
    t, steps = jnp.where(keep, t1, t0), run.steps + 1
    status = jnp.where(t >= stop, ARRIVED, jnp.where(vanished(size, t), SINGULAR, RUNNING))
    status = jnp.where((status == RUNNING) & (steps >= settings.max_steps), OUT_OF_STEPS, status)
    y = jax.tree.map(lambda new, old: jnp.where(keep, new, old), y1, y0)
    return Run(status, steps, jnp.where(keep, 1.0, 0.0), t, size, y, t0, y0, bends)


def state_at(run: Run, t: Any) -> State:
    """Within the last step, if that was kept."""
    return interpolate((t - run.t0) / (run.t - run.t0), run.y0, run.y, run.bends)


@dataclass(frozen=True)
class Batch:
    """Runs of one System that are saved at the same `times`.

    `parameters` is (runs, parameters). A column is (runs, cells) or, if all share it, (1, cells).
    The arrays of `start` have the runs first. A row of `stops` has the beginning, the switch times
    and the end, which repeats to fill it.
    """

    parameters: np.ndarray
    columns: tuple[np.ndarray, ...]
    start: State
    stops: np.ndarray
    times: np.ndarray
    settings: Settings

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, runs: Any) -> "Batch":
        return replace(
            self,
            parameters=self.parameters[runs],
            columns=tuple(c if len(c) == 1 else c[runs] for c in self.columns),
            start=jax.tree.map(lambda values: values[runs], self.start),
            stops=self.stops[runs],
        )


class Outcome(NamedTuple):
    """`saved` has the runs first and the times second, and is NaN from where a run stopped."""

    saved: State
    status: Any
    steps: Any
    reached: Any

    @classmethod
    def empty(cls, batch: Batch) -> "Outcome":
        def room(start: np.ndarray) -> np.ndarray:
            return np.empty((len(batch), len(batch.times), *start.shape[1:]))

        return cls(jax.tree.map(room, batch.start), *np.zeros((3, len(batch))))

    def part(self, runs: slice) -> "Outcome":
        """A view, for a driver to fill."""
        return jax.tree.map(lambda values: values[runs], self)
