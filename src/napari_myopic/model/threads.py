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
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

_USABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES = min(_USABLE or 1, 16)
_LEAST_PER_THREAD = 2**16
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


def _shared_out(work: Callable[[int, int], Any], count: int, shares: int) -> list[Any]:
    # A share that waited for the pool could wait for itself.
    if shares == 1 or getattr(_thread, "has_share", False):
        return [work(0, count)]

    def do_share(first: int, last: int) -> Any:
        _thread.has_share = True
        try:
            return work(first, last)
        finally:
            _thread.has_share = False

    cuts = [count * share // shares for share in range(shares + 1)]
    others = [_pool(os.getpid()).submit(do_share, *pair) for pair in pairwise(cuts[1:])]
    return [do_share(cuts[0], cuts[1]), *(other.result() for other in others)]


def in_shares(work: Callable[[int], Any], count: int) -> list[Any]:
    """Call `work` on every number below `count`."""
    return sum(_shared_out(lambda first, last: [*map(work, range(first, last))], count, min(CORES, count)),[])


def over_rows(loop: Callable[..., Any], volume: np.ndarray, *arguments: Any) -> list[Any]:
    """Call `loop(first, last, volume, *arguments)` on shares of the rows of a (z, y, x) array."""
    rows = volume.shape[0] * volume.shape[1]
    shares = max(min(CORES, volume.size // _LEAST_PER_THREAD), 1)
    return _shared_out(lambda first, last: loop(first, last, volume, *arguments), rows, shares)


def as_volume(image: np.ndarray) -> np.ndarray:
    """A view with a z axis, which the compiled loops always have."""
    return image if image.ndim == 3 else image[None]
