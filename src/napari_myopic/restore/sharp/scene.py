"""The grid on which the scene is estimated: the frame, and an unknown rim around it."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.model.frequencies import Box, Shape, fast_shape
from napari_myopic.restore import tuning
from napari_myopic.restore.problem.operators import padding_around


def along_zyx(values: np.ndarray) -> np.ndarray:
    """A value for each of a fit's axes, with 0 along z for a 2-D image."""
    return np.array((0, *values)[-3:])


@dataclass(frozen=True)
class SceneGrid:
    """Always (z, y, x), with a single plane for a 2-D image."""

    shape: Shape
    frame: Box

    @classmethod
    def around(cls, shape: Shape, fit: ChannelFit, is_periodic: bool) -> "SceneGrid":
        """Sources within the rim stand in for those further out. It is even in the plane, so that
        tiles share their cells."""
        shape, widths = (1, *shape)[-3:], along_zyx(fit.widths)
        if is_periodic:
            return cls(shape, tuple(slice(0, side) for side in shape))
        axial = np.ceil(widths[0])
        lateral = max(widths[1:].max(), tuning.LEAST_RIM) + axial * np.abs(fit.shear) / 2
        rim = np.array([axial, *2 * np.ceil(lateral)], int)
        depth, height, width = np.add(shape, 2 * rim).tolist()
        cells = fast_shape((-(-height // 2), -(-width // 2)))
        frame = tuple(slice(start, start + n) for start, n in zip(rim.tolist(), shape, strict=True))
        return cls((depth, *(2 * side for side in cells)), frame)

    @property
    def padding(self) -> list[tuple[int, int]]:
        return padding_around(self.frame, self.shape)

    def mirrored_in_plane(self, planes: np.ndarray) -> np.ndarray:
        return np.pad(planes, [(0, 0), *self.padding[1:]], "symmetric")

    def seamless(self, planes: np.ndarray) -> np.ndarray:
        """Mirrored too, but each side fades into the opposite one. A step where the grid wraps
        around would ring through the whole frame, once fine frequencies are skipped."""
        padded = self.mirrored_in_plane(planes)
        for axis in (1, 2):
            (before, after), lines = self.padding[axis], np.moveaxis(padded, axis, -1)
            if gap := before + after:
                step = lines[..., :1] - lines[..., -1:]
                share = np.sin(np.pi / 2 * (np.arange(gap, dtype=np.float32) + 0.5) / gap) ** 2
                lines[..., self.frame[axis].stop :] += step * share[:after]
                lines[..., :before] -= step * (1 - share[after:])
        return padded
