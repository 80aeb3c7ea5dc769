"""What a result has gained over its data, and how much of their structure it has lost.

Both are measured on a part of the result that the user gets. It is blurred again, and the spectra
of the data y and of the residual r are compared.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_myopic.inference.survey.periodogram import Bins, bins_for, windowed_transform
from napari_myopic.inference.survey.sample import Sample
from napari_myopic.inference.survey.tuning import SIGNIFICANT
from napari_myopic.judge.resolution import Change, resolutions
from napari_myopic.model.psf.base import FWHM_PER_SIGMA, gaussian_transfer
from napari_myopic.restore.maps.gaussian import gaussian_filter
from napari_myopic.restore.restorer import Restorer
from napari_myopic.restore.sharp.scene import along_zyx
from napari_myopic.runtime.threads import as_volume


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


def assessed(sample: Sample, image: np.ndarray, restorer: Restorer, first_plane: int) -> Assessment:
    """`image` is the restoration of the sample's first tile."""
    fit, tile = restorer.fit, sample.tiles[0]
    unit, camera = np.float32(fit.noise_std), fit.camera.in_units_of(fit.noise_std)
    data = (sample.intensities(tile) - np.float32(fit.camera.background)) / unit
    scene = (image - np.float32(fit.camera.background)) / unit
    known = np.ones(data.shape, bool) if tile.unknown is None else ~tile.unknown
    # A gap of zeros is restored as zeros, which lie far below the background.
    scene = np.where(~known & (image == 0), data, scene)
    predicted = restorer.forward_blur(first_plane).forward(as_volume(scene)).reshape(data.shape)
    window, bins = tile.window(()), bins_for(data.shape, fit.grid.spacing, 1)
    seen, left = (
        windowed_transform(part, window, fit.shear) for part in (data, (data - predicted) * known)
    )
    power, residual, shared = (
        bins.mean(one.real * other.real + one.imag * other.imag) + 1e-20
        for one, other in ((seen, seen), (left, left), (seen, left))
    )
    widths, corner = along_zyx(fit.widths), np.hypot(bins.at.y, bins.at.x) > 0.5
    dark = gaussian_filter(as_volume(data), widths / FWHM_PER_SIGMA, wraps=False)
    # The camera's law is an average, and knows nothing of a sensor's pattern, which all planes
    # share. So no axial frequency is granted less noise than it has in the spectrum's corners.
    noise = np.maximum(
        np.average(camera.variance(dark), weights=as_volume(window) ** 2),
        np.average(power[:, corner], 1, bins.counts[:, corner] + 1e-9, keepdims=True),
    )
    is_dark = (dark <= np.quantile(dark[:, ::2, ::2], 0.25)) & as_volume(known)
    before, after = (float(unit) * _roughness(part, widths, is_dark) for part in (data, scene))
    return Assessment(
        *resolutions(bins, 1 - noise / power, 1 - shared / power, restorer),
        haze=(_glow(data - camera.floor), _glow(scene - camera.floor)) if fit.is_hazy else None,
        noise=(before, after),
        lost=_lost(bins, power / noise - 1, residual / noise - 1, widths[1:].mean()),
    )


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
