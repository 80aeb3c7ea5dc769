"""Compiled loops, run on every core.

The loops release the GIL and share one pool, because numba's own parallel runtime may abort when
two threads enter it at once, as dask's and napari's do.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

from napari_myopic.runtime.machine import CORES, cores
from napari_myopic.runtime.progress import T

_LEAST_PER_SHARE = 2**17
_SHARES_PER_CORE = 4
"""So that a core that is slow, or late, holds up the others little."""
_thread = threading.local()


class _Cache(FunctionCache):
    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # The disk is full, and the next process will compile again.
            super().save_overload(*arguments)


def compiled(loop: Callable[..., Any]) -> Any:
    freedoms = {"contract", "arcp", "nsz", "reassoc"}
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath=freedoms)(loop)
    with suppress(RuntimeError):  # No folder can be written to, so each process compiles anew.
        dispatcher._cache = _Cache(loop)  # noqa: SLF001  What cache=True does, with our class.
    return dispatcher


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(CORES, thread_name_prefix="napari-myopic")


def in_shares(work: Callable[[int], T], count: int) -> list[T]:
    """`work` of every number below `count`. Each thread takes the next number when it is free."""
    # A share that waited for the pool could wait for itself.
    helpers = 0 if getattr(_thread, "has_share", False) else min(cores(), count) - 1
    if helpers < 1:
        return [*map(work, range(count))]
    numbers, results = iter(range(count)), {}

    def do_share() -> None:
        _thread.has_share = True
        try:
            for number in numbers:
                results[number] = work(number)
        finally:
            _thread.has_share = False

    others = [_pool(os.getpid()).submit(do_share) for _ in range(helpers)]
    do_share()
    for other in others:
        if not other.cancel():  # One that has not woken yet has nothing left to do.
            other.result()
    return [results[number] for number in range(count)]


def over_rows(loop: Callable[..., Any], volume: np.ndarray, *arguments: Any) -> list[Any]:
    """Call `loop(first, last, volume, *arguments)` on shares of the rows of a (z, y, x) array."""
    rows = volume.shape[0] * volume.shape[1]
    count = max(min(_SHARES_PER_CORE * cores(), volume.size // _LEAST_PER_SHARE), 1)
    return in_shares(
        lambda n: loop(rows * n // count, rows * (n + 1) // count, volume, *arguments), count
    )
