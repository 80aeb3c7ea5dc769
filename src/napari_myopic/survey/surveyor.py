"""Choose the tiles on which a fit is made, and keep what is learnt from them.

Their number is bounded, whatever the image's size. Each thing is worked out once, and handed on.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from napari_myopic.layout import Frame, FrameKey, Layout, key_of
from napari_myopic.model.camera import NO_TAIL, Tail
from napari_myopic.model.frequencies import Box, Corner, Shape, corner_of, whole_of
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.defects import Defects, find_defects, pixel_noise
from napari_myopic.survey.planes import PlaneCorrelation, plane_correlation
from napari_myopic.survey.prediction import Prediction, prediction_of
from napari_myopic.survey.sample import Sample, prepare_sample

_SURVEY_TILE = {2: (512, 512), 3: (80, 256, 256)}
_COLUMN = 160
"""The side of a column through a stack that is deeper than a tile."""
_KEPT_PIXELS = {2: 2**20, 3: 2**22}
_MOST_KEPT = 16
_LOOKED_AT_PER_KEPT = 4
_REMEMBERED = 6
"""Surveys, of up to 32 MiB each. Few images have more channels."""


class Survey:
    def __init__(
        self,
        images: Sequence[np.ndarray],
        is_periodic: bool,
        corner: Corner = (0, 0, 0),
        read_column: Callable[[], np.ndarray] | None = None,
    ) -> None:
        """`images` are float32 tiles of one shape, the most structured first. That one lies at
        `corner`. If they hold only part of a stack's depth, `read_column` gives all."""
        self.corner, self._read_column = corner, read_column
        self.images, self.is_periodic = images, is_periodic
        self.pixel_noise = float(np.median([pixel_noise(image) for image in images]))
        self.defects = [find_defects(image, self.pixel_noise) for image in images]

    def sample(self, may_be_hot: bool = True, tail: Tail = NO_TAIL) -> Sample | None:
        """The tiles without a detector's `tail`, ready to transform; None if they are empty."""
        if may_be_hot or not any("hot" in found.masks for found in self.defects):
            sample = self._sample
        else:
            defects = [found.given(may_be_hot) for found in self.defects]
            sample = prepare_sample(self.images, defects, self.pixel_noise, self.is_periodic)
        return sample and sample.without(tail)

    @cached_property
    def _sample(self) -> Sample | None:
        return prepare_sample(self.images, self.defects, self.pixel_noise, self.is_periodic)

    def column(self, tail: Tail) -> Sample | None:
        """A sample that reaches from a stack's first plane to its last."""
        whole = self if self._read_column is None else Survey([self._read_column()], False)
        return whole.sample(tail=tail)

    @cached_property
    def prediction(self) -> Prediction | None:
        """Of a stack's microscope. None if the stack is empty, or unlike any in training."""
        if self._sample is None:
            return None
        return prediction_of([tile.values for tile in self._sample.tiles], self.planes.shear)

    @cached_property
    def planes(self) -> PlaneCorrelation:
        """How the adjacent planes of a stack relate."""
        sample = self._sample
        return plane_correlation(sample.tiles[0].values) if sample else PlaneCorrelation.unknown()


def _boxes(shape: Shape) -> list[Box]:
    along = []
    for side, wanted in zip(shape, _SURVEY_TILE[len(shape)], strict=True):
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
        column = self._column_reader(sources[0], boxes[0])
        survey = Survey(images, self.is_periodic, corner_of(boxes[0]), column)
        self._best_places[key] = sources[0], boxes[0]
        self._recent = dict([*self._recent.items(), (key, survey)][-_REMEMBERED:])
        if images[0].shape == self.layout.frame_shape:
            self._defects |= zip(map(key_of, sources), survey.defects, strict=True)
        return survey

    def best_place(self, frames: list[Frame]) -> tuple[Frame, Box]:
        """Of the most structured tile in `frames`, which have been surveyed."""
        return self._best_places[tuple(map(key_of, frames))]

    def _column_reader(self, frame: Frame, box: Box) -> Callable[[], np.ndarray] | None:
        """How to read the whole depth of a tile's middle, if the tile lacks any."""
        if len(box) == 2 or box[0] == (whole := slice(0, self.layout.frame_shape[0])):
            return None
        cuts = (max(side.stop - side.start - _COLUMN, 0) // 2 for side in box[1:])
        middle = (slice(s.start + cut, s.stop - cut) for s, cut in zip(box[1:], cuts, strict=True))
        return partial(self.layout.read, self.image, frame, (whole, *middle))

    def take_defects(self, frame: Frame) -> Defects | None:
        """Of a frame that was surveyed whole. They are then forgotten."""
        return self._defects.pop(key_of(frame), None)

    def release_tiles(self) -> None:
        """To free their memory for a restoration."""
        self._recent = {}


def _best_tiles(source: Surveyor, frames: list[Frame]) -> list[tuple[Frame, Box, np.ndarray]]:
    """The tiles with the most structure, best first, out of some spread evenly over `frames`."""
    layout, shape = source.layout, source.layout.frame_shape
    boxes = [whole_of(shape)] if source.is_periodic else _boxes(shape)
    size = math.prod(side.stop - side.start for side in boxes[0])
    keep = int(np.clip(round(_KEPT_PIXELS[len(shape)] / size), 1, _MOST_KEPT))
    places = len(frames) * len(boxes)
    count = min(places, _LOOKED_AT_PER_KEPT * max(keep, 2))
    # Steps of the golden ratio do not fall into line with the rows of tiles, as even ones can.
    spread = np.arange(1, count + 1) * 0.6180339887 % 1 * places
    order = np.arange(places) if places == count else spread
    best: list[tuple[float, Frame, Box, np.ndarray]] = []
    for place in np.unique(order.astype(int)).tolist():
        checkpoint("Reading")
        frame, box = frames[place // len(boxes)], boxes[place % len(boxes)]
        tile = layout.read(source.image, frame, box)
        best = sorted([*best, (_structure(tile), frame, box, tile)], key=lambda one: -one[0])[:keep]
    return [entry[1:] for entry in best]
