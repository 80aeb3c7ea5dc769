"""How many cores a thread may use, so that jobs that run side by side do not oversubscribe them."""

import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_USABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES = min(_USABLE or 1, 16)

_working: Counter[int] = Counter()
_waiting: Counter[int] = Counter()
"""How many such blocks each thread is in. Generators may leave them in any order."""
_lock = threading.RLock()
_blas_limit = ExitStack()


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
    """Count this thread among those that share the cores.

    BLAS has one thread meanwhile. Our matrices are too small to gain from more, and its idle
    threads spin on the cores that we need.
    """
    try:
        with ExitStack() as stack:
            with _lock:
                if not _working:
                    _blas_limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
                stack.enter_context(_counted(_working))
            yield
    finally:
        with _lock:
            if not _working:
                _blas_limit.close()


def waiting() -> AbstractContextManager[None]:
    """Leave this thread out of the count, while it only waits for others."""
    return _counted(_waiting)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
