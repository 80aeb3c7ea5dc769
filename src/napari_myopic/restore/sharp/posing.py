"""From a block of data and a fit to the `Problem`, in units of the noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import (
    Box,
    Shape,
    along_zyx,
    as_volume,
    fast_shape,
    signed_indices,
    transfer_of,
    whole_of,
)
from napari_myopic.model.operators import Operator, padding_around
from napari_myopic.restore import tuning
from napari_myopic.restore.blur import ALIGNMENT, noise_window
from napari_myopic.restore.filters import CELL, cell_means, enlarged, gaussian_filter
from napari_myopic.restore.problem.band_limited import BandLimitedConvolution
from napari_myopic.restore.problem.data_term import DataCurvature, DataTerm, Gains, HighPass
from napari_myopic.restore.problem.fista import Problem
from napari_myopic.restore.problem.regulariser import Regulariser
from napari_myopic.restore.sharp.outside import OutsideHaze
from napari_myopic.runtime.threads import by_planes, in_runs, in_shares
from napari_myopic.survey.tuning import SIGNIFICANT

_HALF_GAIN = np.sqrt(np.log(2) / 4) / np.pi
"""A Gaussian's sigma, times the frequency at which its squared gain is a half."""


@dataclass(frozen=True)
class SceneGrid:
    """Where the scene is estimated: the frame, and an unknown rim around it. Always (z, y, x), with
    a single plane for a 2-D image."""

    shape: Shape
    frame: Box

    @classmethod
    def around(cls, shape: Shape, fit: ChannelFit, is_periodic: bool) -> "SceneGrid":
        """Sources within the rim stand in for those further out. It is even in the plane, so that
        tiles share their cells."""
        shape, widths = (1, *shape)[-3:], along_zyx(fit.widths)
        if is_periodic:
            return cls(shape, whole_of(shape))
        axial = np.ceil(widths[0])
        lateral = max(widths[1:].max(), tuning.LEAST_RIM) + axial * np.abs(fit.shear) / 2
        rim = np.array([axial, *2 * np.ceil(lateral)], int)
        depth, height, width = np.add(shape, 2 * rim).tolist()
        cells = fast_shape((-(-height // 2), -(-width // 2)))
        frame = tuple(slice(start, start + n) for start, n in zip(rim.tolist(), shape, strict=True))
        return cls((depth, *(2 * side for side in cells)), frame)

    def on_cells(self) -> "SceneGrid":
        (depth, *sides), (planes, *spans) = self.shape, self.frame
        frame = (slice(span.start // 2, -(-span.stop // 2)) for span in spans)
        return SceneGrid((depth, *(-(-side // 2) for side in sides)), (planes, *frame))

    @property
    def padding(self) -> list[tuple[int, int]]:
        return padding_around(self.frame, self.shape)

    def mirrored_in_plane(self, planes: np.ndarray) -> np.ndarray:
        return by_planes(self._mirrored, planes, out=self._empty(len(planes)))

    def seamless(self, planes: np.ndarray) -> np.ndarray:
        """Mirrored too, but each side fades into the opposite one. A step where the grid wraps
        around would ring through the whole frame, once fine frequencies are skipped."""
        return by_planes(self._seamless, planes, out=self._empty(len(planes)))

    def _empty(self, depth: int) -> np.ndarray:
        return np.empty((depth, *self.shape[1:]), np.float32)

    def _mirrored(self, planes: np.ndarray) -> np.ndarray:
        return np.pad(planes, [(0, 0), *self.padding[1:]], "symmetric")

    def _seamless(self, planes: np.ndarray) -> np.ndarray:
        padded = self._mirrored(planes)
        for axis in (1, 2):
            (before, after), lines = self.padding[axis], np.moveaxis(padded, axis, -1)
            if gap := before + after:
                step = lines[..., :1] - lines[..., -1:]
                share = np.sin(np.pi / 2 * (np.arange(gap, dtype=np.float32) + 0.5) / gap) ** 2
                lines[..., self.frame[axis].stop :] += step * share[:after]
                lines[..., :before] -= step * (1 - share[after:])
        return padded


def no_light(fit: ChannelFit) -> float:
    """An intensity of 0, in units of the noise and counted from the background."""
    return -fit.camera.background / fit.noise_std


def local_floor(data: np.ndarray, fit: ChannelFit) -> np.ndarray | float:
    """The fit's floor, lowered wherever the data (z, y, x) lie clearly below it.

    The fit may not have seen this part of the image, or this image at all, and a floor that is too
    high would clip. It goes below an intensity of 0 only where the data do.
    """
    camera, zero, side = fit.camera.in_units_of(fit.noise_std), no_light(fit), ALIGNMENT
    floor, cell = camera.floor, (1, side, side)
    error = np.sqrt(camera.background_variance) / side
    darkest = cell_means(data, cell) + SIGNIFICANT * error
    if darkest.min() >= floor:
        return float(floor)
    lowered = np.where(darkest < floor, darkest - (SIGNIFICANT + 1) * error, floor)
    lowered = np.where(darkest >= zero, np.maximum(lowered, min(zero, floor)), lowered)
    # The minimum filter is the wider, so that smoothing raises no cell again.
    lowered = ndimage.uniform_filter(ndimage.minimum_filter(lowered, 5), 3)
    return enlarged(lowered.astype(np.float32), cell, data.shape)


@dataclass(frozen=True, eq=False)
class Observation:
    """Over the frame, as (z, y, x)."""

    light: np.ndarray
    """y: the data above the floor."""
    floor: np.ndarray | float
    variance: np.ndarray
    """Of the noise."""
    unknown: np.ndarray | None

    @classmethod
    def of(cls, data: np.ndarray, unknown: np.ndarray | None, fit: ChannelFit) -> "Observation":
        """Uses up `data`, which count from the background."""
        data, camera = as_volume(data), fit.camera.in_units_of(fit.noise_std)
        smooth = gaussian_filter(data, along_zyx(noise_window(fit)), wraps=False)

        def variance_at(light: np.ndarray) -> np.ndarray:
            # In the dark, one photon is far likelier than a Gaussian allows, and is no spot.
            variance, photon = camera.variance(light), camera.gain**2
            return np.maximum(variance, (variance + photon) / (1 + photon))

        variance = by_planes(variance_at, smooth, out=smooth)
        floor = local_floor(data, fit)
        data -= floor
        return cls(data, floor, variance, None if unknown is None else as_volume(unknown))

    def on_cells(self) -> "Observation":
        """Its `floor` is left as it is. A cell is unknown if most of its pixels are."""
        light, variance = cell_means(self.light, CELL), cell_means(self.variance, CELL) / 4
        unknown = None if self.unknown is None else cell_means(self.unknown, CELL) > 0.5
        return Observation(light, self.floor, variance, unknown)


@dataclass(frozen=True, eq=False)
class Imaging:
    """The part of the problem that depends on the grid, but not on the data."""

    grid: SceneGrid
    operator: Operator
    high_pass: HighPass
    gains: Gains
    outside: OutsideHaze | None = None

    @classmethod
    def on(
        cls,
        grid: SceneGrid,
        otfs: list[np.ndarray],
        shares: np.ndarray,
        corner: float,
        least_share: float = 0.0,
    ) -> "Imaging":
        """Residuals count less below the lateral frequency `corner`, down to `least_share`."""
        down, across = fft.fftfreq(grid.shape[1])[:, None], fft.rfftfreq(grid.shape[2])
        strongest = np.empty(otfs[0].shape[1:], np.float32)

        def find_strongest(rows: slice) -> None:
            strongest[rows] = np.max([abs(otf[:, rows]).max(axis=0) for otf in otfs], axis=0)

        in_runs(find_strongest, (*strongest.shape, len(otfs[0])))
        high_pass = HighPass(0, 1)
        if corner:
            # The coarsest detail gets as much gain as the finer detail is left with.
            sigma = _HALF_GAIN / corner
            left = strongest**2 * HighPass(sigma, 0).power_gain(down, across)
            high_pass = HighPass(sigma, float(np.clip(left.max(), least_share, 1)))
        passed = np.sqrt(np.maximum(high_pass.power_gain(down, across), high_pass.coarse_share))
        axial = in_shares(lambda z: max((abs(otf[z]) * passed).max() for otf in otfs), len(otfs[0]))
        gains = Gains(strongest * passed, np.array(axial))
        band = gains.lateral > tuning.NEGLIGIBLE_GAIN * gains.norm
        # The errors of the PSF's slices that are skipped add up in quadrature.
        negligible = tuning.NEGLIGIBLE_GAIN * gains.norm / math.sqrt(len(otfs[0]))
        operator = BandLimitedConvolution(otfs, shares, grid.shape, grid.frame[0], band, negligible)
        return cls(grid, operator, high_pass, gains)

    def posed(self, seen: Observation, regulariser: Regulariser) -> Problem:
        grid, operator = self.grid, self.operator
        weight = grid.mirrored_in_plane(by_planes(np.reciprocal, seen.variance))
        curvature = DataCurvature.of(self.gains, weight, grid.frame[0].start)
        _, rows, columns = grid.frame
        weight[:, : rows.start] = weight[:, rows.stop :] = 0
        weight[:, :, : columns.start] = weight[:, :, columns.stop :] = 0
        if seen.unknown is not None:
            weight[:, rows, columns][seen.unknown] *= np.float32(tuning.FILLED_WEIGHT)
        # Each pixel that the operator computes stands for those that it skips.
        weight = operator.interpolated(weight)
        weight *= np.float32(math.prod(operator.steps))
        data = operator.resampled(grid.seamless(seen.light))
        data_term = DataTerm(operator, data, weight, self.high_pass)
        return Problem(data_term, regulariser, curvature)

    def predicted(self, scene: np.ndarray) -> np.ndarray:
        """H x, over the frame."""
        return self.operator.at_every_pixel(self.operator.forward(scene))[:, *self.grid.frame[1:]]


def imagings_of(
    grid: SceneGrid,
    kernels: list[np.ndarray],
    shares: np.ndarray,
    fit: ChannelFit,
    is_periodic: bool,
    pointedness: float,
) -> tuple[Imaging, Imaging]:
    """On the `grid` and on its cells. `shares` (kernel, plane of the grid) say how the PSF changes
    with depth."""
    kernels, planes, period = list(map(as_volume, kernels)), grid.frame[0], grid.shape[0]
    if not is_periodic:
        # Long enough that no light wraps around from one end of the stack to the other.
        reach = min(max(map(len, kernels)) // 2, planes.stop)
        period = fft.next_fast_len(max(period, planes.stop + reach))
    spectra = fit.posterior.spectra
    corner = spectra.frequency[spectra.model > tuning.AMPLE_SIGNAL * spectra.noise].max(initial=0)
    otfs = [transfer_of(kernel, (period, *grid.shape[1:])) for kernel in kernels]
    # It is the dark around a point that shows how small it is. A stack gets too few iterations
    # to make use of that.
    least_share = pointedness**2 if fit.grid.ndim == 2 else 0
    cells = grid.on_cells()
    _, height, width = cells.shape
    cropped = [otf[:, signed_indices(height), : width // 2 + 1] for otf in otfs]
    return (
        Imaging.on(grid, otfs, shares, corner, least_share),
        Imaging.on(cells, cropped, shares, 2 * corner, least_share),
    )
