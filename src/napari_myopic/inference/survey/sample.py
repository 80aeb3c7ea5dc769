"""The tiles on which a fit is made, cleaned of defects and ready to transform."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from napari_myopic.inference.survey import tuning
from napari_myopic.inference.survey.defects import Defects
from napari_myopic.inference.survey.filling import roughly_filled
from napari_myopic.inference.survey.periodogram import (
    Periodogram,
    bins_for,
    periodogram,
    pooled,
    taper,
)
from napari_myopic.inference.survey.specks import find_specks
from napari_myopic.inference.survey.tail import Tail, without_tail
from napari_myopic.model.frequencies import Spacing
from napari_myopic.model.shear import UPRIGHT, Shear


@dataclass(frozen=True, eq=False)
class Tile:
    values: np.ndarray
    """(intensity - offset) / unit, with unknown pixels filled."""
    unknown: np.ndarray | None
    clearance: np.ndarray | None
    """From 0 in holes too large to fill well, to 1 far from them."""

    @property
    def masked(self) -> np.ndarray:
        if self.unknown is None:
            return self.values
        return np.where(self.unknown, np.float32(np.nan), self.values)

    def window(self, box: tuple[slice, ...]) -> np.ndarray:
        window = taper(self.values[box].shape)
        if self.clearance is None:
            return window
        cleared = window * self.clearance[box]
        return cleared if cleared.mean() > tuning.LEAST_KNOWN * window.mean() else window


@dataclass(frozen=True, eq=False)
class Slab:
    plane: float
    """Where its detail lies, on average."""
    data: Periodogram


@dataclass(frozen=True, eq=False)
class Sample:
    tiles: list[Tile]
    offset: float
    unit: float
    """The intensities' standard deviation; dividing by it keeps float32 safe at any scale."""
    pixel_noise: float
    is_periodic: bool
    shear: Shear = UPRIGHT

    def intensities(self, tile: Tile) -> np.ndarray:
        return np.float32(self.offset) + np.float32(self.unit) * tile.values

    def without(self, tail: Tail) -> "Sample":
        tiles = [replace(tile, values=without_tail(tile.values, tail)) for tile in self.tiles]
        return replace(self, tiles=tiles)

    def periodogram(
        self, spacing: Spacing, fineness: float
    ) -> tuple[Periodogram, list[Periodogram]]:
        """That of all tiles, and those of up to four parts, to see whether the parts agree."""
        whole = (slice(None),) * len(spacing)
        each = [self._periodogram(tile, whole, spacing, fineness) for tile in self.tiles]
        return pooled(each), [pooled(each[start::4]) for start in range(4)] if len(
            each
        ) >= 4 else []

    def corner_periodograms(self, spacing: Spacing) -> list[Periodogram]:
        """Of four overlapping parts of the field, for a sample with too few tiles to compare."""
        height, width = self.tiles[0].values.shape[-2:]
        rows, columns = (
            fft.prev_fast_len(round(tuning.REGION_SHARE * n), real=True) for n in (height, width)
        )
        if min(rows, columns) < tuning.SMALLEST_REGION:
            return []
        depth = (slice(None),) * (len(spacing) - 2)
        return [
            self._periodogram(
                self.tiles[0], (*depth, slice(y, y + rows), slice(x, x + columns)), spacing, 1
            )
            for y in (0, height - rows)
            for x in (0, width - columns)
        ]

    def slabs(self, spacing: Spacing, count: int) -> list[Slab]:
        """Equally thick parts of a stack, from its first plane to its last."""
        depth, slabs = len(self.tiles[0].values), []
        thickness = depth // count
        detail = sum(np.var(np.diff(tile.values), axis=(1, 2)) for tile in self.tiles)
        detail = np.maximum(detail - np.min(detail), 1e-9)
        for first in np.linspace(0, depth - thickness, count).astype(int).tolist():
            box = (slice(first, first + thickness),)
            data = pooled([self._periodogram(tile, box, spacing, 1) for tile in self.tiles])
            weights = detail[box] * taper((thickness,)) ** 2
            slabs.append(Slab(float(np.average(np.arange(depth)[box], weights=weights)), data))
        return slabs

    def _periodogram(
        self, tile: Tile, box: tuple[slice, ...], spacing: Spacing, fineness: float
    ) -> Periodogram:
        values = tile.values[box]
        window = None if self.is_periodic else tile.window(box)
        found = periodogram(values, window, bins_for(values.shape, spacing, fineness), self.shear)
        level = self.offset + self.unit * float(values.mean(dtype=float))
        return found.rescaled(self.unit**2, null_power=level**2 * values.size)


def _clearance(unknown: np.ndarray) -> np.ndarray | None:
    if np.count_nonzero(unknown) < 4:
        return None
    # Where most of a pixel's neighbours are unknown too, it cannot be filled well.
    in_plane = (1, 3, 3)[-unknown.ndim :]
    holes = unknown & (ndimage.uniform_filter(unknown.astype(np.float32), in_plane) > 0.5)
    if not holes.any():
        return None
    clearance = np.ones(unknown.shape, np.float32)
    for plane, cleared in zip(
        holes.reshape(-1, *holes.shape[-2:]), clearance.reshape(-1, *holes.shape[-2:]), strict=True
    ):
        # A whole missing plane is left filled: a gap in the window along z would look like detail.
        if plane.any() and not plane.all():
            distance = ndimage.distance_transform_edt(~plane)
            cleared[:] = np.sin(np.pi / 2 * np.minimum(distance / tuning.HOLE_RAMP, 1)) ** 2
    if unknown.ndim == 3:
        clearance = ndimage.minimum_filter1d(clearance, 3 * tuning.HOLE_RAMP_Z + 1, 0)
        clearance = ndimage.gaussian_filter1d(clearance, tuning.HOLE_RAMP_Z, 0)
    return clearance


def prepare_sample(
    images: Sequence[np.ndarray], defects: Sequence[Defects], noise: float, is_periodic: bool
) -> Sample | None:
    """None if no tile holds two different, usable values."""
    usable, moments = [], []
    for image, found in zip(images, defects, strict=True):
        unknown = found.unknown
        if not is_periodic:  # The paper's model is fitted to the whole image.
            masked = image if unknown is None else np.where(unknown, np.nan, image)
            if (specks := find_specks(masked, noise)) is not None:
                unknown = specks if unknown is None else specks | unknown
        known = image if unknown is None else image[~unknown]
        if known.size >= tuning.LEAST_KNOWN * image.size and known.min() < known.max():
            usable.append((image, unknown))
            moments.append((known.mean(dtype=float), known.var(dtype=float)))
    if not usable:
        return None
    offset, variance = np.mean(moments, axis=0).tolist()
    offset, unit, tiles = float(np.float32(offset)), float(np.sqrt(variance)), []
    for image, unknown in usable:
        values = (image - np.float32(offset)) / np.float32(unit)
        if unknown is None:
            tiles.append(Tile(values, None, None))
        else:
            tiles.append(Tile(roughly_filled(values, unknown), unknown, _clearance(unknown)))
    return Sample(tiles, offset, unit, noise, is_periodic)
