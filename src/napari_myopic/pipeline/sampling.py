"""Samples of a whole image, or of a region of it, tile by tile."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from napari_myopic.model.frequencies import Box, sides_of, whole_of
from napari_myopic.options import generator_of
from napari_myopic.pipeline import tiles
from napari_myopic.pipeline.tiles import Origin
from napari_myopic.runtime.machine import free_bytes
from napari_myopic.runtime.progress import in_turn, share


def samples(
    origin: Origin, count: int, rng: Any, region: Box | None = None, is_lazy: bool = False
) -> Any:
    """With a leading axis of length `count`."""
    restorer, seed, layout = origin.restorer(), _seed(count, rng), origin.layout
    if is_lazy:
        from napari_myopic.pipeline.lazy import lazy_samples  # dask is slow to import

        return lazy_samples(restorer, count, seed)
    region = region or whole_of(layout.shape)
    shape = count, *sides_of(region)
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


def _seed(count: int, rng: Any) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool):
        raise TypeError(f"The number of samples must be a whole number, such as 20, not {count!r}.")
    if count < 1:
        raise ValueError(f"The number of samples is {count}. Ask for 1 or more.")
    return int(generator_of(rng).integers(2**63))
