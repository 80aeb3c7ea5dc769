"""Random microscopes, as transfer functions on the specimens' grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from napari_myopic.model import pupil
from napari_myopic.model.frequencies import width_above_zero
from napari_myopic.model.psf.base import gaussian_transfer
from napari_myopic.model.psf.confocal import AIRY_RADIUS
from training.draws import log_uniform, sometimes
from training.specimens import GRID

KINDS = {
    "widefield": 0.44,
    "confocal": 0.21,
    "spinning disk": 0.13,
    "light sheet": 0.07,
    "two-photon": 0.05,
    "gaussian": 0.06,
    "deconvolved": 0.04,
}
"""With the share of each. The Gaussian stands for STED and SIM."""
BINNINGS = {1: 0.8, 2: 0.17, 3: 0.03}
"""Pixels of the grid to one of the camera, with the share of each."""

_FAR = pupil.Pupil(depth=130, step=1.3, radius=520, band=2, resolution=160)
_NEAR = pupil.Pupil(depth=52, step=1.3, radius=64, band=4.6, resolution=96)
_RADIUS = np.hypot(fft.fftfreq(GRID[1])[:, None], fft.rfftfreq(GRID[2]))
_ANGLE = np.arctan2(fft.fftfreq(GRID[1])[:, None], fft.rfftfreq(GRID[2]))
_PLANES = fft.fftfreq(GRID[0], 1 / GRID[0])[:, None, None]


@dataclass(frozen=True)
class Lens:
    width: float
    length: float
    """Of its ideal focus, in pixels and in planes."""
    sine: float
    spherical: float
    """In waves rms."""
    astigmatism: np.ndarray
    """The defocus, in `pupil`'s u, that it adds along the direction of each frequency."""

    def planes(self, grid: pupil.Pupil, intensity: np.ndarray) -> np.ndarray:
        """Each plane's lateral transfer function, from an `intensity` on the pupil's `grid`."""
        frequency = 2 * np.pi / pupil.AIRY_FWHM * self.width * _RADIUS
        row = np.sqrt(frequency / grid.band) * (grid.resolution - 1)
        defocus = pupil.AXIAL_FWHM * _PLANES / self.length + self.astigmatism
        places = np.broadcast_arrays(row, (defocus - grid.defocus[0]) / grid.step)
        return ndimage.map_coordinates(grid.planes(intensity), places, order=1)

    def intensity(self, grid: pupil.Pupil, shrink: float = 1.0) -> np.ndarray:
        return grid.intensity(self.sine, self.spherical, shrink)

    def unsectioned(self) -> np.ndarray:
        return self.planes(_FAR, self.intensity(_FAR))

    def through_pinhole(self, airy_units: float) -> np.ndarray:
        passed = _NEAR.through_pinhole(self.intensity(_NEAR), AIRY_RADIUS * airy_units)
        return self.planes(_NEAR, self.intensity(_NEAR, 1.07) * passed)


@dataclass(frozen=True, eq=False)
class Microscope:
    kind: str
    transfer: np.ndarray
    """On the grid's half spectrum."""

    @cached_property
    def widths(self) -> dict[int, np.ndarray]:
        """By the binning of the pixels: the PSF's FWHM along z and in the plane, in grid voxels."""
        return {binning: self._widths(binning) for binning in BINNINGS}

    def _widths(self, binning: int) -> np.ndarray:
        y, x = np.ix_(fft.fftfreq(GRID[1]), fft.rfftfreq(GRID[2]))
        box = np.sinc(binning * y) * np.sinc(binning * x) / (np.sinc(y) * np.sinc(x))
        psf = fft.irfftn(self.transfer * box.astype(np.float32), GRID)
        plane = int(psf[:, 0, 0].argmax())
        z, down, across = map(_width, (psf[:, 0, 0], psf[plane, :, 0], psf[plane, 0]))
        return np.array([z, np.sqrt(down * across)])


def _width(line: np.ndarray, fineness: int = 8) -> float:
    fine = fft.irfft(fft.rfft(fft.fftshift(line)), fineness * len(line))
    return width_above_zero(fine / fine.max() - 0.5, int(fine.argmax())) / fineness


def _lens(rng: Generator) -> Lens:
    # Most stacks are sampled near Nyquist's rate in the plane, and more coarsely along z.
    while not 2 < (width := rng.lognormal(np.log(3.2), 0.5)) < 10:
        pass
    while not 1.4 < (length := width * rng.lognormal(np.log(0.8), 0.55)) < 13:
        pass
    spherical = float(np.clip(rng.normal(0, rng.choice([0.02, 0.06])), -0.13, 0.13))
    astigmatism = rng.normal(0, 0.5) * np.cos(2 * _ANGLE + rng.uniform(0, 7))
    return Lens(width, length, rng.uniform(0.4, 0.94), spherical, astigmatism)


def _planes_of(kind: str, lens: Lens, rng: Generator) -> np.ndarray:
    if kind == "widefield":
        return lens.unsectioned()
    if kind == "confocal":
        return lens.through_pinhole(log_uniform(rng, 0.6, 3))
    if kind == "spinning disk":
        crosstalk = log_uniform(rng, 0.004, 0.1)
        return lens.through_pinhole(log_uniform(rng, 1, 4)) + crosstalk * lens.unsectioned()
    if kind == "light sheet":
        across = _PLANES / (lens.length * log_uniform(rng, 0.5, 3))
        lobes = sometimes(rng, 0.5, 0.03, 0.3) / (1 + across**2)
        return lens.unsectioned() * (np.exp2(-4 * across**2) + lobes)
    if kind == "deconvolved":  # The cone that a widefield misses is still missing.
        power = abs(fft.fft(lens.unsectioned(), axis=0) / GRID[0]) ** 2
        passed = power / (power + log_uniform(rng, 1e-6, 1e-4))
        passed = np.maximum(passed, gaussian_transfer(2 * lens.width, _RADIUS))
        return fft.ifft(passed, axis=0).real * gaussian_transfer(0.6 * lens.width, _RADIUS)
    if kind == "two-photon":
        return lens.planes(_NEAR, lens.intensity(_NEAR, 0.75) ** 2)
    return gaussian_transfer(lens.width, _RADIUS) * np.exp2(-4 * (_PLANES / lens.length) ** 2)


def random_microscope(rng: Generator) -> Microscope:
    kind, lens = str(rng.choice(list(KINDS), p=list(KINDS.values()))), _lens(rng)
    planes = _planes_of(kind, lens, rng)
    # Polarisation, vibration and aberrations of higher order all soften the focus.
    softness = np.hypot(
        0.25 * rng.random(2), sometimes(rng, 0.3, 0.1, 0.8) * rng.uniform(0.5, 1, 2)
    )
    oval = np.exp(rng.normal(0, 0.1) * np.cos(2 * _ANGLE + rng.uniform(0, 7)))
    lateral = gaussian_transfer(softness[0] * lens.width * oval, _RADIUS)
    lateral *= np.sinc(_RADIUS * np.sin(_ANGLE)) * np.sinc(_RADIUS * np.cos(_ANGLE))
    scattered, reach = sometimes(rng, 0.4, 0.03, 0.4), lens.width * log_uniform(rng, 2, 15)
    lateral *= 1 - scattered + scattered / (1 + (reach * _RADIUS) ** 2) ** 1.5
    axial = gaussian_transfer(softness[1] * lens.length, _PLANES / GRID[0])
    transfer = fft.fft((planes * lateral).astype(np.float32), axis=0) * axial.astype(np.float32)
    return Microscope(kind, transfer / transfer[0, 0, 0])
