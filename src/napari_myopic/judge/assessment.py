"""What a result has gained over its data, and how much of their structure it has lost.

Both are measured on a part of the result that the user gets. It is blurred again, and the spectra
of the data y and of the residual r are compared.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from napari_myopic.inference.fit import RadialSpectra
from napari_myopic.model.frequencies import Corner, along_zyx, as_volume, sheared_kernel
from napari_myopic.model.psf.base import FWHM_PER_SIGMA, gaussian_transfer
from napari_myopic.restore.filters import gaussian_filter
from napari_myopic.restore.restorer import Restorer
from napari_myopic.survey.periodogram import Bins, bins_for, windowed_transform
from napari_myopic.survey.sample import Sample
from napari_myopic.survey.tuning import SIGNIFICANT

CONTRAST = 0.25
"""Of lines that count as resolved. The dip between two points at Rayleigh's limit is 26%."""

Change = tuple[float, float]
"""A figure of the data, and the same of the result."""


def resolutions(
    bins: Bins, of_signal: np.ndarray, explained: np.ndarray, restorer: Restorer
) -> tuple[Change | None, Change | None]:
    """The finest period that keeps `CONTRAST`, in pixels: in the plane, and along a stack's z.

    For each bin, `of_signal` is the share of the data's power that is not noise, and `explained` is
    the share that the result gives back when it is blurred again. The result is credited with the
    lesser, times the transfer of the blur that is left in. The signal's share is also the
    correlation of two scans of one field, so no more is claimed than they would have in common.
    """
    fit, at, counts = restorer.fit, bins.at, bins.counts
    radius, left_in = np.hypot(at.y, at.x), FWHM_PER_SIGMA * restorer.left_in
    left = gaussian_transfer(np.sqrt(np.mean(left_in[-2:] ** 2)), radius)
    # A stack's lateral detail lies at its lowest axial frequencies.
    ring, weights = RadialSpectra.ring(radius), counts[:2] * (radius > 0)
    totals = np.bincount(ring, weights.sum(axis=0))
    frequency, noisiness, given_back, left_over = (
        np.bincount(ring, (weights * values).sum(axis=0))[totals > 0] / totals[totals > 0]
        for values in (radius, 1 / (1 - of_signal[:2]), explained[:2], left)
    )
    totals, signal = totals[totals > 0], 1 - 1 / noisiness
    if not (by_noise := _period(frequency, signal, totals)):
        return None, None
    kernel = as_volume(sheared_kernel(fit.kernel, (-fit.shear[0], -fit.shear[1])))
    in_focus = kernel[len(kernel) // 2]
    by_blur = sum(_period_of(in_focus.sum(axis=axis)) for axis in (0, 1)) / 2
    after = _period(frequency, np.minimum(signal, given_back) * left_over, totals)
    lateral = (max(by_blur, by_noise), after) if after else None
    if fit.grid.ndim == 2:
        return lateral, None
    # The profile through a point is the sum over the lateral frequencies.
    profile = (np.maximum(np.minimum(of_signal, explained), 0) * left * counts).sum(axis=1)
    profile *= gaussian_transfer(left_in[0], at.z) / counts.sum(axis=1)
    after = _period(at.z, profile / (profile[0] + 1e-30), np.ones_like(profile))
    by_blur = _period_of(kernel[:, kernel.shape[1] // 2, kernel.shape[2] // 2])
    return lateral, (max(by_blur, after), after) if after else None


def _period_of(profile: np.ndarray) -> float:
    """By the transfer of a PSF with this profile."""
    gain = abs(fft.rfft(profile, 2000))
    return _period(fft.rfftfreq(2000), gain / (gain[0] + 1e-30), np.ones_like(gain))


def _period(frequency: np.ndarray, contrast: np.ndarray, weights: np.ndarray) -> float:
    """0 if even the coarsest detail is too faint. The contrast is made to fall steadily first, so
    that no chance dip decides."""
    falling = optimize.isotonic_regression(contrast, weights=weights, increasing=False).x
    if not (count := int(np.count_nonzero(falling >= CONTRAST))):
        return 0.0
    around = [min(count, len(falling) - 1), count - 1]
    return float(1 / min(np.interp(CONTRAST, falling[around], frequency[around]), 0.5))


@dataclass(frozen=True)
class Assessment:
    """Each `Change` is (in the data, in the result), and None where it does not apply."""

    lateral: Change | None = None
    """The resolution in the plane, in pixels."""
    axial: Change | None = None
    haze: Change | None = None
    """The median light, as a share of that of the brightest parts."""
    noise: Change | None = None
    """The std of the darkest quarter about its local mean, in the image's units."""
    lost: float = 0.0
    """The share of the data's fine structure that the result does not explain."""


def assessed(sample: Sample, image: np.ndarray, restorer: Restorer, corner: Corner) -> Assessment:
    """`image` is the restoration of the sample's first tile."""
    fit, tile = restorer.fit, sample.tiles[0]
    unit, camera = np.float32(fit.noise_std), fit.camera.in_units_of(fit.noise_std)
    data = (sample.intensities(tile) - np.float32(fit.camera.background)) / unit
    scene = (image - np.float32(fit.camera.background)) / unit
    known = np.ones(data.shape, bool) if tile.unknown is None else ~tile.unknown
    # A gap of zeros is restored as zeros, which lie far below the background.
    scene = np.where(~known & (image == 0), data, scene)
    predicted = restorer.forward_blur(corner).forward(as_volume(scene)).reshape(data.shape)
    window, bins = tile.window(()), bins_for(data.shape, fit.grid.spacing, 1)
    parts = data, (data - predicted) * known
    seen, left = (windowed_transform(part, window, fit.shear) for part in parts)
    pairs = (seen, seen), (left, left), (seen, left)
    power, residual, shared = (
        bins.mean(a.real * b.real + a.imag * b.imag) + 1e-20 for a, b in pairs
    )
    widths, finest = along_zyx(fit.widths), np.hypot(bins.at.y, bins.at.x) > 0.5
    dark = gaussian_filter(as_volume(data), widths / FWHM_PER_SIGMA, wraps=False)
    # The camera's law is an average, and knows nothing of a sensor's pattern, which all planes
    # share. So no axial frequency is granted less noise than it has in the spectrum's corners.
    in_corners = np.average(power[:, finest], 1, bins.counts[:, finest] + 1e-9, keepdims=True)
    noise = np.maximum(
        np.average(camera.variance(dark), weights=as_volume(window) ** 2), in_corners
    )
    is_dark = (dark <= np.quantile(dark[:, ::2, ::2], 0.25)) & as_volume(known)
    before, after = (float(unit) * _roughness(part, widths, is_dark) for part in (data, scene))
    haze = (_glow(data - camera.floor), _glow(scene - camera.floor)) if fit.is_hazy else None
    lost = _lost(bins, power / noise - 1, residual / noise - 1, widths[1:].mean())
    lateral, axial = resolutions(bins, 1 - noise / power, 1 - shared / power, restorer)
    return Assessment(lateral, axial, haze, (before, after), lost)


def _lost(bins: Bins, signal: np.ndarray, missed: np.ndarray, width: float) -> float:
    """From the power of the data and of the residual beyond the noise's. Detail much coarser than
    the PSF's `width` hardly counts, since light from outside the part rules there."""
    fine = (1 - gaussian_transfer(FWHM_PER_SIGMA * width, np.hypot(bins.at.y, bins.at.x))) ** 2
    weights = bins.counts * fine * (signal > 1)
    # Noise alone could fake so much structure.
    chance = SIGNIFICANT * np.sqrt(2 * np.sum(bins.counts * fine**2))
    return float(np.clip(np.sum(weights * missed) / (np.sum(weights * signal) + chance), 0, 1))


def _roughness(image: np.ndarray, widths: np.ndarray, where: np.ndarray) -> float:
    volume = as_volume(image)
    detail = volume - gaussian_filter(volume, widths * (0, 1, 1) / FWHM_PER_SIGMA, wraps=False)
    return float(np.sqrt(np.sum(detail[where] ** 2, dtype=float) / max(where.sum(), 1)))


def _glow(light: np.ndarray) -> float:
    # Cells of 3 x 3 pixels keep the noise out of the brightest parts.
    usual, bright = np.quantile(ndimage.uniform_filter(light, (1, 3, 3))[:, ::2, ::2], (0.5, 0.999))
    return float(np.clip(usual / max(bright, 1e-9), 0, 1))
