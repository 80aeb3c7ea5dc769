"""Scalar diffraction by a round pupil, in units that hide the wavelength and the aperture.

Radius: v = 2 pi r NA / wavelength, so the transfer function ends at frequency 2.
Defocus: u is the phase at the pupil's rim, so the axial profile is close to sinc(u / 2)^2.
"""

import cmath
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np
from scipy.special import j0, j1, roots_legendre

from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.mismatch import Mismatch
from napari_myopic.runtime.compiling import compiled

AIRY_FWHM = 3.2327
"""Of the in-focus pattern, in v."""
AXIAL_FWHM = 5.5662
"""Of the axial profile, in u."""
PLANE_LIGHT = 4 * np.pi
"""The integral over any plane, in v, of a PSF whose perfect focus is 1."""
_MOST_NODES = 4096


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


def _phase(zones: np.ndarray, sine: float, aberration: float, defocus: np.ndarray) -> np.ndarray:
    square, sine = zones**2, min(max(sine, 1e-3), 1.0)
    sag = (1 - np.sqrt(1 - sine**2 * square)) / (1 - np.sqrt(1 - sine**2))
    # Zernike's form is balanced by defocus, which keeps the focus at u = 0.
    spherical = 2 * np.pi * np.sqrt(5) * aberration * (6 * square * (square - 1) + 1)
    return defocus[:, None] * sag + spherical


def intensity_at(sine: float, aberration: float, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """As `Pupil.intensity` on any grid, and 1 at a perfect focus."""
    zones, weights = _quadrature(32 * (int(v.max() + 3 * abs(u).max()) // 100 + 1), 1.0)
    phase = _phase(zones, sine, aberration, u)
    focusing = 2 * weights[:, None] * j0(np.outer(zones, v))
    return (np.cos(phase) @ focusing) ** 2 + (np.sin(phase) @ focusing) ** 2


@dataclass(frozen=True)
class Pupil:
    """Quadrature grids for PSFs that end within `depth` in u and `radius` in v."""

    depth: float
    step: float
    radius: float
    band: float
    """The highest lateral frequency of the PSFs."""
    resolution: int = 64
    """At how many lateral frequencies each plane's transfer function is tabled."""
    extra_zones: int = 0
    """For the steep phase of a `Mismatch`."""

    @cached_property
    def defocus(self) -> np.ndarray:
        count = round(self.depth / self.step)
        return self.step * np.arange(-count, count + 1)

    @cached_property
    def radii(self) -> tuple[np.ndarray, np.ndarray]:
        return _quadrature(int(0.45 * self.band * self.radius) + 8, self.radius)

    @cached_property
    def zones(self) -> tuple[np.ndarray, np.ndarray]:
        return _quadrature(int(0.3 * (self.radius + 2 * self.depth)) + 16 + self.extra_zones, 1.0)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Crowded near zero, where defocused light makes the transfer function steep."""
        return self.band * np.linspace(0, 1, self.resolution) ** 2

    @cached_property
    def _hankel(self) -> np.ndarray:
        radii, weights = self.radii
        return (weights[:, None] * j0(np.outer(radii, self.frequencies))).astype(np.float32)

    def intensity(
        self, sine: float, aberration: float, shrink: float = 1.0, mismatch: Mismatch | None = None
    ) -> np.ndarray:
        """The PSF (defocus, radius).

        `sine` is NA over the immersion index, `aberration` the rms spherical aberration in
        waves, and `shrink` how many times shorter the wavelength is than that of the units.
        """
        phase = _phase(self.zones[0], sine, aberration, self.defocus)
        if mismatch is not None:
            phase += mismatch.phase(self.zones[0])
        phase, focusing = (shrink * phase).astype(np.float32), _focusing(self, shrink)
        return (np.cos(phase) @ focusing) ** 2 + (np.sin(phase) @ focusing) ** 2

    @cached_property
    def _passband(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        frequencies, weights = _quadrature(len(self.radii[0]), 2.0)
        return frequencies, weights, j0(np.outer(self.radii[0], frequencies))

    def through_pinhole(self, intensity: np.ndarray, radius: float) -> np.ndarray:
        """Convolve each plane with a disc of `radius` in v."""
        frequencies, weights, bessel = self._passband
        argument = max(radius, 1e-6) * frequencies
        spectrum = (intensity * self.radii[1]) @ bessel
        return (spectrum * (j1(argument) / argument * weights)) @ bessel.T

    def planes(self, intensity: np.ndarray) -> np.ndarray:
        """Each plane's own transfer function (frequency, defocus), 1 at the origin of both."""
        planes = (intensity @ self._hankel).T
        planes[-1] = 0
        return np.ascontiguousarray(planes / planes[0, len(self.defocus) // 2], np.float32)

    def transfer(
        self, planes: np.ndarray, width: np.ndarray, depth: np.ndarray | None, at: Frequencies
    ) -> np.ndarray:
        """From a batch of `planes`, and the FWHMs that fix the units of v and u.

        Without `depth`, the transfer function of the plane in focus.
        """
        lateral = 2 * np.pi / AIRY_FWHM * width[:, None] * at.radius
        places = np.sqrt(np.minimum(lateral / self.band, 1)) * (len(self.frequencies) - 1)
        if depth is None:
            in_focus = np.ascontiguousarray(planes[:, :, [len(self.defocus) // 2]], float)
            return _summed_along_z(in_focus, np.zeros((len(planes), 1)), places).real
        turns = 2 * np.pi / AXIAL_FWHM * self.step * depth[:, None] * at.axial.T
        return _summed_along_z(np.ascontiguousarray(planes, float), turns, places)


@compiled
def _summed_along_z(planes: np.ndarray, turns: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The Fourier transform (batch, axial, lateral) of `planes` along z, which is 1 at the origin.

    `turns` are the axial frequencies in radians per plane, and `places` are the lateral ones as
    fractional rows of `planes`.
    """
    (batch, rows, count), axial = planes.shape, turns.shape[1]
    out = np.empty((batch, axial, places.shape[1]), np.complex128)
    waves = np.empty((count, axial), np.complex128)
    middle = count // 2
    for n in range(batch):
        for z, turn in enumerate(turns[n]):
            # Beyond the band of the defocus grid the sum would only repeat itself.
            wave, step = complex((abs(turn) < np.pi) / planes[n, 0].sum()), cmath.exp(-1j * turn)
            for plane in range(middle + 1):
                waves[middle + plane, z], waves[middle - plane, z] = wave, wave.conjugate()
                wave *= step
        table = np.dot(planes[n], waves.view(np.float64)).view(np.complex128)
        for point, place in enumerate(places[n]):
            below = min(int(place), rows - 2) if place > 0 else 0
            for z in range(axial):
                low = table[below, z]
                out[n, z, point] = low + (place - below) * (table[below + 1, z] - low)
    return out


@lru_cache(maxsize=64)
def _focusing(pupil: Pupil, shrink: float) -> np.ndarray:
    """From a field on the pupil's zones to the field at each radius."""
    zones, weights = pupil.zones
    return (weights[:, None] * j0(shrink * np.outer(zones, pupil.radii[0]))).astype(np.float32)


class Lattice:
    def __init__(self, function: Callable[..., np.ndarray], steps: Sequence[float]) -> None:
        self._steps = np.array(steps)
        self._corners = np.array(list(product((0, 1), repeat=len(steps))))
        self._node = lru_cache(_MOST_NODES)(lambda index: function(*(self._steps * index).tolist()))

    def __call__(self, *parameters: np.ndarray) -> np.ndarray:
        """The function's values for a batch, along a new first axis.

        In double precision, whatever the nodes': a fit differentiates them, and single precision's
        rounding would send its chains another way for the same image in other units.
        """
        # Rounding keeps a value that sits on a node from calling in its neighbours.
        place = np.round(np.column_stack(parameters) / self._steps, 9)
        below = np.floor(place)
        fraction = (place - below)[:, None]
        weights = np.where(self._corners, fraction, 1 - fraction).prod(axis=2)
        rows, corners = np.nonzero(weights)
        indices = (below[rows] + self._corners[corners]).astype(int)
        from_corner = indices - indices.min(axis=0)
        keys = np.ravel_multi_index(tuple(from_corner.T), np.ptp(indices, 0) + 1)
        _, firsts, columns = np.unique(keys, return_index=True, return_inverse=True)
        mixing = np.zeros((len(place), len(firsts)))
        mixing[rows, columns] = weights[rows, corners]
        nodes = np.stack([self._node(tuple(i)) for i in indices[firsts].tolist()], dtype=float)
        return (mixing @ nodes.reshape(len(nodes), -1)).reshape(-1, *nodes.shape[1:])
