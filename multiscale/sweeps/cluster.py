"""Chunks on the workers of a Dask cluster. Dask itself redoes those of a worker that dies."""

import hashlib
import logging
import pickle
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from multiscale import __version__
from multiscale.errors import InputError, SolveError
from multiscale.sweeps.designs import Design
from multiscale.sweeps.job import Answers, Job

# Seconds in which a scheduler must answer.
_CONNECT_SECONDS = 10
# While no chunk comes back, the workers are counted again after so many seconds.
_RECOUNT_SECONDS = 1.0
# Chunks under way for each thread of the cluster: one in work, and one ready.
_CHUNKS_IN_A_THREAD = 2

_RESUMES = "With an output file, the same command goes on from the finished chunks."


@cache
def release() -> str:
    """The version and a digest of the code, since two checkouts may share a version."""
    package = Path(__file__).parent.parent
    sources = [*package.rglob("*.py"), *package.rglob("*.ll")]
    digest = hashlib.sha256()
    for path in sorted(sources, key=Path.as_posix):
        digest.update(path.read_text("utf-8").encode())
    return f"{__version__} ({digest.hexdigest()[:8]})"


@lru_cache(maxsize=4)
def unpacked(job: bytes) -> Job:
    """A worker keeps its Job, and with it the compiled code."""
    return pickle.loads(job)


def _task() -> Callable[[str, bytes, Design], Answers | str]:
    """What a worker runs. It gives the answers, or what it has instead of the wanted release.

    Dask sends a local function by value. So the scheduler need not have this package, and a worker
    can compare versions before it reads the job.
    """

    def run_chunk(wanted: str, job: bytes, design: Any) -> Any:
        try:
            from multiscale.sweeps.cluster import release, unpacked
        except ImportError:
            return "an older version, or none"
        if release() != wanted:
            return release()
        return unpacked(job).run(design)

    return run_chunk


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
        opened = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {client}. Check the address, and that it is running."
        ) from None
    with opened:
        yield opened


def on_cluster(
    client: Any, job: Job, chunks: Mapping[int, Design]
) -> Iterator[tuple[int, Answers]]:
    """The number and the answers of each chunk, as they come."""
    # Dask runs a task on each of a worker's threads, so a task takes one.
    engine = replace(job.engine, workers=job.engine.workers or 1)
    packed = pickle.dumps(replace(job, engine=engine))

    with _connected(client) as client:
        from distributed import KilledWorker

        try:
            yield from _as_they_finish(client, packed, chunks)
        except KilledWorker:
            raise SolveError(
                "One chunk has killed several workers, probably by its memory. Use smaller chunks."
            ) from None
        except (CancelledError, OSError):
            raise SolveError(f"The connection to the Dask scheduler is lost. {_RESUMES}") from None


def _as_they_finish(
    client: Any, job: bytes, chunks: Mapping[int, Design]
) -> Iterator[tuple[int, Answers]]:
    """Keep a few chunks under way for each thread, as workers come and go."""
    task = _task()
    waiting = iter(chunks.items())
    running: dict[Any, int] = {}
    finished: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
    had_workers = True

    try:
        while True:
            threads = sum(client.nthreads().values())
            vacancies = _CHUNKS_IN_A_THREAD * max(threads, 1) - len(running)
            for index, design in islice(waiting, max(vacancies, 0)):
                future = client.submit(task, release(), job, design, pure=False)
                Thread(target=_fetch, args=(future, finished), daemon=True).start()
                running[future] = index
            if not running:
                return

            if had_workers and not threads:
                _say_that_it_waits(client.scheduler.address)
            had_workers = bool(threads)

            try:
                future, answers = finished.get(timeout=_RECOUNT_SECONDS)
            except Empty:
                continue
            yield running.pop(future), _checked(answers)
    finally:
        with suppress(OSError):
            if client.status == "running":
                client.cancel(list(running))


def _say_that_it_waits(address: str) -> None:
    # With logging left as it is, this goes to the standard error.
    logging.getLogger("multiscale").warning(
        "The cluster has no workers, so the sweep is waiting. Start one with: dask worker %s",
        address,
    )


def _fetch(future: Any, finished: SimpleQueue[tuple[Any, Any]]) -> None:
    """In a thread, since even a finished chunk waits for a new worker if its own has just died."""
    try:
        finished.put((future, future.result()))
    except BaseException as error:
        finished.put((future, error))


def _checked(answers: Any) -> Answers:
    if isinstance(answers, BaseException):
        raise answers
    if isinstance(answers, str):
        raise InputError(
            f"A worker has another multiscale than this machine: {answers}, against {release()}. "
            f"Install the same version on all, and restart the workers. {_RESUMES}"
        )
    return answers
