"""Scalar diffraction by a round pupil, in units that hide the wavelength and the aperture.

Radius: v = 2 pi r NA / wavelength, so the transfer function ends at frequency 2.
Defocus: u is the phase at the pupil's rim, so the axial profile is close to sinc(u / 2)^2.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import j0, j1, roots_legendre

from napari_myopic.model.frequencies import Frequencies

AIRY_FWHM = 3.2327
"""Of the in-focus pattern, in v."""
AXIAL_FWHM = 5.5662
"""Of the axial profile, in u."""


def lateral_fwhm(aperture: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    return AIRY_FWHM * wavelength / (2 * np.pi * aperture)


def axial_fwhm(aperture: np.ndarray, wavelength: np.ndarray, index: np.ndarray) -> np.ndarray:
    return AXIAL_FWHM * wavelength / (2 * np.pi * (index - np.sqrt(index**2 - aperture**2)))


def airy_transfer(frequency: np.ndarray) -> np.ndarray:
    """The in-focus transfer function, at frequencies conjugate to v."""
    fraction = np.minimum(frequency / 2, 1)
    return 2 / np.pi * (np.arccos(fraction) - fraction * np.sqrt(1 - fraction**2))


@cache
def _quadrature(count: int, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, end], and weights for an integral over a disc."""
    nodes, weights = roots_legendre(count)
    nodes = (nodes + 1) * end / 2
    return nodes, weights * nodes * end / 2


@dataclass(frozen=True)
class Pupil:
    """Quadrature grids for PSFs that end within `depth` in u and `radius` in v."""

    depth: float
    step: float
    radius: float
    band: float
    """The highest lateral frequency of the PSFs."""

    @cached_property
    def defocus(self) -> np.ndarray:
        count = round(self.depth / self.step)
        return self.step * np.arange(-count, count + 1)

    @cached_property
    def _radii(self) -> tuple[np.ndarray, np.ndarray]:
        return _quadrature(int(0.45 * self.band * self.radius) + 8, self.radius)

    @cached_property
    def _zones(self) -> tuple[np.ndarray, np.ndarray]:
        return _quadrature(int(0.3 * (self.radius + 2 * self.depth)) + 16, 1.0)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Crowded near zero, where defocused light makes the transfer function steep."""
        return self.band * np.linspace(0, 1, 64) ** 2

    @cached_property
    def _to_focus(self) -> np.ndarray:
        return self._focusing(np.ones(1))

    @cached_property
    def _hankel(self) -> np.ndarray:
        radii, weights = self._radii
        return (weights[:, None] * j0(np.outer(radii, self.frequencies))).astype(np.float32)

    def _focusing(self, shrink: np.ndarray) -> np.ndarray:
        zones, weights = self._zones
        argument = shrink[:, None, None] * np.outer(zones, self._radii[0])
        return (weights[:, None] * j0(argument)).astype(np.float32)

    def intensity(
        self, sine: np.ndarray, aberration: np.ndarray, shrink: np.ndarray | None = None
    ) -> np.ndarray:
        """The PSF (batch, defocus, radius).

        `sine` is NA over the immersion index, `aberration` the rms spherical aberration in
        waves, and `shrink` how many times shorter the wavelength is than that of the units.
        """
        square = self._zones[0] ** 2
        sine = np.maximum(sine, 1e-3)[:, None]
        sag = (1 - np.sqrt(1 - sine**2 * square)) / (1 - np.sqrt(1 - sine**2))
        # Zernike's form is balanced by defocus, which keeps the focus at u = 0.
        spherical = 2 * np.pi * np.sqrt(5) * aberration[:, None] * (6 * square * (square - 1) + 1)
        focusing = self._to_focus
        if shrink is not None:
            sag, spherical = sag * shrink[:, None], spherical * shrink[:, None]
            focusing = self._focusing(shrink if np.ptp(shrink) else shrink[:1])
        phase = self.defocus.astype(np.float32)[:, None] * sag.astype(np.float32)[:, None, :]
        phase += spherical.astype(np.float32)[:, None, :]
        return (np.cos(phase) @ focusing) ** 2 + (np.sin(phase) @ focusing) ** 2

    def through_pinhole(self, intensity: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Convolve each plane with a disc of `radius` (batch) in v."""
        radii, weights = self._radii
        frequencies, frequency_weights = _quadrature(len(radii), 2.0)
        bessel = j0(np.outer(radii, frequencies))
        argument = radius[:, None, None] * frequencies
        disc = j1(argument) / argument
        spectrum = intensity @ (weights[:, None] * bessel).astype(np.float32)
        return (spectrum * disc * frequency_weights).astype(np.float32) @ bessel.T.astype(
            np.float32
        )

    def transfer(
        self, intensity: np.ndarray, width: np.ndarray, depth: np.ndarray | None, at: Frequencies
    ) -> np.ndarray:
        """The transfer function of `intensity`, given the FWHMs that fix the units of v and u.

        Without `depth`, that of the plane in focus.
        """
        planes = intensity @ self._hankel
        if depth is None:
            table = planes[:, [len(self.defocus) // 2]]
            table = table / table[:, :, :1]
        else:
            axial = (2 * np.pi / AXIAL_FWHM * depth[:, None, None] * at.axial).astype(np.float32)
            phase = axial * self.defocus.astype(np.float32)
            table = np.cos(phase) @ planes - 1j * (np.sin(phase) @ planes)
            # Beyond the band of the defocus grid the sum would only repeat itself.
            table *= (abs(axial) < np.pi / self.step) / planes[:, :, :1].sum(1, keepdims=True)
        lateral = 2 * np.pi / AIRY_FWHM * width[:, None] * at.radius
        place = np.sqrt(np.minimum(lateral / self.band, 1)) * (len(self.frequencies) - 1)
        below = np.minimum(place.astype(int), len(self.frequencies) - 2)
        table[:, :, -1] = 0
        by_radius, batch = table.transpose(0, 2, 1), np.arange(len(table))[:, None]
        low, high = by_radius[batch, below], by_radius[batch, below + 1]
        fraction = (place - below).astype(np.float32)[:, :, None]
        return (low + fraction * (high - low)).transpose(0, 2, 1)
