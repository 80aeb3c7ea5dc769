"""Choose the bounded set of tiles on which a fit is made, whatever the image's size."""

import math
from itertools import product
from typing import Any

import numpy as np

from napari_myopic.model.frequencies import Shape
from napari_myopic.model.steps import Progress, Steps
from napari_myopic.pipeline.layout import Box, Frame, Layout

_TILE = {2: (512, 512), 3: (80, 256, 256)}
_KEPT_PIXELS = {2: 2**20, 3: 2**22}
_MOST_KEPT = 16
_LOOKED_AT_PER_KEPT = 4


def _boxes(shape: Shape) -> list[Box]:
    along = []
    for side, wanted in zip(shape, _TILE[len(shape)], strict=True):
        length = side if side <= 1.3 * wanted else wanted
        starts = np.linspace(0, side - length, round(side / length + 0.2)).round().astype(int)
        along.append([slice(start, start + length) for start in starts.tolist()])
    return list(product(*along))


def _structure(tile: np.ndarray) -> float:
    """How much there is to see, which a few wild or missing pixels do not sway."""
    rows = tile.reshape(-1, tile.shape[-1])
    rows = rows[:: max(len(rows) // 64, 1)].astype(float)
    with np.errstate(invalid="ignore"):
        pairs = np.minimum(rows[:, 1:], rows[:, :-1])
        steps = abs(pairs[:, 6:] - pairs[:, :-6]) ** 2
    return float(np.where(np.isfinite(steps), steps, 0).mean())


def survey(
    image: Any, layout: Layout, frames: list[Frame], is_periodic: bool
) -> Steps[list[np.ndarray]]:
    """The tiles with the most structure, best first, out of some spread evenly over `frames`."""
    shape = layout.frame_shape
    boxes = [tuple(slice(0, side) for side in shape)] if is_periodic else _boxes(shape)
    size = math.prod(side.stop - side.start for side in boxes[0])
    keep = int(np.clip(round(_KEPT_PIXELS[len(shape)] / size), 1, _MOST_KEPT))
    places = len(frames) * len(boxes)
    count = min(places, _LOOKED_AT_PER_KEPT * max(keep, 2))
    # Steps of the golden ratio do not fall into line with the rows of tiles, as even ones can.
    order = (
        np.arange(places)
        if places == count
        else np.arange(1, count + 1) * 0.6180339887 % 1 * places
    )
    best: list[tuple[float, np.ndarray]] = []
    for number, place in enumerate(np.unique(order.astype(int)).tolist()):
        yield Progress("Reading", number / count)
        tile = layout.read(image, frames[place // len(boxes)], boxes[place % len(boxes)])
        best = sorted([*best, (_structure(tile), tile)], key=lambda entry: -entry[0])[:keep]
    return [tile for _, tile in best]
