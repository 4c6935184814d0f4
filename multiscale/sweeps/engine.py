"""Choosing a driver and its devices, and sharing a batch of runs among threads."""

import numbers
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from multiscale.errors import InputError
from multiscale.model.model import Model
from multiscale.solvers import xla
from multiscale.solvers.kernel.choice import kernel_of, obstacle
from multiscale.solvers.runs import Batch, Outcome
from multiscale.solvers.system import system_of

CHUNK_VALUES = 2**22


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
            ("driver", ("auto", "kernel", "xla")),
            ("device", ("auto", "cpu", "gpu")),
        ):
            if (given := getattr(self, name)) not in known:
                raise InputError(f"The {name} must be one of {', '.join(known)}, not {given!r}.")
        if (self.driver, self.device) == ("kernel", "gpu"):
            raise InputError("The kernel runs on a CPU. For a GPU, leave the driver on auto.")
        workers = self.workers
        if workers is not None and not (isinstance(workers, numbers.Integral) and workers > 0):
            raise InputError(f"workers must be a positive whole number, not {workers!r}.")

    def devices(self) -> list[Any]:
        if self.device != "cpu" and self.driver != "kernel":
            try:
                return jax.local_devices(backend="gpu")
            except RuntimeError:
                if self.device == "gpu":
                    raise InputError(
                        "JAX finds no GPU on this machine. Use the device cpu, or for NVIDIA cards "
                        'install the extra cuda: pip install ".[cuda]" in a clone.'
                    ) from None
        return jax.local_devices(backend="cpu")

    def driver_for(self, model: Model) -> str:
        on_gpu = self.devices()[0].platform != "cpu"
        return "xla" if self.driver == "xla" or obstacle(system_of(model)) or on_gpu else "kernel"

    def check(self, model: Model) -> None:
        if self.driver == "kernel" and (reason := obstacle(system_of(model))):
            raise InputError(f"No kernel takes '{model.name}', which has {reason}. Use xla.")

    def solve(self, model: Model, batch: Batch) -> Outcome:
        system, devices, outcome = system_of(model), self.devices(), Outcome.empty(batch)
        workers = self.workers or cores()
        driver: Any
        if self.driver_for(model) == "kernel":
            # Blocks are short enough to even out the threads and to let Ctrl-C through.
            driver, most = kernel_of(system), 4 if system.size else 8192 // model.size
            block = int(np.clip(len(batch) // (4 * workers), 1 if system.size else 16, most))
        else:
            on_cpu = devices[0].platform == "cpu"
            size = model.size if on_cpu else model.size * len(batch.times)
            block = len(devices) * (
                runs_that_fit(size, 4096, 128) if on_cpu else runs_that_fit(size)
            )
            driver = partial(xla.solve, system, devices, block)
            workers = workers if on_cpu and len(devices) == 1 else 1
        parts = [slice(first, first + block) for first in range(0, len(batch), block)]
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(lambda runs: driver(batch.take(runs), outcome.part(runs)), parts))
        return outcome
