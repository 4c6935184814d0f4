"""Choosing a driver and its devices, and sharing a batch of runs among threads."""

import numbers
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from multiscale.errors import InputError
from multiscale.model.model import Model
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.choice import (
    Driver,
    able,
    check_driver,
    driver_of,
    for_sweep_on_cpu,
    may_have_gpu,
)
from multiscale.solvers.drivers.denormals import sparing_denormals
from multiscale.solvers.numeric.system import System, system_of
from multiscale.solvers.passes import Solved, solved

CHUNK_VALUES = 2**22
# The fewest and the most runs in a block, for a driver that makes one at a time.
_BLOCK_OF_SINGLE_RUNS = 1, 4
# A block for lanes fills them several times over, and has no more than so many values of states.
_FEWEST_IN_LANES, _VALUES_IN_LANES = 128, 2**14
_CPU_ONLY = {"kernel": "The kernel", "direct": "The direct driver"}


def runs_that_fit(values_in_a_run: int, budget: int = CHUNK_VALUES, most: int = 2**14) -> int:
    """A power of two."""
    return min(most, 2 ** max((budget // max(values_in_a_run, 1)).bit_length() - 1, 0))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Engine:
    """What was asked for. It is resolved where the runs are made, which may be on a cluster."""

    driver: str = "auto"
    device: str = "auto"
    workers: int | None = None

    def __post_init__(self) -> None:
        for name, known in (
            ("driver", ("auto", "kernel", "xla", "direct")),
            ("device", ("auto", "cpu", "gpu")),
        ):
            if (given := getattr(self, name)) not in known:
                raise InputError(f"The {name} must be one of {', '.join(known)}, not {given!r}.")
        if self.driver in _CPU_ONLY and self.device == "gpu":
            raise InputError(
                f"{_CPU_ONLY[self.driver]} runs on a CPU. For a GPU, leave the driver on auto."
            )
        workers = self.workers
        if workers is not None and not (isinstance(workers, numbers.Integral) and workers > 0):
            raise InputError(f"workers must be a positive whole number, not {workers!r}.")

    def _gpus(self) -> list[Any]:
        """Those that the runs go to. jax is imported only if there may be one."""
        wanted = self.device == "gpu" or (self.device == "auto" and may_have_gpu())
        if not wanted or self.driver in _CPU_ONLY:
            return []
        import jax

        try:
            return jax.local_devices(backend="gpu")
        except RuntimeError:
            if self.device == "gpu":
                raise InputError(
                    "JAX finds no GPU on this machine. Use the device cpu, or for NVIDIA cards "
                    'install the extra cuda: pip install ".[cuda]" in a clone.'
                ) from None
        return []

    def platform(self) -> str:
        return "gpu" if self._gpus() else "cpu"

    def driver_for(self, system: System) -> str:
        if self.driver in ("xla", "direct"):
            return self.driver
        return "xla" if self._gpus() else for_sweep_on_cpu(system)

    def check(self, model: Model) -> None:
        check_driver(system_of(model), self.driver, model.name)

    def solve(self, system: System, batch: Batch) -> Solved:
        """The runs of a batch of a model's own System."""
        return solved(system, batch, partial(self._in_threads, self.driver_for(system)))

    def _in_threads(self, chosen: str, system: System, batch: Batch) -> Outcome:
        """Threads take blocks of runs, short enough to even them out and to let Ctrl-C through."""
        name, workers = able(system, chosen), self.workers or cores()
        driver: Driver
        if name == "xla":
            driver, width, workers = self._xla(system, batch, workers)
            fewest = most = width
        else:
            driver = driver_of(system, name, watched=batch.guess is not None)
            fewest, most = _BLOCK_OF_SINGLE_RUNS
            if name == "kernel" and not system.size:
                fewest, most = _FEWEST_IN_LANES, _VALUES_IN_LANES // system.states

        outcome = Outcome.empty(batch, with_last=system.halts)

        def make(runs: slice) -> None:
            driver(batch.take(runs), outcome.part(runs))

        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(make, _blocks(len(batch), workers, fewest, most)))
        return outcome

    def _xla(self, system: System, batch: Batch, workers: int) -> tuple[Driver, int, int]:
        """The driver, the runs in a block, and the threads that can use it at once."""
        import jax

        from multiscale.solvers.drivers import widths
        from multiscale.solvers.drivers.xla import Xla

        if devices := self._gpus():
            sizes = len(batch.times), batch.stops.shape[1]
            width = min(widths.on_a_gpu(device, system, *sizes) for device in devices)
            workers = 1
        else:
            devices = jax.local_devices(backend="cpu")
            width = widths.on_a_cpu(system)
            workers = 1 if len(devices) > 1 else workers

        block = len(devices) * width
        return sparing_denormals(system, Xla(system, devices, block)), block, workers


def _blocks(runs: int, workers: int, fewest: int, most: int) -> Iterator[slice]:
    """Blocks that shrink towards the end, so that the threads finish together."""
    first = 0
    while first < runs:
        share = (runs - first) // (2 * workers)
        last = first + max(min(share, most), fewest)
        yield slice(first, last)
        first = last
