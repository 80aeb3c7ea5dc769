"""Which PSF families to try when the user names none."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_myopic.model.priors import Interval, is_number
from napari_myopic.model.psf import pupil
from napari_myopic.model.psf.base import Field, PSFModel
from napari_myopic.model.psf.confocal import ConfocalPSF
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.model.psf.widefield import WidefieldPSF

APERTURE_TOLERANCE = 0.15
"""An objective may fall this far short of its engraved aperture, and never exceeds it."""


@dataclass(frozen=True)
class Optics:
    """What is known of the microscope. It bounds the PSF, whose family is still chosen by evidence.

    Wavelengths are in micrometres, and the diameter of a confocal's pinhole in Airy units.
    """

    numerical_aperture: float | None = None
    wavelength: float | None = None
    immersion_index: float | None = None
    excitation_wavelength: float | None = None
    pinhole: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not is_number(value):
                raise TypeError(
                    f"Optics takes a plain number for {name}, not {value!r}. For an Interval, "
                    "use WidefieldPSF or ConfocalPSF."
                )
        ConfocalPSF(**vars(self))

    def _finest_widths(self) -> tuple[float, float] | None:
        """The lateral and axial FWHM that diffraction allows a widefield microscope."""
        if self.numerical_aperture is None:
            return None
        aperture, wavelength = np.array(self.numerical_aperture), np.array(self.wavelength or 0.45)
        index = np.array(self.immersion_index or max(1.0, 1.08 * self.numerical_aperture))
        lateral = pupil.lateral_fwhm(aperture, wavelength)
        return float(lateral), float(pupil.axial_fwhm(aperture, wavelength, index))


def candidates(optics: Optics | None, field: Field) -> list[PSFModel]:
    optics = optics or Optics()
    known = dict(vars(optics))
    gaussian = GaussianPSF()
    if field.calibrated and (finest := optics._finest_widths()):
        aperture = known["numerical_aperture"]
        known["numerical_aperture"] = Interval((1 - APERTURE_TOLERANCE) * aperture, aperture)
        lateral, axial = (Interval(width, 2.5 * width) for width in finest)
        gaussian = GaussianPSF(lateral, lateral, None, axial)
    confocal = ConfocalPSF(**known)
    if optics.pinhole is not None:
        return [gaussian, confocal]
    widefield = WidefieldPSF(confocal.numerical_aperture, optics.wavelength, optics.immersion_index)
    # In one plane, a confocal differs too little from a widefield to be told from it.
    return [gaussian, widefield, confocal] if field.ndim == 3 else [gaussian, widefield]


def with_optics(psf: Any, optics: Optics) -> Any:
    """A physical model with the gaps in it filled from `optics`; any other PSF as it is."""
    if not isinstance(psf, WidefieldPSF):
        return psf
    gaps = {name: value for name, value in vars(optics).items() if getattr(psf, name, 0) is None}
    return replace(psf, **gaps)
