"""The data's power at each frequency, averaged into bins: all that the Whittle likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import (
    UPRIGHT,
    Frequencies,
    Shape,
    Shear,
    Spacing,
    displacement,
    multiplicity,
)
from napari_myopic.runtime.machine import cores
from napari_myopic.survey import tuning

TAPERED_FRACTION = 0.5
"""Of each side. It is Tukey's window, midway between none and Hann's."""


@dataclass(frozen=True, eq=False)
class Bins:
    """A partition of the half spectrum: axial bins times lateral bins of radius and angle."""

    shape: Shape
    at: Frequencies
    axial_index: np.ndarray
    lateral_index: np.ndarray
    lateral_weight: np.ndarray

    def total(self, function: np.ndarray) -> np.ndarray:
        """Sum an even function, given on the half spectrum, over each bin's non-null members."""
        planes = function.reshape(len(self.axial_index), -1)
        sums = np.zeros((len(self.at.z), len(self.at.y)))
        for number, (index, plane) in enumerate(zip(self.axial_index, planes, strict=True)):
            weighted = plane * self.lateral_weight
            if number == 0:
                weighted[0] = 0
            sums[index] += np.bincount(self.lateral_index, weighted, len(self.at.y))
        return sums

    @cached_property
    def counts(self) -> np.ndarray:
        lateral = np.bincount(self.lateral_index, self.lateral_weight)
        counts = np.outer(np.bincount(self.axial_index), lateral)
        counts[0, self.lateral_index[0]] -= 1
        return counts

    def mean(self, function: np.ndarray) -> np.ndarray:
        return self.total(function) / np.maximum(self.counts, 1)


@dataclass(frozen=True, eq=False)
class Periodogram:
    bins: Bins
    power: np.ndarray
    """The mean of |unitary transform|^2 in each bin (axial, lateral)."""
    counts: np.ndarray
    """How many independent real numbers each mean is worth."""
    leakage: np.ndarray | None = None
    """How the taper of a stack, which is short along z, mixes the axial bins."""
    null_power: float = 0.0
    """The power at the null frequency, which only the paper's `mean_precision` looks at."""

    def plus(self, level: np.ndarray | float) -> "Periodogram":
        return replace(self, power=self.power + level)

    def rescaled(self, factor: float, null_power: float) -> "Periodogram":
        return replace(self, power=factor * self.power, null_power=null_power)


def _edges(first: float, growth: float, widest: float) -> np.ndarray:
    edges = [first / 2]
    while edges[-1] < 0.75:
        edges.append(edges[-1] + min(max(first, growth * edges[-1]), max(widest, first)))
    return np.array(edges)


@lru_cache(maxsize=8)
def bins_for(shape: Shape, spacing: Spacing, fineness: float) -> Bins:
    """Bins that are narrow at low frequency. An infinite `fineness` keeps every frequency."""
    full = Frequencies.of_half_spectrum(shape, spacing)
    weight = np.tile(multiplicity(shape), shape[-2])
    if np.isinf(fineness):
        return Bins(shape, full, np.arange(len(full.z)), np.arange(len(full.y)), weight)

    coarse = (1 if len(shape) == 2 else tuning.STACK_RINGS) / fineness
    sectors = 4 * round(tuning.SECTORS[len(shape)] * fineness)
    radius = np.hypot(full.y, full.x)
    ring_edges = _edges(1 / max(shape[-2:]), *np.multiply(tuning.RING_WIDTH, coarse))
    ring = np.searchsorted(ring_edges, radius)
    # Sectors are centred on the axes, so a flip or a transposition only permutes them.
    angle = (np.arctan2(full.x, full.y) + np.pi / (2 * sectors)) % np.pi
    label = ring * sectors + np.minimum((angle * sectors / np.pi).astype(int), sectors - 1)
    lateral = (np.cumsum(np.bincount(label) > 0) - 1)[label]
    members = np.bincount(lateral, weight)
    mean_radius = np.sqrt(np.bincount(lateral, weight * radius**2) / members)
    mean_angle = np.bincount(lateral, weight * angle) / members - np.pi / (2 * sectors)

    band_edges = _edges(1 / len(full.z), *np.divide(tuning.AXIAL_WIDTH, fineness))
    band = np.searchsorted(band_edges, abs(full.z))
    axial = np.unique(band, return_inverse=True)[1]
    mean_z = np.sqrt(np.bincount(axial, full.z**2) / np.bincount(axial))
    y, x = mean_radius * np.cos(mean_angle), mean_radius * np.sin(mean_angle)
    return Bins(shape, Frequencies(mean_z, y, x, spacing), axial, lateral, weight)


@lru_cache(maxsize=6)
def taper(shape: Shape) -> np.ndarray:
    """A Tukey window. Without it the step between opposite edges passes for sharp detail."""
    windows = []
    for side in shape:
        from_edge = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
        ramp = np.minimum(from_edge / max(TAPERED_FRACTION * side / 2, min(side / 2, 8)), 1)
        windows.append((np.sin(np.pi / 2 * ramp) ** 2).astype(np.float32))
    return reduce(np.multiply.outer, windows)


def windowed_transform(
    tile: np.ndarray, window: np.ndarray | None, shear: Shear = UPRIGHT
) -> np.ndarray:
    """The unitary half spectrum, scaled so that a window leaves white noise's power as it is.
    The tile's `shear` is undone."""
    if window is not None:
        level = np.vdot(tile, window) / window.sum()
        tile = (tile - level) * (window / np.sqrt(np.vdot(window, window) / window.size))
    if shear == UPRIGHT:
        return fft.rfftn(tile, norm="ortho", workers=cores())
    planes = fft.rfft2(tile, norm="ortho", workers=cores())
    planes *= displacement(shear, -np.arange(len(tile)), tile.shape)
    return fft.fft(planes, axis=0, norm="ortho", workers=cores())


def _axial_leakage(bins: Bins) -> np.ndarray:
    depth = bins.shape[0]
    gain = abs(fft.fft(taper((depth,)))) ** 2
    members = np.eye(len(bins.at.z))[bins.axial_index]
    mixing = members.T @ gain[np.subtract.outer(np.arange(depth), np.arange(depth))] @ members
    return mixing / mixing.sum(axis=1, keepdims=True)


def periodogram(
    tile: np.ndarray, window: np.ndarray | None, bins: Bins, shear: Shear = UPRIGHT
) -> Periodogram:
    transform = windowed_transform(tile, window, shear)
    power = transform.real**2 + transform.imag**2
    independent = 1.0
    if window is not None:
        squared = window * window
        independent = float(squared.sum()) ** 2 / (window.size * float(np.vdot(squared, squared)))
    leakage = _axial_leakage(bins) if window is not None and tile.ndim == 3 else None
    return Periodogram(bins, bins.mean(power), independent * bins.counts, leakage)


def pooled(parts: Sequence[Periodogram]) -> Periodogram:
    """One periodogram from several on the same bins."""
    counts = np.sum([part.counts for part in parts], axis=0)
    power = np.sum([part.counts * part.power for part in parts], axis=0) / np.maximum(counts, 1e-9)
    null_power = float(np.mean([part.null_power for part in parts]))
    return replace(parts[0], power=power, counts=counts, null_power=null_power)
