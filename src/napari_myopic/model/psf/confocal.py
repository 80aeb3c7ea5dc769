"""A confocal microscope: the excitation spot times the emission seen through the pinhole."""

from dataclasses import dataclass, field

import numpy as np

from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import Given, Interval, Priors, Values, check_given, prior_or
from napari_myopic.model.psf import pupil
from napari_myopic.model.psf.base import Field
from napari_myopic.model.psf.lattice import Lattice
from napari_myopic.model.psf.widefield import (
    ABERRATION_STEP,
    SINE_STEP,
    WidefieldPSF,
    aperture_sine,
    check_wavelength,
)

AIRY_RADIUS = 3.8317
"""The first dark ring in v: the radius of a pinhole of one Airy unit."""
TYPICAL_STOKES_SHIFT = 1.07
"""Emission over excitation wavelength, when either is unknown."""
_PUPIL = pupil.Pupil(depth=21, step=1.0, radius=32, band=4.6)


def _planes(sine: float, aberration: float, shift: float, pinhole: float) -> np.ndarray:
    seen = _PUPIL.through_pinhole(_PUPIL.intensity(sine, aberration), AIRY_RADIUS * pinhole)
    return _PUPIL.planes(_PUPIL.intensity(sine, aberration, shift) * seen)


_PLANES = Lattice(_planes, (2 * SINE_STEP, 2 * ABERRATION_STEP, 0.01, 0.1))


@dataclass(frozen=True)
class ConfocalPSF(WidefieldPSF):
    """A confocal blur, with `WidefieldPSF`'s parameters except `haze_depth`, and two more.

    Parameters
    ----------
    excitation_wavelength
        In micrometres. Left out, it is taken as 7% shorter than the emission.
    pinhole
        Its diameter in Airy units of the emission.
    """

    haze_depth: Given = field(default=None, init=False, repr=False)
    excitation_wavelength: Given = None
    pinhole: Given = None

    family = "confocal"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_wavelength("excitation_wavelength", self.excitation_wavelength)
        check_given("pinhole", self.pinhole, 0.01, 6, " (Airy units; wider is a WidefieldPSF)")

    def _own_priors(self, field: Field) -> Priors:
        priors: Priors = {"pinhole": prior_or(self.pinhole, Interval(0.3, 3))}
        if self.excitation_wavelength is not None and field.calibrated and self._has_optics:
            priors["excitation_wavelength"] = prior_or(self.excitation_wavelength, 0.0)
        return priors

    def _has_endless_haze(self, values: Values) -> bool:
        return False

    def _sectioned(self, values: Values, ndim: int) -> tuple[pupil.Pupil, np.ndarray]:
        sine = aperture_sine(values)
        aberration = values.get("spherical_aberration", np.zeros(len(sine)))
        shift = np.full(len(sine), TYPICAL_STOKES_SHIFT)
        if "excitation_wavelength" in values:
            shift = values["wavelength"] / values["excitation_wavelength"]
        return _PUPIL, _PLANES(sine * (ndim == 3), aberration, shift, values["pinhole"])

    def _diffraction(self, values: Values, at: Frequencies) -> np.ndarray:
        optics, planes = self._sectioned(values, at.ndim)
        return optics.transfer(
            planes, values["diffraction_fwhm"], values.get("diffraction_fwhm_z"), at
        )
