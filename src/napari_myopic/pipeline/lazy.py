"""Outputs as dask arrays, each tile restored when it is first asked for."""

import threading
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.judge.sentences import sentence
from napari_myopic.layout import Frame, Layout
from napari_myopic.model.frequencies import Box, Shape
from napari_myopic.pipeline.tiles import TileRestorer, cuts
from napari_myopic.runtime.machine import at_work
from napari_myopic.runtime.progress import uncounted

_CACHE_BYTES = 2**28


class _Tiles:
    """Restores a tile's image and std together, and remembers the last few.

    napari asks for the two layers separately, so sharing one task in the graph is not enough.
    """

    def __init__(self, restorer: TileRestorer) -> None:
        self.restorer = restorer
        self._lock = threading.Lock()
        self._locks: dict[tuple[Any, ...], threading.Lock] = {}
        self._recent: OrderedDict[tuple[Any, ...], np.ndarray] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Tiles, (self.restorer,)

    def __call__(self, block_info: dict[Any, Any]) -> np.ndarray:
        place = tuple(block_info[None]["array-location"][1:])
        with self._lock:
            own_lock = self._locks.setdefault(place, threading.Lock())
        with own_lock:
            pair = self._recent.get(place)
            if pair is None:
                pair = self._restore(place)
            with self._lock:
                self._recent[place] = pair
                self._recent.move_to_end(place)
                recent = self._recent.values()
                while len(recent) > 1 and sum(each.nbytes for each in recent) > _CACHE_BYTES:
                    self._recent.popitem(last=False)
        return pair

    def _restore(self, place: tuple[tuple[int, int], ...]) -> np.ndarray:
        layout = self.restorer.layout
        with at_work(), uncounted():
            restored = self.restorer.restore(*_tile_at(layout, place))
        if count := restored.tally.counts["failed"]:
            # The result and its findings were handed over long ago.
            warnings.warn(sentence(Finding("failed", {"count": count})), stacklevel=1)
        pair = np.stack([layout.to_input_order(part) for part in (restored.image, restored.std)])
        return pair.reshape(2, *(stop - start for start, stop in place))


def _tile_at(layout: Layout, place: Sequence[tuple[int, int]]) -> tuple[Frame, Box]:
    """From a chunk's start and stop along each axis of the input."""
    spans = dict(zip(layout.axes, place, strict=True))
    frame = {axis: span[0] for axis, span in spans.items() if axis not in layout.blurred}
    return frame, tuple(slice(*spans[axis]) for axis in layout.blurred)


def _tiled(make: Callable[..., np.ndarray], leading: Shape, restorer: TileRestorer) -> da.Array:
    """With a chunk for each tile, after an axis whose chunks are `leading`."""
    layout, meta = restorer.layout, np.empty((0,) * (len(restorer.layout.axes) + 1), np.float32)
    chunks = [(1,) * side for side in layout.shape]
    by_axis = cuts(layout.frame_shape, restorer.restorers)
    for axis, edges in zip(layout.blurred, by_axis, strict=True):
        chunks[layout.axes.index(axis)] = tuple(np.diff(edges).tolist())
    name = f"deconvolve-{uuid.uuid4().hex}"
    return da.map_blocks(make, chunks=(leading, *chunks), meta=meta, name=name)


def lazy_outputs(restorer: TileRestorer) -> tuple[da.Array, da.Array]:
    pairs = _tiled(_Tiles(restorer), (2,), restorer)
    return pairs[0], pairs[1]


def lazy_samples(restorer: TileRestorer, count: int, seed: int) -> da.Array:
    """With a chunk for each tile of each sample."""

    def sample(block_info: dict[Any, Any]) -> np.ndarray:
        (number, _), *place = block_info[None]["array-location"]
        (image,) = restorer.samples(*_tile_at(restorer.layout, place), [(seed, number)])
        return restorer.layout.to_input_order(image).reshape(block_info[None]["chunk-shape"])

    return _tiled(sample, (1,) * count, restorer)
