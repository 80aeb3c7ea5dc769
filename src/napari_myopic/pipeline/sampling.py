"""Samples of a whole image, or of a region of it, tile by tile."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline import tiles
from napari_myopic.pipeline.options import generator_of
from napari_myopic.pipeline.origin import Origin
from napari_myopic.runtime.memory import free_bytes
from napari_myopic.runtime.progress import in_turn, share


def samples(origin: Origin, count: int, rng: Any, region: Box | None = None) -> np.ndarray:
    """With a leading axis of length `count`."""
    restorer, seed, layout = origin.restorer(), _seed(count, rng), origin.layout
    region = region or tuple(slice(0, side) for side in layout.shape)
    shape = count, *(span.stop - span.start for span in region)
    # A tile's samples are held twice before they are put in their place.
    if (needed := 3 * 4 * math.prod(shape)) > (free := free_bytes()):
        raise ValueError(
            f"{count} samples need {needed / 2**30:.1f} GiB of memory, and {free / 2**30:.1f} GiB "
            "is free. Ask for fewer, or deconvolve with lazy=True."
        )
    images, seeds = np.empty(shape, np.float32), [(seed, number) for number in range(count)]

    def draw(tile: tiles.Placed) -> None:
        frame, box, target = tile
        for image, part in zip(images, restorer.samples(frame, box, seeds), strict=True):
            image[target] = layout.to_input_order(part)

    with share(0, 1, " samples"):
        in_turn(draw, restorer.covering(region))
    return images


def lazy_samples(origin: Origin, count: int, rng: Any) -> Any:
    """The same as a dask array, with a chunk for each tile of each sample."""
    from napari_myopic.pipeline import lazy  # dask is slow to import

    restorer, layout = origin.restorer(), origin.layout
    edges = tiles.cuts(layout.frame_shape, restorer.restorers)
    seed = _seed(count, rng)

    def sample(block_info: dict[Any, Any]) -> np.ndarray:
        (number, _), *place = block_info[None]["array-location"]
        (image,) = restorer.samples(*lazy.tile_at(layout, place), [(seed, number)])
        return layout.to_input_order(image).reshape(block_info[None]["chunk-shape"])

    return lazy.tiled(sample, (1,) * count, layout, edges)


def _seed(count: int, rng: Any) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool):
        raise TypeError(f"The number of samples must be a whole number, such as 20, not {count!r}.")
    if count < 1:
        raise ValueError(f"The number of samples is {count}. Ask for 1 or more.")
    return int(generator_of(rng).integers(2**63))
