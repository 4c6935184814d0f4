"""Choosing a driver and its devices, and sharing a batch of runs among threads."""

import numbers
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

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
            driver, block, workers = self._xla(system, len(batch.times), workers)
        else:
            driver = driver_of(system, name, watched=batch.guess is not None)
            in_lanes = name == "kernel" and not system.size
            fewest, most = (16, 8192 // system.states) if in_lanes else (1, 4)
            block = int(np.clip(len(batch) // (4 * workers), fewest, most))

        outcome = Outcome.empty(batch, with_last=system.halts)
        parts = [slice(first, first + block) for first in range(0, len(batch), block)]
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(lambda runs: driver(batch.take(runs), outcome.part(runs)), parts))
        return outcome

    def _xla(self, system: System, times: int, workers: int) -> tuple[Driver, int, int]:
        """The driver, the runs in a block, and the threads that can use it at once."""
        import jax

        from multiscale.solvers.drivers.xla import Xla

        gpus, states = self._gpus(), system.states
        devices = gpus or jax.local_devices(backend="cpu")
        # A GPU takes all that fits its memory, and a CPU what fits its cache.
        each = runs_that_fit(states * times) if gpus else runs_that_fit(states, 4096, 128)
        block = len(devices) * each
        driver = sparing_denormals(system, Xla(system, devices, block))
        return driver, block, 1 if gpus or len(devices) > 1 else workers
