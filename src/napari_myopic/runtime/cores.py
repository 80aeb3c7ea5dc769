"""How many cores a thread may use, so that jobs that run side by side do not oversubscribe them.

BLAS is kept to one thread meanwhile. Our matrices are too small to gain from more, and its idle
threads spin on the cores that we need.
"""

import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_holders: set[object] = set()
_limits: list[Any] = []
"""The one that is in force, if any. It knows how many threads to give back."""


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """These blocks may overlap in any order. The last to end gives the threads back."""
    _holders.add(holder := object())
    try:
        with _lock:
            if not _limits:
                _in_a_new_thread(_limit)
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if _limits and not _holders:
                _in_a_new_thread(_limits.pop().restore_original_limits)


def _limit() -> None:
    _limits.append(_libraries().limit(limits=1, user_api="blas"))


def _in_a_new_thread(change: Callable[[], None]) -> None:
    """threadpoolctl ignores all but the first thread that sets a limit, for as long as that thread
    lives. So none that lives on may set one."""
    if not sys.is_finalizing():  # A thread could no longer start.
        thread = threading.Thread(target=change)
        thread.start()
        thread.join()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


_USABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES = min(_USABLE or 1, 16)

_working: Counter[int] = Counter()
_waiting: Counter[int] = Counter()
"""How many such blocks each thread is in."""


def cores() -> int:
    """An equal share for each thread that is at work. It grows as the others finish."""
    with _lock:
        return max(CORES // max(len(_working.keys() - _waiting.keys()), 1), 1)


@contextmanager
def _counted(counts: Counter[int]) -> Iterator[None]:
    thread = Counter([threading.get_ident()])
    with _lock:
        counts += thread
    try:
        yield
    finally:
        with _lock:
            counts -= thread


@contextmanager
def at_work() -> Iterator[None]:
    """Count this thread among those that share the cores."""
    with _one_blas_thread(), _counted(_working):
        yield


def waiting() -> AbstractContextManager[None]:
    """Leave this thread out of the count, while it only waits for others."""
    return _counted(_waiting)
