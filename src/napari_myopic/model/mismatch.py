"""The aberration of focusing into a specimen whose refractive index is not the immersion's.

The model is that of S. F. Gibson and F. Lanni, JOSA A 9(1), 154 (1992), with a coverslip and an
immersion that are as designed. A ray at the pupil's radius r has the sine s r in the immersion, of
index n, and s r n / m in the specimen, of index m. If the stage has moved D into the specimen and
the source lies d deep, its optical path differs by

    d m cos(in the specimen) - D n cos(in the immersion).

Depths here are the stage's, so each point is sharpest in its own plane: d is where the focus is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_myopic.model.frequencies import width_above_zero

MOST_SINE = 0.99
"""In the specimen. Rays beyond the critical angle carry no light from any depth."""
_ZONES = np.sqrt((np.arange(256) + 0.5) / 256)
"""Radii of rings of equal area."""


def stage_phase(
    depth: np.ndarray, aperture: np.ndarray, wavelength: np.ndarray, index: np.ndarray
) -> np.ndarray:
    """The defocus u of `pupil` that a stage's travel amounts to."""
    return 2 * np.pi * depth / wavelength * (index - np.sqrt(index**2 - aperture**2))


@dataclass(frozen=True)
class Mismatch:
    sine: float
    """The aperture over the immersion's index."""
    ratio: float
    """The specimen's index over the immersion's."""
    depth: float
    """As a `stage_phase`."""

    def _sags(self, zones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The phase of a unit of the stage's depth, and of the source's."""
        sine = min(self.sine, self.ratio, 1)
        unit = 1 - np.sqrt(1 - sine**2)
        stage, source = (n - np.sqrt(n**2 - (sine * zones) ** 2) for n in (1, self.ratio))
        return stage / unit, source / unit

    @cached_property
    def focal_shift(self) -> float:
        """d / D: how far the focus moves in the specimen when the stage moves by one."""
        stage, source = self._sags(_ZONES)
        # It lies between where the rim's rays and the central ones come to a focus.
        shifts = np.linspace(stage[-1] / source[-1], self.ratio, 129)
        phases = max(self.depth, 0.1) * (stage - shifts[:, None] * source)
        return float(shifts[_on_the_axis(phases).argmax()])

    def phase(self, zones: np.ndarray) -> np.ndarray:
        """In radians, at these radii of the pupil."""
        stage, source = self._sags(zones)
        return self.depth * (stage - self.focal_shift * source)

    @property
    def waves(self) -> float:
        """The rms aberration."""
        return float(self.phase(_ZONES).std() / (2 * np.pi))

    @property
    def elongation(self) -> float:
        """The FWHM of the light along the axis, over that with no mismatch."""
        defocus = np.linspace(-30, 30, 121)[:, None] * self._sags(_ZONES)[0]
        own, plain = (_on_the_axis(defocus + phase) for phase in (self.phase(_ZONES), 0))
        return _main_lobe(own) / _main_lobe(plain)


def _on_the_axis(phases: np.ndarray) -> np.ndarray:
    """The intensity, for each row of phases at `_ZONES`."""
    single = phases.astype(np.float32)
    return np.cos(single).mean(axis=1) ** 2 + np.sin(single).mean(axis=1) ** 2


def _main_lobe(line: np.ndarray) -> float:
    return width_above_zero(line / line.max() - 0.5, int(line.argmax()))
