"""A limit on processor time, for work that an untrusted file asks for."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from certify.errors import InputError

_Value = TypeVar("_Value")

_POLL = 0.05


class _Spent(BaseException):
    """Not an Exception, so that no library swallows it."""


def within(seconds: float, work: Callable[[], _Value], advice: str) -> _Value:
    """The work's value, or InputError once the process has spent so many seconds on it.

    Signals reach only the main thread, and only on Unix, so a watching thread raises the
    exception. It cannot cut short a single call into a compiled library.
    """
    worker, done = ctypes.c_ulong(threading.get_ident()), threading.Event()
    deadline = time.process_time() + seconds

    def watch() -> None:
        while not done.wait(_POLL):
            if time.process_time() > deadline:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(_Spent))
                return

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        try:
            watcher.start()
            return work()
        finally:
            done.set()
            watcher.join()
    except _Spent:
        message = f"it needs more than the limit of {seconds:.3g} s of processor time"
        raise InputError(f"{message}; {advice}") from None
