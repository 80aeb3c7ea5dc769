"""How many cores a thread may use, so that jobs that run side by side do not oversubscribe them."""

import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from napari_myopic.model.blas import one_blas_thread

_USABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES = min(_USABLE or 1, 16)

_working: Counter[int] = Counter()
_waiting: Counter[int] = Counter()
"""How many such blocks each thread is in. Generators may leave them in any order."""
_lock = threading.RLock()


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
    with one_blas_thread(), _counted(_working):
        yield


def waiting() -> AbstractContextManager[None]:
    """Leave this thread out of the count, while it only waits for others."""
    return _counted(_waiting)
