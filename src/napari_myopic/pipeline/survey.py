"""Choose the bounded set of tiles on which a fit is made, whatever the image's size."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from napari_myopic.inference.survey.defects import Defects
from napari_myopic.inference.survey.tiles import Survey
from napari_myopic.model.frequencies import Box, Shape
from napari_myopic.pipeline.layout import Frame, FrameKey, Layout, key_of
from napari_myopic.runtime.progress import checkpoint

_TILE = {2: (512, 512), 3: (80, 256, 256)}
_COLUMN = 160
"""The side of a column through a stack that is deeper than a tile."""
_KEPT_PIXELS = {2: 2**20, 3: 2**22}
_MOST_KEPT = 16
_LOOKED_AT_PER_KEPT = 4
_REMEMBERED = 6
"""Surveys, of up to 32 MiB each. Few images have more channels."""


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


class Surveyor:
    """Surveys the frames of one image, and remembers what later stages would work out again."""

    def __init__(self, image: Any, layout: Layout, is_periodic: bool) -> None:
        self.image, self.layout, self.is_periodic = image, layout, is_periodic
        self._recent: dict[tuple[FrameKey, ...], Survey] = {}
        self._best_places: dict[tuple[FrameKey, ...], tuple[Frame, Box]] = {}
        self._defects: dict[FrameKey, Defects] = {}

    def survey(self, frames: list[Frame]) -> Survey:
        key = tuple(map(key_of, frames))
        if (survey := self._recent.get(key)) is not None:
            return survey
        sources, boxes, images = zip(*_best_tiles(self, frames), strict=True)
        survey = Survey(images, self.is_periodic, *self._place_in_depth(sources[0], boxes[0]))
        self._best_places[key] = sources[0], boxes[0]
        self._recent = dict([*self._recent.items(), (key, survey)][-_REMEMBERED:])
        if images[0].shape == self.layout.frame_shape:
            self._defects |= zip(map(key_of, sources), survey.defects, strict=True)
        return survey

    def best_place(self, frames: list[Frame]) -> tuple[Frame, Box]:
        """Of the most structured tile in `frames`, which have been surveyed."""
        return self._best_places[tuple(map(key_of, frames))]

    def _place_in_depth(
        self, frame: Frame, box: Box
    ) -> tuple[int, Callable[[], np.ndarray] | None]:
        """A tile's first plane, and how to read the whole depth of its middle if it lacks any."""
        if len(box) == 2 or box[0] == (whole := slice(0, self.layout.frame_shape[0])):
            return 0, None
        cuts = (max(side.stop - side.start - _COLUMN, 0) // 2 for side in box[1:])
        middle = (slice(s.start + cut, s.stop - cut) for s, cut in zip(box[1:], cuts, strict=True))
        return box[0].start, partial(self.layout.read, self.image, frame, (whole, *middle))

    def take_defects(self, frame: Frame) -> Defects | None:
        """Of a frame that was surveyed whole. They are then forgotten."""
        return self._defects.pop(key_of(frame), None)

    def release_tiles(self) -> None:
        """To free their memory for a restoration."""
        self._recent = {}


def _best_tiles(source: Surveyor, frames: list[Frame]) -> list[tuple[Frame, Box, np.ndarray]]:
    """The tiles with the most structure, best first, out of some spread evenly over `frames`."""
    layout, shape = source.layout, source.layout.frame_shape
    boxes = [tuple(slice(0, side) for side in shape)] if source.is_periodic else _boxes(shape)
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
    best: list[tuple[float, Frame, Box, np.ndarray]] = []
    for place in np.unique(order.astype(int)).tolist():
        checkpoint("Reading")
        frame, box = frames[place // len(boxes)], boxes[place % len(boxes)]
        tile = layout.read(source.image, frame, box)
        best = sorted([*best, (_structure(tile), frame, box, tile)], key=lambda one: -one[0])[:keep]
    return [entry[1:] for entry in best]
