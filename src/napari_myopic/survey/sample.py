"""The tiles on which a fit is made, cleaned of defects and ready to transform.

Specks are left out too: a few objects so bright that they would stand for the whole image in its
spectrum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import fft, ndimage

from napari_myopic.model.camera import Tail, without_tail
from napari_myopic.model.frequencies import UPRIGHT, Box, Shape, Shear, Spacing, as_volume
from napari_myopic.survey import tuning
from napari_myopic.survey.defects import Defects, roughly_filled
from napari_myopic.survey.noise import block_means
from napari_myopic.survey.periodogram import Periodogram, bins_for, periodogram, pooled, taper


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
        quarters = [pooled(each[start::4]) for start in range(4)] if len(each) >= 4 else []
        return pooled(each), quarters

    def corner_periodograms(self, spacing: Spacing) -> list[Periodogram]:
        """Of four overlapping parts of the field, for a sample with too few tiles to compare."""
        height, width = self.tiles[0].values.shape[-2:]
        sides = (round(tuning.REGION_SHARE * side) for side in (height, width))
        rows, columns = (fft.prev_fast_len(side, real=True) for side in sides)
        if min(rows, columns) < tuning.SMALLEST_REGION:
            return []
        depth = (slice(None),) * (len(spacing) - 2)
        corners = [(y, x) for y in (0, height - rows) for x in (0, width - columns)]
        parts = ((*depth, slice(y, y + rows), slice(x, x + columns)) for y, x in corners)
        return [self._periodogram(self.tiles[0], part, spacing, 1) for part in parts]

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
    for plane, cleared in zip(as_volume(holes), as_volume(clearance), strict=True):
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


def find_specks(tile: np.ndarray, noise: float) -> np.ndarray | None:
    """The pixels around a bead or a speck of dust, through all planes. None unless the rest of the
    tile, which has NaN at unknown pixels, has structure of its own to fit."""
    cells, side = block_means(as_volume(tile), (1, 2, 2)), tuning.SPECK_BLOCK // 2
    rows, columns = (n // side for n in cells.shape[1:])
    if not rows * columns:
        return None

    def by_block(extreme: Callable[..., np.ndarray]) -> np.ndarray:
        flat = extreme(cells, axis=0)[: rows * side, : columns * side]
        return extreme(flat.reshape(rows, side, columns, side), axis=(1, 3))

    highest, lowest = by_block(np.fmax.reduce), by_block(np.fmin.reduce)
    contrast = np.nan_to_num(highest - lowest).astype(float)
    common, bright = np.quantile(contrast, tuning.SPECK_QUANTILES)
    # The expected range of so many means of four pixels.
    of_noise = noise * np.sqrt(2 * np.log(len(cells) * side**2))
    is_speck = contrast > tuning.SPECK_CONTRAST * bright
    rules = np.sum(contrast[is_speck] ** 2) > np.sum(contrast[~is_speck] ** 2) / 4
    if common < 2 * of_noise or not rules:
        return None
    blocks = ndimage.binary_propagation(is_speck, np.ones((3, 3)), contrast > 2 * bright)
    mask = blocks.repeat(2 * side, 0).repeat(2 * side, 1)
    mask = np.pad(mask, np.outer(np.subtract(tile.shape[-2:], mask.shape), [0, 1]), "edge")
    return np.broadcast_to(ndimage.maximum_filter(mask, side + 1), tile.shape).copy()


def most_structured_part(tile: np.ndarray, shape: Shape) -> Box:
    """At most of `shape`. It is chosen by the variance of its middle, which is what gets judged."""
    sides = np.minimum(tile.shape, shape)
    starts = [np.unique(np.linspace(0, n, 5).astype(int)) for n in np.subtract(tile.shape, sides)]
    middle = tuple(slice(side // 4, side - side // 4, 2) for side in sides)
    parts = (tuple(map(slice, corner, corner + sides)) for corner in product(*starts))
    if not np.isfinite(tile).all():
        tile = np.nan_to_num(tile, posinf=0, neginf=0)
    return max(parts, key=lambda part: tile[part][middle].var(dtype=float))
