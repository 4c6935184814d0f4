"""Chunks on the workers of a Dask cluster. Dask itself redoes those of a worker that dies."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any

from multiscale.errors import InputError, SolveError
from multiscale.sweeps.designs import Design
from multiscale.sweeps.job import Job


@lru_cache(maxsize=4)
def _unpacked(job: bytes) -> Job:
    """A worker keeps its Job, and with it the compiled code."""
    return pickle.loads(job)


def _run(job: bytes, design: Design) -> dict[str, Any]:
    return _unpacked(job).run(design)


@contextmanager
def _connected(client: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A cluster needs the extra cluster. Run: pip install "dask[distributed]"'
        ) from None
    if isinstance(client, Client):
        yield client
        return
    if not isinstance(client, str):
        raise InputError(f"client: expected a Dask Client or an address, not {client!r:.60}.")
    try:
        opened = Client(client, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {client}. Check the address, and that it is running."
        ) from None
    with opened:
        yield opened


def on_cluster(
    client: Any, job: Job, chunks: Mapping[int, Design]
) -> Iterator[tuple[int, dict[str, Any]]]:
    """The answers for each chunk, as they come. Only a few are under way at a time."""
    # Dask runs a task on each of a worker's threads, so a task takes one.
    packed = pickle.dumps(replace(job, engine=replace(job.engine, workers=job.engine.workers or 1)))
    with _connected(client) as client:
        from distributed import KilledWorker, as_completed

        waiting, running = iter(chunks.items()), dict[Any, int]()
        try:
            while True:
                room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
                for index, design in islice(waiting, max(room, 0)):
                    running[client.submit(_run, packed, design, pure=False)] = index
                if not running:
                    return
                # `wait` would look for a default client, which ours is not.
                future = next(as_completed(list(running), loop=client.loop))
                answers = future.result()
                yield running.pop(future), answers
        except KilledWorker:
            raise SolveError(
                "One chunk has killed several workers, probably by its memory. Use smaller chunks."
            ) from None
        finally:
            client.cancel(list(running))
