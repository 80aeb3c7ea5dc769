"""Restore or sample any part of an image, in overlapping tiles whose working memory is bounded."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from numbers import Integral
from typing import Any

import numpy as np

from napari_myopic.inference.level import AS_FITTED, Level, at_level, level_of
from napari_myopic.layout import Frame, FrameKey, Layout, channel_of, key_of
from napari_myopic.model.alignment import Move
from napari_myopic.model.frequencies import (
    Box,
    Corner,
    Shape,
    corner_of,
    shifted,
    sides_of,
    whole_of,
)
from napari_myopic.options import generator_of
from napari_myopic.restore.block import Restored, SampleSeed, Tally
from napari_myopic.restore.blur import ALIGNMENT
from napari_myopic.restore.restorer import Restorer, UnchangedRestorer
from napari_myopic.runtime.machine import free_bytes
from napari_myopic.runtime.progress import in_turn, share
from napari_myopic.survey.surveyor import Surveyor

TILE_VOXELS = 11_000_000
"""In a tile with its halo and padding."""
Placed = tuple[Frame, Box, tuple[int | slice, ...]]
"""Its frame, its box in that frame, and its index in the region that is restored."""
NO_DATA_STD_FACTOR = 10
"""A convention, to mark where a moved channel has no data."""
_CHECKED_PIXELS = 2**14


def with_halo(box: Box, halo: Shape, shape: Shape) -> tuple[Box, Box]:
    """The box to read, and where `box` lies within it."""
    outer = tuple(
        slice(max(side.start - margin, 0) // ALIGNMENT * ALIGNMENT, min(side.stop + margin, length))
        for side, margin, length in zip(box, halo, shape, strict=True)
    )
    return outer, shifted(box, [-side.start for side in outer])


def cuts(shape: Shape, restorers: list[Restorer]) -> list[list[int]]:
    """The tiles' edges along each axis: as few tiles as the memory bound allows."""
    counts, halo = [1] * len(shape), np.max([restorer.halo for restorer in restorers], axis=0)
    while True:
        steps = [-(-side // (ALIGNMENT * counts[n])) * ALIGNMENT for n, side in enumerate(shape)]
        edges = [[*range(0, side, step), side] for side, step in zip(shape, steps, strict=True)]
        middle = tuple(slice(*along[(len(along) - 1) // 2 :][:2]) for along in edges)
        room = np.divide(steps, halo + ALIGNMENT)
        largest = max(working_voxels(restorer, middle, shape) for restorer in restorers)
        most = TILE_VOXELS * max(restorer.tile_allowance for restorer in restorers)
        if restorers[0].is_periodic or largest <= most or room.max() < 1.5:
            return edges
        counts[int(room.argmax())] += 1


def working_voxels(restorer: Restorer, box: Box, shape: Shape) -> int:
    outer, core = with_halo(box, restorer.halo, shape)
    return math.prod(restorer.padded_shape(sides_of(outer), core))


def boxes(edges: list[list[int]]) -> list[Box]:
    return list(product(*([slice(*pair) for pair in pairwise(along)] for along in edges)))


@dataclass(frozen=True, eq=False)
class TileRestorer:
    """Restores any box of any frame of one image."""

    source: Surveyor
    restorers: list[Restorer]
    is_per_time: bool
    adapts: bool
    """Whether a frame may differ from those that were fitted, as one that has bleached does."""
    moves: tuple[Move | None, ...] = ()
    """For each channel, if the colours are aligned: from the first one's grid to its own."""
    _levels: dict[FrameKey, Level] = field(default_factory=dict)
    _latest: dict[int, tuple[Level, Restorer]] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.source.layout

    def for_frame(self, frame: Frame) -> Restorer:
        """The fit's PSF, with the frame's own signal and noise."""
        channel = channel_of(self.layout, frame, self.is_per_time)
        assert channel is not None
        plain, key = self.restorers[channel], key_of(frame)
        if not self.adapts or isinstance(plain, UnchangedRestorer):
            return plain
        if key not in self._levels:
            survey = self.source.survey([frame])
            self._levels[key] = level_of(survey, plain.fit, plain.is_non_negative)
            self.source.release_tiles()
        if (level := self._levels[key]) == AS_FITTED:
            return plain
        latest = self._latest.get(channel)
        if latest is None or latest[0] != level:
            adapted = plain.with_fit(at_level(plain.fit, level))
            latest = self._latest[channel] = level, adapted
        return latest[1]

    def move_of(self, frame: Frame) -> Move | None:
        channel = channel_of(self.layout, frame, False)
        return self.moves[channel] if self.moves and channel is not None else None

    def restore(self, frame: Frame, box: Box) -> Restored:
        """In working order, and on the first channel's grid if the colours are aligned."""
        if (move := self.move_of(frame)) is None:
            return self.restore_unmoved(frame, box)
        own, source, is_beyond = self._behind(move, frame, box)
        part = self.restore_unmoved(own, source)
        std = move.with_light_kept(move.resampled(part.std, source, box), 0)
        std[is_beyond] *= NO_DATA_STD_FACTOR
        return Restored(
            self._moved(part.image, move, frame, source, box, is_beyond), std, part.tally
        )

    def _behind(self, move: Move, frame: Frame, box: Box) -> tuple[Frame, Box, np.ndarray]:
        """The frame and the box that are moved there, and where they leave it without data."""
        shape = self.layout.frame_shape
        source, is_beyond = move.source_of(box, shape), move.is_beyond(box, shape)
        if "Z" not in frame:
            return frame, source, is_beyond
        plane = frame["Z"] + round(move.offset[0])
        nearest = min(max(plane, 0), self.layout.size("Z") - 1)
        return frame | {"Z": nearest}, source, is_beyond | (plane != nearest)

    def _moved(
        self,
        image: np.ndarray,
        move: Move,
        frame: Frame,
        source: Box,
        box: Box,
        is_beyond: np.ndarray,
    ) -> np.ndarray:
        fit = self.restorers[channel_of(self.layout, frame, self.is_per_time) or 0].fit
        image = move.with_light_kept(move.resampled(image, source, box), fit.camera.background)
        image[is_beyond] = fit.camera.background
        return image

    def restore_unmoved(self, frame: Frame, box: Box) -> Restored:
        if channel_of(self.layout, frame, self.is_per_time) is None:
            alpha = self.layout.read(self.source.image, frame, box)
            return Restored(alpha, np.zeros_like(alpha), Tally())
        restorer = self.for_frame(frame)
        data, core, corner = self._read(restorer, frame, box)
        defects = self.source.take_defects(frame) if data.shape == self.layout.frame_shape else None
        return restorer.restore(data, core, defects, corner)

    def samples(self, frame: Frame, box: Box, seeds: Sequence[tuple[int, ...]]) -> np.ndarray:
        """In working order, after an axis for the `seeds`."""
        if (move := self.move_of(frame)) is None:
            return self._unmoved_samples(frame, box, seeds)
        own, source, is_beyond = self._behind(move, frame, box)
        images = self._unmoved_samples(own, source, seeds)
        return np.array(
            [self._moved(image, move, frame, source, box, is_beyond) for image in images]
        )

    def _unmoved_samples(
        self, frame: Frame, box: Box, seeds: Sequence[tuple[int, ...]]
    ) -> np.ndarray:
        if (channel := channel_of(self.layout, frame, self.is_per_time)) is None:
            return np.array([self.layout.read(self.source.image, frame, box)] * len(seeds))
        restorer = self.for_frame(frame)
        place = *(frame.get(axis, 0) for axis in "TCZS"), *(side.start for side in box)
        draws = [SampleSeed((*s, channel), np.random.default_rng((*s, 1, *place))) for s in seeds]
        data, core, corner = self._read(restorer, frame, box)
        return restorer.samples(data, core, draws, corner)

    def _read(self, restorer: Restorer, frame: Frame, box: Box) -> tuple[np.ndarray, Box, Corner]:
        """The data of `box` with its halo, where it lies in them, and their corner."""
        shape = self.layout.frame_shape
        outer, core = with_halo(box, shape if restorer.is_periodic else restorer.halo, shape)
        return self.layout.read(self.source.image, frame, outer), core, corner_of(outer)

    def covering(self, region: Box) -> list[Placed]:
        """The tiles of a `region` of the input."""
        layout = self.layout
        spans = dict(zip(layout.axes, region, strict=True))
        inside = {axis: range(span.start, span.stop) for axis, span in spans.items()}
        frames = [f for f in layout.frames({}) if all(i in inside[a] for a, i in f.items())]
        origin = [spans[axis].start for axis in layout.blurred]
        extent = tuple(spans[axis].stop - spans[axis].start for axis in layout.blurred)
        placed = []
        for frame, box in product(frames, boxes(cuts(extent, self.restorers))):
            within = {axis: index - spans[axis].start for axis, index in frame.items()}
            placed.append((frame, shifted(box, origin), layout.index(within, box)))
        return placed


@dataclass(frozen=True, eq=False)
class Origin:
    """What a restoration was made from, so that it can be measured and sampled later. It refers to
    the user's data, and holds no copy of them."""

    data: Any
    layout: Layout
    restorers: tuple[Restorer, ...]
    is_per_time: bool
    adapts: bool
    checksum: int
    corner: Corner = (0, 0, 0)
    """Of `data` in the image that was fitted."""
    moves: tuple[Move | None, ...] = ()

    @classmethod
    def of(cls, restorer: TileRestorer) -> "Origin":
        data = restorer.source.image
        # Fresh restorers, without the filters that these have grown.
        fresh = tuple(each.with_fit(each.fit) for each in restorer.restorers)
        layout, checksum = restorer.layout, _checksum(data)
        plain = cls(data, layout, fresh, restorer.is_per_time, restorer.adapts, checksum)
        return replace(plain, moves=restorer.moves)

    @property
    def unchanged_data(self) -> Any:
        if _checksum(self.data) != self.checksum:
            raise ValueError(
                "The image has been changed since it was restored, and error bars need the "
                "original. Deconvolve it again, or deconvolve a copy of it."
            )
        return self.data

    def restorer(self) -> TileRestorer:
        surveyor = Surveyor(self.unchanged_data, self.layout, self.restorers[0].is_periodic)
        fresh = [each.with_fit(each.fit) for each in self.restorers]
        return TileRestorer(surveyor, fresh, self.is_per_time, self.adapts, self.moves)

    def within(self, box: Box) -> "Origin":
        """To measure a part that was restored on its own."""
        data, axes = self.unchanged_data[box], self.layout.axes
        corner = corner_of(tuple(box[axes.index(axis)] for axis in "ZYX" if axis in axes))
        layout = replace(self.layout, shape=tuple(data.shape))
        moves = tuple(move and move.within(corner) for move in self.moves)
        return replace(
            self, data=data, layout=layout, checksum=_checksum(data), corner=corner, moves=moves
        )

    @property
    def volumes(self) -> Layout:
        """With a stack as one frame, even if it was restored plane by plane."""
        return replace(self.layout, planewise=False)


def _checksum(data: Any) -> int:
    """Of some pixels of an array in memory. An odd step visits every column."""
    if not isinstance(data, np.ndarray) or isinstance(data, np.memmap):
        return 0
    return zlib.crc32(data.flat[:: data.size // _CHECKED_PIXELS | 1].tobytes())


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

    def draw(tile: Placed) -> None:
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
