"""Compiled loops, run on every core.

The loops release the GIL and share one pool, because numba's own parallel runtime may abort when
two threads enter it at once, as dask's and napari's do.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import numpy as np

compiled: Any = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "arcp", "nsz", "reassoc"}
)
CORES = min(os.cpu_count() or 1, 16)
_LEAST_PER_THREAD = 2**16


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(CORES, thread_name_prefix="napari-myopic")


def over_rows(loop: Callable[..., Any], volume: np.ndarray, *arguments: Any) -> list[Any]:
    """Call `loop(first, last, volume, *arguments)` on shares of the rows of a (z, y, x) array."""
    rows = volume.shape[0] * volume.shape[1]
    shares = max(min(CORES, volume.size // _LEAST_PER_THREAD), 1)
    cuts = [rows * share // shares for share in range(shares + 1)]
    others = [
        _pool(os.getpid()).submit(loop, cuts[share], cuts[share + 1], volume, *arguments)
        for share in range(1, shares)
    ]
    return [loop(cuts[0], cuts[1], volume, *arguments), *(other.result() for other in others)]


def as_volume(image: np.ndarray) -> np.ndarray:
    """A view with a z axis, which the compiled loops always have."""
    return image if image.ndim == 3 else image[None]
