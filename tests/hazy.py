"""A widefield stack whose haze has no end, as a real one's has not."""

from functools import cache

import numpy as np
from scipy import fft

from napari_myopic import samples

GRID, WINDOW, OFFSET = (64, 128, 192), np.s_[16:48, 24:104, 16:176], 100
SPACING, APERTURE, WAVELENGTH, INDEX = (0.25, 0.1, 0.1), 1.2, 0.52, 1.33


def scalar_psf(aberration):
    """With its focus at the origin of GRID, from the pupil."""
    radius = np.hypot(*np.ix_(*map(fft.fftfreq, GRID[1:], SPACING[1:]))) * WAVELENGTH / APERTURE
    axial = np.sqrt(np.maximum(INDEX**2 - (APERTURE * radius) ** 2, 0)) / WAVELENGTH
    depths = fft.fftfreq(GRID[0], 1 / (GRID[0] * SPACING[0]))[:, None, None]
    waves = depths * axial + aberration * np.sqrt(5) * (6 * radius**4 - 6 * radius**2 + 1)
    psf = abs(fft.ifft2((radius <= 1) * np.exp(2j * np.pi * waves))) ** 2
    return psf / psf.sum()


@cache
def hazy_slab(aberration):
    """Filaments and points in the middle 12 of 32 planes: the scene, and the data."""
    rng, scene = np.random.default_rng(0), np.zeros(GRID)
    shape = (12, *GRID[1:])
    scene[26:38] = samples.filaments(rng, shape, 60) + 10 * samples.puncta(rng, shape, 300)
    clean = fft.irfftn(fft.rfftn(scene) * fft.rfftn(scalar_psf(aberration)), GRID)[WINDOW]
    data = rng.poisson((1500 / clean.max() * clean).round(6)) + rng.normal(OFFSET, 2, clean.shape)
    return scene[WINDOW], data
