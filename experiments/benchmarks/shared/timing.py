"""Timing jobs against each other."""

import os
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np


def seconds(job: Callable[[], object]) -> float:
    begun = time.perf_counter()
    job()
    return time.perf_counter() - begun


def fastest(jobs: list[Callable[[], object]], repeats: int = 7) -> np.ndarray:
    """The best time of each job. They take turns, so that a busy moment slows all alike."""
    return np.min([[seconds(job) for job in jobs] for _ in range(repeats)], axis=0)


def command(*words: str) -> tuple[float, float]:
    """For `python -m ...`: seconds, and the peak of memory in GB."""
    begun, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, "-m", *words], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise RuntimeError(f"{' '.join(words)} failed")
    return time.perf_counter() - begun, usage.ru_maxrss / 1e6
