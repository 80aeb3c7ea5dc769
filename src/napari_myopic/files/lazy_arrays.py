"""Arrays that read their file only when sliced. They hold paths, so they can go to a cluster."""

import atexit
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.layout import check_size

_MOST_OPEN, _IDLE_SECONDS = 4, 5.0
_CHUNK_VOXELS = 2**22
_MOSAIC_TILE = 4096


def status_of(path: Path) -> os.stat_result:
    try:
        return path.stat()
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"{path} cannot be found. Put it back if it was moved. On a cluster, every worker must "
            "see the input and output folders at the same paths."
        ) from error


class _OpenFiles:
    """Opening a file can take far longer than reading a plane, so the last few stay open while
    they are in use. No longer, since Windows lets nobody move an open file."""

    def __init__(self) -> None:
        self._forget()
        atexit.register(self.close)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.RLock()
        self._files: dict[tuple[Any, ...], Any] = {}
        self._closer = ExitStack()
        self._timer: threading.Timer | None = None

    @contextmanager
    def __call__(self, opener: Callable[[Path], Any], path: Path) -> Iterator[Any]:
        status = status_of(path)
        key = opener, path, status.st_ino, status.st_size, status.st_mtime_ns
        with self._lock:
            if key not in self._files:
                if len(self._files) == _MOST_OPEN:
                    self.close()
                self._files[key] = self._closer.enter_context(opener(path))
            try:
                yield self._files[key]
            finally:
                if self._timer is not None:
                    self._timer.cancel()
                self._timer = threading.Timer(_IDLE_SECONDS, self.close)
                self._timer.daemon = True
                self._timer.start()

    def close(self) -> None:
        with self._lock:
            self._files.clear()
            self._closer.close()


opened = _OpenFiles()
"""`with opened(opener, path) as file`, for one thread at a time."""


def stored_frame(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, strides: Any = None
) -> np.ndarray:
    """From a file that holds its pixels as they are. `strides` are in bytes."""
    status_of(path)
    stored = np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)
    return stored.astype(dtype.newbyteorder("="))


def as_dask(data: Any, axes: str) -> Any:
    """In chunks that a viewer can afford to read for one plane."""
    import dask.array as da  # dask is slow to import

    if isinstance(data, da.Array):
        return data
    side = int(_CHUNK_VOXELS**0.5)
    last = range(len(axes))[-2:]
    chunks = tuple(side if axis in "YXS" or n in last else 1 for n, axis in enumerate(axes))
    meta = np.empty((0,) * len(axes), data.dtype)
    return da.from_array(data, getattr(data, "chunks", chunks), name=False, meta=meta, fancy=False)


def by_frames(
    read: Callable[[tuple[int, ...]], np.ndarray], shape: tuple[int, ...], leading: int, dtype: Any
) -> Any:
    """For a library that reads one frame at a time, given its index along the `leading` axes."""
    return by_tiles(partial(_whole_frame, read), shape, leading, dtype, max(shape))


def _whole_frame(read: Callable[..., np.ndarray], index: tuple[int, ...], _: Any) -> np.ndarray:
    return read(index)


def by_tiles(
    read: Callable[..., np.ndarray],
    shape: tuple[int, ...],
    leading: int,
    dtype: Any,
    side: int = _MOSAIC_TILE,
) -> Any:
    """As `by_frames`, but `read` is also given the start and end of a tile along the other axes."""
    import dask.array as da

    check_size(shape, math.prod(shape[leading:]))
    chunks = da.core.normalize_chunks((1,) * leading + (side,) * (len(shape) - leading), shape)
    meta, tile = np.empty((0,) * len(shape), dtype), partial(_tile, read, leading)
    name = f"frames-{os.urandom(16).hex()}"
    return da.map_blocks(tile, chunks=chunks, dtype=meta.dtype, meta=meta, name=name)


def _tile(read: Callable[..., np.ndarray], leading: int, block_info: dict[Any, Any]) -> np.ndarray:
    block = block_info[None]
    spans = [(int(start), int(end)) for start, end in block["array-location"]]
    tile = read(tuple(start for start, _ in spans[:leading]), spans[leading:])
    return tile.astype(block["dtype"], casting="safe", copy=False).reshape(block["chunk-shape"])
