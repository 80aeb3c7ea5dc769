"""From a block of data and a fit to the `Problem`, in units of the noise."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import chain

import numpy as np
from scipy import fft

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.model.frequencies import transfer_of
from napari_myopic.restore import tuning
from napari_myopic.restore.extent import noise_window
from napari_myopic.restore.maps.gaussian import gaussian_filter
from napari_myopic.restore.problem.band_limited import BandLimitedConvolution
from napari_myopic.restore.problem.curvature import DataCurvature, Gains
from napari_myopic.restore.problem.data_term import DataTerm, HighPass
from napari_myopic.restore.problem.least_squares import Problem
from napari_myopic.restore.problem.regulariser import Regulariser
from napari_myopic.restore.sharp.floor import local_floor
from napari_myopic.restore.sharp.scene import SceneGrid, along_zyx
from napari_myopic.runtime.threads import as_volume

_HALF_GAIN = np.sqrt(np.log(2) / 4) / np.pi
"""A Gaussian's sigma, times the frequency at which its squared gain is a half."""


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
        variance = camera.variance(gaussian_filter(data, along_zyx(noise_window(fit)), wraps=False))
        # In the dark, one photon is far likelier than a Gaussian allows, and is no point of light.
        photon = camera.gain**2
        np.maximum(variance, (variance + photon) / (1 + photon), out=variance)
        floor = local_floor(data, fit)
        data -= floor
        return cls(data, floor, variance, None if unknown is None else as_volume(unknown))


@dataclass(frozen=True, eq=False)
class Imaging:
    """The part of the problem that depends on the grid, but not on the data."""

    grid: SceneGrid
    operator: BandLimitedConvolution
    high_pass: HighPass
    gains: Gains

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
        strongest = reduce(np.maximum, map(abs, chain(*otfs)))
        high_pass = HighPass(0, 1)
        if corner:
            # The coarsest detail gets as much gain as the finer detail is left with.
            sigma = _HALF_GAIN / corner
            left = strongest**2 * HighPass(sigma, 0).power_gain(down, across)
            high_pass = HighPass(sigma, float(np.clip(left.max(), least_share, 1)))
        passed = np.sqrt(np.maximum(high_pass.power_gain(down, across), high_pass.coarse_share))
        axial = np.max([[(abs(plane) * passed).max() for plane in otf] for otf in otfs], axis=0)
        gains = Gains(strongest * passed, axial)
        band = gains.lateral > tuning.NEGLIGIBLE_GAIN * gains.norm
        # The errors of the PSF's slices that are skipped add up in quadrature.
        negligible = tuning.NEGLIGIBLE_GAIN * gains.norm / math.sqrt(len(otfs[0]))
        operator = BandLimitedConvolution(otfs, shares, grid.shape, grid.frame[0], band, negligible)
        return cls(grid, operator, high_pass, gains)

    def posed(self, seen: Observation, regulariser: Regulariser) -> Problem:
        grid, operator = self.grid, self.operator
        weight = grid.mirrored_in_plane(1 / seen.variance)
        curvature = DataCurvature.of(self.gains, weight, grid.frame[0].start)
        _, rows, columns = grid.frame
        weight[:, : rows.start] = weight[:, rows.stop :] = 0
        weight[:, :, : columns.start] = weight[:, :, columns.stop :] = 0
        if seen.unknown is not None:
            weight[:, rows, columns][seen.unknown] *= np.float32(tuning.FILLED_WEIGHT)
        # Each pixel that the operator computes stands for those that it skips.
        weight = operator.interpolated(weight) * np.float32(math.prod(operator.steps))
        data = operator.resampled(grid.seamless(seen.light))
        data_term = DataTerm(operator, data, weight, self.high_pass, operator.steps)
        return Problem(data_term, regulariser, curvature)

    def predicted(self, scene: np.ndarray) -> np.ndarray:
        """H x, over the frame."""
        return self.operator.at_every_pixel(self.operator.forward(scene))[:, *self.grid.frame[1:]]


def imaging_of(
    grid: SceneGrid,
    kernels: list[np.ndarray],
    shares: np.ndarray,
    fit: ChannelFit,
    is_periodic: bool,
    pointedness: float,
) -> Imaging:
    """`shares` (kernel, plane of the grid) say how the PSF changes with depth."""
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
    return Imaging.on(grid, otfs, shares, corner, pointedness**2 if fit.grid.ndim == 2 else 0)
