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
from multiscale.solvers.step.attempt import Run, attempt_with_step, started, state_at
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


class Stepper:
    """The parts of one run, as pure JAX functions. `given.switches` has its stops."""

    def __init__(self, system: System, given: Constants, settings: Settings) -> None:
        self._system = system
        self._given = given
        self._stops = given.switches
        self._settings = settings

    def _dynamics_at(self, t: Any) -> FormulaDynamics:
        now = self._given._replace(switches=jnp.array(stretch(JAX, t, self._stops)))
        return FormulaDynamics(JAX, self._system, now, _is_unrolled(self._system))

    def begun(self, y: State, guess: Any) -> Run:
        t = self._stops[0]
        return started(consistent(self._dynamics_at(t), t, y), t, guess)

    def advanced(self, run: Run) -> tuple[Run, tuple[State, ...]]:
        """After one attempt at a step, with the `errors` of that step."""
        dynamics = self._dynamics_at(run.t)
        low, high = stretch(JAX, run.t, self._stops)
        if self._system.model.constraints and self._system.time_switches:
            settle = partial(consistent, dynamics, run.t)
            run = run._replace(y=jax.lax.cond(run.t == low, settle, lambda y: y, run.y))

        run, step = attempt_with_step(dynamics, run, high, self._settings)
        at_a_switch = (run.status == _ARRIVED) & (run.t < self._stops[-1])
        return run._replace(status=jnp.where(at_a_switch, _RUNNING, run.status)), step.errors

    @staticmethod
    def is_before(run: Run, due: Any) -> Any:
        """Whether the run goes on, and needs another step to pass the time `due`."""
        return (run.status == _RUNNING) & ~_has_passed(run, due)

    def saved(self, run: Run, due: Any) -> State:
        """The state at the time `due`, or NaN if the run has stopped before."""
        shown = state_at(JAX, run, due, self._settings, self._system.memories is not None)
        return each(lambda values: jnp.where(_has_passed(run, due), values, jnp.nan), shown)

    @staticmethod
    def outcome(run: Run, saved: State) -> Outcome:
        # The last saved time may be 0, which the first step passes.
        status = jnp.where(run.status == _RUNNING, _ARRIVED, run.status)
        alarm = jnp.zeros(()) if run.watch is None else run.watch.alarm
        return Outcome(saved, status, run.steps, run.t, alarm, run.y)


def _has_passed(run: Run, due: Any) -> Any:
    return (run.kept > 0) & (run.t >= due)


def one_run(
    system: System, given: Constants, y: State, guess: Any, times: Any, settings: Settings
) -> Outcome:
    """A pure JAX function. `given.switches` has the stops of the run."""
    stepper = Stepper(system, given, settings)

    def advance(run: Run) -> Run:
        return stepper.advanced(run)[0]

    def save(run: Run, due: Any) -> tuple[Run, State]:
        run = jax.lax.while_loop(partial(stepper.is_before, due=due), advance, run)
        return run, stepper.saved(run, due)

    return stepper.outcome(*jax.lax.scan(save, stepper.begun(y, guess), times))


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
