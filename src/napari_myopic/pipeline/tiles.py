"""Cut frames into overlapping tiles whose working memory is bounded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

import numpy as np

from napari_myopic.inference.decisions.level import AS_FITTED, Level, at_level, level_of
from napari_myopic.model.frequencies import Box, Shape
from napari_myopic.pipeline.layout import Frame, FrameKey, Layout, key_of
from napari_myopic.pipeline.survey import Surveyor
from napari_myopic.restore.block import Restored
from napari_myopic.restore.draw import Draw
from napari_myopic.restore.extent import ALIGNMENT
from napari_myopic.restore.restorer import Restorer
from napari_myopic.restore.tally import Tally

MOST_VOXELS = 11_000_000
"""In a tile with its halo and padding."""
Placed = tuple[Frame, Box, tuple[int | slice, ...]]
"""Its frame, its box in that frame, and its index in the region that is restored."""


def with_halo(box: Box, halo: Shape, shape: Shape) -> tuple[Box, Box]:
    """The box to read, and where `box` lies within it."""
    outer = tuple(
        slice(max(side.start - margin, 0) // ALIGNMENT * ALIGNMENT, min(side.stop + margin, length))
        for side, margin, length in zip(box, halo, shape, strict=True)
    )
    inner = (slice(b.start - o.start, b.stop - o.start) for b, o in zip(box, outer, strict=True))
    return outer, tuple(inner)


def cuts(shape: Shape, restorers: list[Restorer]) -> list[list[int]]:
    """The tiles' edges along each axis: as few tiles as the memory bound allows."""
    counts, halo = [1] * len(shape), np.max([restorer.halo for restorer in restorers], axis=0)
    while True:
        steps = [
            -(-side // (ALIGNMENT * n)) * ALIGNMENT for side, n in zip(shape, counts, strict=True)
        ]
        edges = [[*range(0, side, step), side] for side, step in zip(shape, steps, strict=True)]
        middle = tuple(slice(*along[(len(along) - 1) // 2 :][:2]) for along in edges)
        room = np.divide(steps, halo + ALIGNMENT)
        largest = max(working_voxels(restorer, middle, shape) for restorer in restorers)
        most = MOST_VOXELS * restorers[0].tile_allowance
        if restorers[0].is_periodic or largest <= most or room.max() < 1.5:
            return edges
        counts[int(room.argmax())] += 1


def working_voxels(restorer: Restorer, box: Box, shape: Shape) -> int:
    outer, core = with_halo(box, restorer.halo, shape)
    sides = tuple(side.stop - side.start for side in outer)
    return math.prod(sides if restorer.fit.unchanged else restorer.padded_shape(sides, core))


def boxes(edges: list[list[int]]) -> list[Box]:
    return list(product(*([slice(*pair) for pair in pairwise(along)] for along in edges)))


def channel_of(layout: Layout, frame: Frame, is_per_time: bool) -> int | None:
    """Which fit serves `frame`; None for alpha."""
    if frame.get("S") == 3:
        return None
    channels = layout.channels
    channel = channels.index({axis: frame[axis] for axis in channels[0]})
    return channel + len(channels) * frame.get("T", 0) * is_per_time


@dataclass(frozen=True, eq=False)
class TileRestorer:
    """Restores any box of any frame of one image."""

    source: Surveyor
    restorers: list[Restorer]
    is_per_time: bool
    adapts: bool
    """Whether a frame may differ from those that were fitted, as one that has bleached does."""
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
        if not self.adapts or plain.fit.unchanged:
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

    def restore(self, frame: Frame, box: Box) -> Restored:
        """In working order."""
        if channel_of(self.layout, frame, self.is_per_time) is None:
            alpha = self.layout.read(self.source.image, frame, box)
            return Restored(alpha, np.zeros_like(alpha), Tally())
        restorer = self.for_frame(frame)
        data, core, first_plane = self._read(restorer, frame, box)
        defects = self.source.take_defects(frame) if data.shape == self.layout.frame_shape else None
        return restorer.restore(data, core, defects, first_plane)

    def samples(self, frame: Frame, box: Box, seeds: Sequence[tuple[int, ...]]) -> np.ndarray:
        """In working order, after an axis for the `seeds`."""
        if (channel := channel_of(self.layout, frame, self.is_per_time)) is None:
            return np.array([self.layout.read(self.source.image, frame, box)] * len(seeds))
        restorer = self.for_frame(frame)
        place = *(frame.get(axis, 0) for axis in "TCZS"), *(side.start for side in box)
        draws = [
            Draw((*seed, channel), np.random.default_rng((*seed, 1, *place))) for seed in seeds
        ]
        data, core, first_plane = self._read(restorer, frame, box)
        return restorer.samples(data, core, draws, first_plane)

    def _read(self, restorer: Restorer, frame: Frame, box: Box) -> tuple[np.ndarray, Box, int]:
        """The data of `box` with its halo, where it lies in them, and their first plane."""
        shape = self.layout.frame_shape
        outer, core = with_halo(box, shape if restorer.is_periodic else restorer.halo, shape)
        return self.layout.read(self.source.image, frame, outer), core, outer[0].start

    def covering(self, region: Box) -> list[Placed]:
        """The tiles of a `region` of the input."""
        layout = self.layout
        spans = dict(zip(layout.axes, region, strict=True))
        frames = [
            frame
            for frame in layout.frames({})
            if all(spans[a].start <= i < spans[a].stop for a, i in frame.items())
        ]
        origin = [spans[axis].start for axis in layout.blurred]
        extent = tuple(spans[axis].stop - spans[axis].start for axis in layout.blurred)
        return [
            (
                frame,
                tuple(slice(b.start + o, b.stop + o) for b, o in zip(box, origin, strict=True)),
                layout.index({a: i - spans[a].start for a, i in frame.items()}, box),
            )
            for frame, box in product(frames, boxes(cuts(extent, self.restorers)))
        ]
