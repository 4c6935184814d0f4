"""Jobs that share no compiled code, and of which one may crash or hang without harm to the rest."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

from multiscale.solvers.native.cache import VARIABLE

# Imported once, by the process from which every job is forked. It has solved nothing.
_IMPORTED = ["multiscale.storage", "multiscale.simulation", "libsbml", "roadrunner", "__main__"]


class Failed(Exception):
    """A job raised an error, crashed or ran out of time."""


@contextmanager
def empty_cache() -> Iterator[None]:
    """An empty cache of compiled code, for this process and those that it starts."""
    before = os.environ.get(VARIABLE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[VARIABLE] = folder
        try:
            yield
        finally:
            del os.environ[VARIABLE]
            if before is not None:
                os.environ[VARIABLE] = before


def isolated(job: Callable[..., Any], *arguments: Any, patience: float = 120.0) -> Any:
    """The result of a job in a process of its own, with the imports done and an empty cache."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([*_IMPORTED, job.__module__])
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as cache, receiver:
        process = context.Process(target=_answer, args=(sender, cache, job, arguments))
        process.start()
        sender.close()
        try:
            if not receiver.poll(patience):
                raise Failed(f"no answer in {patience:g} s")
            result = receiver.recv()
        except EOFError:
            raise Failed("the process crashed") from None
        finally:
            process.kill()
            process.join()
    if isinstance(result, Failed):
        raise result
    return result


def _answer(sender: Connection, cache: str, job: Callable[..., Any], arguments: tuple) -> None:
    os.environ[VARIABLE] = cache
    # CVODE writes its complaints straight to the terminal.
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        sender.send(job(*arguments))
    except Exception as error:
        sender.send(Failed(f"{type(error).__name__}: {' '.join(str(error).split()):.300}"))
