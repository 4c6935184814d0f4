"""A time limit for algebra, since sympy has none."""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

from sympy.polys.polyerrors import BasePolynomialError

T = TypeVar("T")


class _Expired(BaseException):
    """Not an Exception, which sympy would catch."""


def within(seconds: float, work: Callable[[], T]) -> T | None:
    """The result of `work`, or None if sympy gives up or runs out of time.

    `work` is interrupted between two bytecodes, so it must change nothing that outlives it.
    Unlike an alarm signal, this works in any thread and on Windows.
    """
    thread, lock, finished = ctypes.c_ulong(threading.get_ident()), threading.Lock(), False

    def interrupt() -> None:
        with lock:
            if not finished:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_Expired))

    timer = threading.Timer(seconds, interrupt)
    timer.daemon = True
    try:
        try:
            timer.start()
            return work()
        finally:
            with lock:
                finished = True
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, None)
            timer.cancel()
    except (_Expired, NotImplementedError, RecursionError, BasePolynomialError):
        return None
