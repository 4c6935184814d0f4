"""Timing jobs against each other."""

import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import numpy as np

from experiments.isolation import empty_cache
from multiscale.solvers.native.cache import VARIABLE

T = TypeVar("T")
ROOT = Path(__file__).parents[3]


def seconds(job: Callable[[], object]) -> float:
    begun = time.perf_counter()
    job()
    return time.perf_counter() - begun


def fastest(jobs: list[Callable[[], object]], repeats: int = 7) -> np.ndarray:
    """The best time of each job. They take turns, so that a busy moment slows all alike."""
    return np.min([[seconds(job) for job in jobs] for _ in range(repeats)], axis=0)


def in_new_process(job: Callable[..., T], *arguments: object) -> T:
    """With an empty cache."""
    with empty_cache(), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def python(*words: str, cache: str | None = None, checkout: Path = ROOT) -> tuple[float, float]:
    """For `python ...`: seconds, and the peak of memory in GB. By default the cache is empty."""
    quiet = subprocess.DEVNULL
    with empty_cache():
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        if cache:
            environment[VARIABLE] = cache
        begun = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *words], stdout=quiet, stderr=quiet, env=environment, cwd=checkout
        )
        _, status, usage = os.wait4(process.pid, 0)
        taken = time.perf_counter() - begun
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise RuntimeError(f"{' '.join(words)} failed")
    return taken, usage.ru_maxrss / 1e6


def command(*words: str) -> tuple[float, float]:
    """The same for one of our commands."""
    return python("-m", *words)


def machine() -> str:
    about = Path("/proc/cpuinfo")
    text = about.read_text() if about.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    return (
        f"{os.cpu_count()} cores of {name[1] if name else platform.machine()}"
        f" {'with' if 'avx512f' in text else 'without'} AVX-512, and jax {version('jax')}"
    )
