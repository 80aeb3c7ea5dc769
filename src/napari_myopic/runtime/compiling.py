"""Loops that numba compiles at their first call and keeps on disk, and telling the user of that."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

from napari_myopic.runtime.progress import checkpoint

Volume = np.ndarray
"""A float32 array (z, y, x), as the compiled loops take them."""
COMPILING = "Compiling, only once after installing"
_LONGEST_PAUSE = 1.0
"""Seconds between two loops' compilations, which the user should see as one wait."""


class _Cache(FunctionCache):
    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # The disk is full, and the next process will compile again.
            super().save_overload(*arguments)


class _Compilations(event.Listener):
    """numba compiles under one lock, and tells nothing of a loop that it only loads from disk."""

    def __init__(self) -> None:
        self.loops: list[Any] = []
        self.depth, self.ended = 0, -math.inf

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] in self.loops:
            self.depth += 1
            if self.depth == 1:
                checkpoint(COMPILING)

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] in self.loops:
            self.depth, self.ended = self.depth - 1, time.monotonic()


_compilations = _Compilations()
event.register("numba:compile", _compilations)


def compiled(loop: Callable[..., Any]) -> Any:
    freedoms = {"contract", "arcp", "nsz", "reassoc"}
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath=freedoms)(loop)
    with suppress(RuntimeError):  # No folder can be written to, so each process compiles anew.
        dispatcher._cache = _Cache(loop)  # noqa: SLF001  What cache=True does, with our class.
    _compilations.loops.append(dispatcher)
    return dispatcher


def is_compiling() -> bool:
    """In any thread. Every run then has to wait, whatever its own stage."""
    return _compilations.depth > 0 or time.monotonic() < _compilations.ended + _LONGEST_PAUSE
