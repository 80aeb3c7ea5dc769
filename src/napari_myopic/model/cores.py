"""How many cores a thread may use, so that jobs that run side by side do not oversubscribe them."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_USABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES = min(_USABLE or 1, 16)

_workers: set[int] = set()
_lock = threading.RLock()
_blas_limit = ExitStack()


def cores() -> int:
    """An equal share for each thread that is at work. It grows as the others finish."""
    return max(CORES // max(len(_workers), 1), 1)


@contextmanager
def at_work(is_working: bool = True) -> Iterator[None]:
    """Count this thread among those that share the cores, or leave it out while it only waits."""
    thread = threading.get_ident()
    was_working = thread in _workers
    _mark(thread, is_working)
    try:
        yield
    finally:
        _mark(thread, was_working)


def _mark(thread: int, is_working: bool) -> None:
    """BLAS has one thread while any of ours works. Our matrices are too small to gain from more,
    and its idle threads spin on the cores that we need."""
    with _lock:
        if is_working:
            if not _workers:
                _blas_limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            _workers.add(thread)
        else:
            _workers.discard(thread)
            if not _workers:
                _blas_limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
