"""Timing jobs against each other."""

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
