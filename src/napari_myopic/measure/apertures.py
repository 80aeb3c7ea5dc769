"""Regions as weights on small patches. Regions of like size are worked on together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_myopic.measure import tuning
from napari_myopic.model.frequencies import Shape, fast_shape

_PIXELS_AT_ONCE = 2**18
PATCH = (1, 2, 3)
"""The axes of one patch, in an array of several."""


@dataclass(frozen=True, eq=False)
class Regions:
    """A row for each: its label, and the corners (z, y, x) of its bounding box."""

    labels: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Regions":
        return Regions(self.labels[rows], self.starts[rows], self.stops[rows])

    def moved(self, shift: np.ndarray) -> "Regions":
        return Regions(self.labels, self.starts + shift, self.stops + shift)


def margin(widths: np.ndarray) -> np.ndarray:
    """The pixels around a region that its measurement reads. The ring lies in its own planes, and
    gathers light from as far again."""
    return np.ceil(widths * tuning.RING * np.array([1, 2, 2])).astype(int)


def batches(
    regions: Regions, widths: np.ndarray, is_hazy: bool
) -> Iterator[tuple[np.ndarray, Shape]]:
    """Rows that share a patch's shape, and that shape."""
    sizes = regions.stops - regions.starts
    # A haze joins each end of a region to the other, and must not wrap around the patch.
    needed = sizes + np.maximum(2 * margin(widths), sizes * is_hazy)
    # Rounded up to few sizes, so that batches are large.
    steps = 2 ** np.maximum(np.log2(needed).astype(int) - 2, 0)
    shapes, groups = np.unique(-(-needed // steps) * steps, axis=0, return_inverse=True)
    for number, shape in enumerate(shapes):
        rows = np.flatnonzero(groups.ravel() == number)
        count = min(-(-len(rows) * int(shape.prod()) // _PIXELS_AT_ONCE), len(rows))
        for some in np.array_split(rows, count):
            yield some, fast_shape(tuple(shape))


@dataclass(frozen=True, eq=False)
class Patches:
    """Where a patch around each of some regions lies in a volume."""

    index: np.ndarray
    """(region, z, y, x): into the flattened volume."""
    is_inside: np.ndarray
    """False beyond the volume, where `index` repeats its edge."""
    places: tuple[np.ndarray, ...]
    """For each axis, (region, step): the position in the volume."""

    @classmethod
    def around(cls, regions: Regions, patch: Shape, volume: Shape, wraps: bool) -> "Patches":
        corners = (regions.starts + regions.stops - patch) // 2
        places = tuple(corners[:, [axis]] + np.arange(side) for axis, side in enumerate(patch))
        z, y, x = places[0][:, :, None, None], places[1][:, None, :, None], places[2][:, None, None]
        inside = [(at >= 0) & (at < side) for at, side in zip((z, y, x), volume, strict=True)]
        sides = zip((z, y, x), volume, strict=True)
        z, y, x = (at % side if wraps else at.clip(0, side - 1) for at, side in sides)
        index = (z * volume[1] + y) * volume[2] + x
        return cls(index, inside[0] & inside[1] & inside[2], places)

    def of(self, volume: np.ndarray) -> np.ndarray:
        return volume.take(self.index)


def free_of_objects(labels: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return ~_dilated(labels > 0, tuning.GAP * widths)


def surroundings(region: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """In the region's own planes, since a haze changes from one plane to the next."""
    return _dilated(region, tuning.RING * widths * (0, 1, 1)) & ~region


def _dilated(mask: np.ndarray, radii: np.ndarray) -> np.ndarray:
    sizes = 2 * np.ceil(radii - 0.5).astype(int) + 1
    return ndimage.maximum_filter(mask, (1, *sizes)[-mask.ndim :], mode="constant")


def ring_weights(region: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """They sum to the region's size, plane by plane. They are 0 if the ring is too small."""
    areas, counts = (mask.sum(axis=(2, 3), keepdims=True) for mask in (region, ring))
    weights = areas * (counts > 0) / np.maximum(counts, 1)
    wanted, found = (part.sum(axis=1, keepdims=True) for part in (areas, weights * counts))
    weights *= wanted / np.maximum(found, 1)
    weights *= counts.sum(axis=1, keepdims=True) >= tuning.FEWEST_IN_RING
    return ring * weights.astype(np.float32)
