"""A time limit for algebra, since sympy has none."""

import ctypes
import sys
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
    thread, lock, wake = ctypes.c_ulong(threading.get_ident()), threading.Lock(), threading.Event()
    finished, hook = False, sys.unraisablehook

    def watch() -> None:
        # An interruption is lost if it lands in a finaliser, so it is repeated.
        wake.wait(seconds)
        while not finished:
            with lock:
                if not finished:
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_Expired))
            wake.wait(0.5)

    try:
        try:
            sys.unraisablehook = lambda lost: lost.exc_type is _Expired or hook(lost)
            threading.Thread(target=watch, daemon=True).start()
            return work()
        finally:
            finished = True
            # An interruption under way arrives in this call. Withdrawing it instead would hang
            # Python 3.11 under a profiler or debugger.
            with lock:
                wake.set()
    except (_Expired, NotImplementedError, RecursionError, BasePolynomialError):
        return None
    finally:
        sys.unraisablehook = hook
