"""Runs side by side under XLA: on a GPU, on several devices, and for what no kernel takes."""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from multiscale.solvers import runs
from multiscale.solvers.rosenbrock import consistent
from multiscale.solvers.runs import ARRIVED, RUNNING, Batch, Outcome, Run, Settings
from multiscale.solvers.system import Constants, State, System, stretch

_MAX_UNROLLED = 24
# A batched LAPACK call waits for XLA's threads, so calls from all of them at once never return.
_ONE_AT_A_TIME = threading.Lock()


def _is_scalar(system: System) -> bool:
    return not (system.size or system.model.constraints) and 0 < len(system.shared) <= _MAX_UNROLLED


def one_run(system: System, given: Constants, y: State, times: Any, settings: Settings) -> Outcome:
    stops, algebraic = given.switches, bool(system.model.constraints)

    def around(t: Any) -> Constants:
        return given._replace(switches=jnp.array(stretch(t, stops)))

    def advance(run: Run) -> Run:
        now = around(run.t)
        if algebraic and system.time_switches:
            settle = partial(consistent, system, run.t, constants=now)
            run = run._replace(y=jax.lax.cond(run.t == now.switches[0], settle, lambda y: y, run.y))
        run = runs.attempt(system, run, now, settings, _is_scalar(system))
        goes_on = (run.status == ARRIVED) & (run.t < stops[-1])
        return run._replace(status=jnp.where(goes_on, RUNNING, run.status))

    def save(run: Run, due: Any) -> tuple[Run, State]:
        def passed(run: Run) -> Any:
            return (run.kept > 0) & (run.t >= due)

        run = jax.lax.while_loop(lambda r: (r.status == RUNNING) & ~passed(r), advance, run)
        state = runs.state_at(run, due)
        return run, jax.tree.map(lambda v: jnp.where(passed(run), v, jnp.nan), state)

    if algebraic:
        y = consistent(system, stops[0], y, around(stops[0]))
    run, saved = jax.lax.scan(save, runs.started(y, stops[0]), times)
    # The last saved time may be 0, which the first step passes.
    status = jnp.where(run.status == RUNNING, ARRIVED, run.status)
    return Outcome(saved, status, run.steps, run.t)


def compiled(system: System, devices: Sequence[Any]) -> Callable[..., Outcome]:
    """A jitted function of `arguments(batch)`, whose runs are shared out among the devices."""
    function = jax.vmap(partial(one_run, system), (0, 0, None, None))
    if len(devices) > 1:
        # Each device then loops on its own, and waits for no other.
        split, whole = PartitionSpec("runs"), PartitionSpec()
        function = jax.shard_map(
            function,
            mesh=Mesh(np.array(devices), ("runs",)),
            in_specs=(split, split, whole, whole),
            out_specs=split,
            check_vma=False,
        )
    return system.jitted(("xla", *devices), function)


def arguments(batch: Batch) -> tuple[Any, ...]:
    columns = tuple(np.broadcast_to(c, (len(batch), c.shape[1])) for c in batch.columns)
    # Numbers of switches are rounded up, so that few of them need a compilation of their own.
    count = batch.stops.shape[1]
    stops = np.pad(batch.stops, ((0, 0), (0, 2 ** (count - 1).bit_length() - count)), "edge")
    return Constants(batch.parameters, columns, stops), batch.start, batch.times, batch.settings


def solve(system: System, devices: Sequence[Any], width: int, batch: Batch, into: Outcome) -> None:
    """Up to `width` runs. The last is repeated to fill it, so that there is one compilation."""
    padded = batch.take(np.minimum(np.arange(width), len(batch) - 1))
    turn = nullcontext() if _is_scalar(system) else _ONE_AT_A_TIME
    with turn, jax.enable_x64(True), jax.default_device(devices[0]):
        found = jax.device_get(compiled(system, devices)(*arguments(padded)))
    for target, values in zip(jax.tree.leaves(into), jax.tree.leaves(found), strict=True):
        target[...] = values[: len(batch)]
