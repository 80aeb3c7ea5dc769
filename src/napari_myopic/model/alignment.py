"""Chromatic shift: where the lens puts each channel, and how to move it back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_myopic.model.frequencies import Box, Shape

_SAME = np.eye(2)


@dataclass(frozen=True)
class ChannelShift:
    """A point at u in the first channel is at u + shift + distortion u in this one. Lengths are in
    pixels from the middle of the frame."""

    shift: tuple[float, float, float] = (0, 0, 0)
    """Along z, y and x."""
    distortion: tuple[float, float, float, float] = (0, 0, 0, 0)
    """A matrix over y and x, row by row."""
    beads: int = 0
    left: tuple[float, float] = (0, 0)
    """The rms error of a bead that was left out of the fit: along z, and in the plane."""

    @property
    def matrix(self) -> np.ndarray:
        return _SAME + np.reshape(self.distortion, (2, 2))

    def seen_from(self, first: "ChannelShift") -> "ChannelShift":
        matrix = self.matrix @ np.linalg.inv(first.matrix)
        z = self.shift[0] - first.shift[0]
        y, x = (self.shift[1:] - matrix @ first.shift[1:]).tolist()
        beads = min(filter(None, (self.beads, first.beads)), default=0)
        left = np.hypot(self.left, first.left).tolist()
        return ChannelShift((z, y, x), tuple((matrix - _SAME).ravel().tolist()), beads, tuple(left))


@dataclass(frozen=True)
class Alignment:
    """As measured on an image of multicolour beads."""

    channels: tuple[ChannelShift, ...]
    frame: tuple[int, int]
    """The beads' sides along y and x."""
    has_depth: bool
    sizes: tuple[float | None, ...] = (None, None, None)
    """The beads' voxel (z, y, x) in micrometres, as far as it is known."""
    names: tuple[str, ...] = ()
    """Of the channels, if each has one."""

    def picked(self, order: Sequence[int]) -> "Alignment | None":
        """With only these channels, in this order. One alone has nothing to be aligned to."""
        others = (self.channels[place].seen_from(self.channels[order[0]]) for place in order[1:])
        names = tuple(self.names[place] for place in order) if self.names else ()
        return replace(self, channels=(ChannelShift(), *others), names=names) if order[1:] else None

    def moves(self, shape: Shape, by_whole_planes: bool) -> tuple["Move | None", ...]:
        """For each channel of frames (z, y, x), whose middle is taken for that of the beads."""
        middle, moves = (np.array(shape[1:]) - 1) / 2, list[Move | None]([None])
        for each in self.channels[1:]:
            z = each.shift[0] * (shape[0] > 1)
            offset = (
                round(z) if by_whole_planes else z,
                *(middle - each.matrix @ middle + each.shift[1:]),
            )
            moves.append(Move(each.matrix, np.array(offset)))
        return tuple(moves)


@dataclass(frozen=True, eq=False)
class Move:
    """From a voxel (z, y, x) of one grid to its place on another."""

    matrix: np.ndarray
    """In the plane."""
    offset: np.ndarray

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """Rows of (z, y, x), or of (y, x)."""
        moved = np.column_stack([places[:, :-2], places[:, -2:] @ self.matrix.T])
        return moved + self.offset[-places.shape[1] :]

    @property
    def inverse(self) -> "Move":
        back = np.linalg.inv(self.matrix)
        return Move(back, -np.r_[self.offset[0], back @ self.offset[1:]])

    def within(self, corner: Sequence[int]) -> "Move":
        """Between parts of the two grids that both start at `corner`."""
        return Move(self.matrix, self(np.array([corner], float))[0] - corner)

    def source_of(self, box: Box, shape: Shape) -> Box:
        """The part of the other grid, which has this `shape`, from which `box` is filled."""
        ends = np.meshgrid(*((side.start, side.stop - 1) for side in box))
        places, last = self(np.reshape(ends, (len(box), -1)).T), np.subtract(shape, 1)
        low, high = (
            np.floor(places.min(axis=0)).clip(0, last),
            np.ceil(places.max(axis=0)).clip(0, last),
        )
        return tuple(slice(int(a), int(b) + 1) for a, b in zip(low, high, strict=True))

    def resampled(self, part: np.ndarray, source: Box, box: Box, order: int = 1) -> np.ndarray:
        """`box`, from the `part` of the other grid that lies at `source`. Linear interpolation
        keeps an object's centre, and makes no rings. Beyond the part, its edge is repeated."""
        start = np.array([[side.start for side in box]], float)
        offset = self(start)[0] - [side.start for side in source]
        matrix, sides = np.eye(len(box)), [side.stop - side.start for side in box]
        matrix[-2:, -2:] = self.matrix
        return ndimage.affine_transform(part, matrix, offset, sides, order=order, mode="nearest")

    def with_light_kept(self, values: np.ndarray, background: float) -> np.ndarray:
        """So that resampled objects hold as much light above the `background` as before."""
        area = np.float32(abs(np.linalg.det(self.matrix)))
        return values * area + np.float32(background) * (1 - area)

    def is_beyond(self, box: Box, shape: Shape) -> np.ndarray:
        """Which voxels of `box` lie outside the other grid."""
        *z, y, x = np.ix_(*(np.arange(side.start, side.stop) for side in box))
        places = [*z, *(row[0] * y + row[1] * x for row in self.matrix)]
        found = np.zeros([side.stop - side.start for side in box], bool)
        for at, offset, side in zip(places, self.offset[-len(box) :], shape, strict=True):
            found |= abs(at + offset - (side - 1) / 2) > side / 2
        return found
