"""Keep BLAS to one thread while any run is at work.

Our matrices are too small to gain from more, and its idle threads spin on the cores that we need.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_holders: set[object] = set()
_limits: list[Any] = []
"""The one that is in force, if any. It knows how many threads to give back."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """These blocks may overlap in any order, and may end in another thread than they began in."""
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
