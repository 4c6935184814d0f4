"""Runs side by side under XLA: on a GPU, on several devices, and for what no kernel takes."""

import threading
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from multiscale.solvers.arithmetic.state import State, each, leaves, mapped
from multiscale.solvers.arithmetic.with_jax import JAX
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.jit import Jitted, jitted
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.step.attempt import Run, attempt, started, state_at
from multiscale.solvers.step.constraints import consistent
from multiscale.solvers.step.control import Settings, Status
from multiscale.solvers.step.dynamics import FormulaDynamics, stretch

# Up to so many states, elimination written out is quicker than a batched call to LAPACK.
_MAX_UNROLLED = 24
# A batched LAPACK call waits for XLA's threads, so calls from all of them at once never return.
_ONE_AT_A_TIME = threading.Lock()

_RUNNING, _ARRIVED = float(Status.RUNNING), float(Status.ARRIVED)


def _is_unrolled(system: System) -> bool:
    return not (system.size or system.model.constraints) and 0 < len(system.shared) <= _MAX_UNROLLED


def one_run(
    system: System, given: Constants, y: State, guess: Any, times: Any, settings: Settings
) -> Outcome:
    """A pure JAX function. `given.switches` has the stops of the run."""
    stops = given.switches

    def dynamics_at(t: Any) -> FormulaDynamics:
        now = given._replace(switches=jnp.array(stretch(JAX, t, stops)))
        return FormulaDynamics(JAX, system, now, _is_unrolled(system))

    def advance(run: Run) -> Run:
        dynamics, (low, high) = dynamics_at(run.t), stretch(JAX, run.t, stops)
        if system.model.constraints and system.time_switches:
            settle = partial(consistent, dynamics, run.t)
            run = run._replace(y=jax.lax.cond(run.t == low, settle, lambda y: y, run.y))
        run = attempt(dynamics, run, high, settings)
        at_a_switch = (run.status == _ARRIVED) & (run.t < stops[-1])
        return run._replace(status=jnp.where(at_a_switch, _RUNNING, run.status))

    def save(run: Run, due: Any) -> tuple[Run, State]:
        def passed(run: Run) -> Any:
            return (run.kept > 0) & (run.t >= due)

        run = jax.lax.while_loop(lambda run: (run.status == _RUNNING) & ~passed(run), advance, run)
        shown = state_at(JAX, run, due, settings, system.memories is not None)
        return run, each(lambda values: jnp.where(passed(run), values, jnp.nan), shown)

    y = consistent(dynamics_at(stops[0]), stops[0], y)
    run, saved = jax.lax.scan(save, started(y, stops[0], guess), times)
    # The last saved time may be 0, which the first step passes.
    status = jnp.where(run.status == _RUNNING, _ARRIVED, run.status)
    alarm = jnp.zeros(()) if run.watch is None else run.watch.alarm
    return Outcome(saved, status, run.steps, run.t, alarm, run.y)


def _side_by_side(
    system: System, given: Constants, y: State, guess: Any, times: Any, settings: Settings
) -> Outcome:
    if len(given.parameters) > 1:
        mapping = jax.vmap(partial(one_run, system), (0, 0, 0, None, None))
        return mapping(given, y, guess, times, settings)
    # Under vmap each turn of a loop would choose between the whole old and new state.
    given, y, guess = mapped(lambda values: values[0], (given, y, guess))
    return mapped(lambda values: values[None], one_run(system, given, y, guess, times, settings))


def compiled(system: System, devices: Sequence[Any]) -> Jitted:
    """A function of `arguments(batch)`, whose runs are shared out among the devices."""
    function = partial(_side_by_side, system)
    if len(devices) > 1:
        # Each device then loops on its own, and waits for no other.
        split, whole = PartitionSpec("runs"), PartitionSpec()
        function = jax.shard_map(
            function,
            mesh=Mesh(np.array(devices), ("runs",)),
            in_specs=(split, split, split, whole, whole),
            out_specs=split,
            check_vma=False,
        )
    return jitted(system, ("xla", *devices), function)


def arguments(batch: Batch) -> tuple[Any, ...]:
    columns = tuple(np.broadcast_to(c, (len(batch), c.shape[1])) for c in batch.columns)
    # Numbers of switches are rounded up, so that few of them need a compilation of their own.
    count = batch.stops.shape[1]
    stops = np.pad(batch.stops, ((0, 0), (0, 2 ** (count - 1).bit_length() - count)), "edge")
    given = Constants(batch.parameters, columns, stops)
    return given, batch.start, batch.guess, batch.times, batch.settings


class Xla:
    """Makes up to `width` runs at a time on some devices, by default JAX's first."""

    def __init__(self, system: System, devices: Sequence[Any] = (), width: int = 1) -> None:
        self._devices = devices or jax.local_devices()[:1]
        self._width = width
        self._function = compiled(system, self._devices)
        self._turn = nullcontext() if _is_unrolled(system) else _ONE_AT_A_TIME

    def __call__(self, batch: Batch, into: Outcome) -> None:
        # The last run is repeated to fill the width, so that there is one compilation.
        padded = batch.take(np.minimum(np.arange(self._width), len(batch) - 1))
        with self._turn, jax.default_device(self._devices[0]):
            found = self._function(*arguments(padded))
        # `into` may lack the last states, which come last.
        for target, values in zip(leaves(into), leaves(found), strict=False):
            target[...] = values[: len(batch)]
