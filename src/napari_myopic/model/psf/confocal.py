"""A confocal microscope: the excitation spot times the emission seen through the pinhole."""

from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

import numpy as np

from napari_myopic.model import pupil
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.optics import check_confocal
from napari_myopic.model.priors import Given, HeavyTailed, Interval, Prior, Priors, Values, prior_or
from napari_myopic.model.psf import depth
from napari_myopic.model.psf.base import PSFModel
from napari_myopic.model.psf.widefield import (
    ABERRATION_STEP,
    SINE_STEP,
    Widefield,
    WidefieldPSF,
)
from napari_myopic.model.pupil import Lattice

AIRY_RADIUS = 3.8317
"""The first dark ring in v: the radius of a pinhole of one Airy unit."""
TYPICAL_STOKES_SHIFT = 1.07
"""Emission over excitation wavelength, when either is unknown."""
_PINHOLES = 0.3, 0.7, 1, 1.5, 3
_FOCUS = (0.71, 0.81, 0.9, 0.92, 0.94), (0.7, 0.73, 0.79, 0.88, 0.94)
"""The lateral and axial FWHM that this model gives at those pinholes, in diffraction widths."""
_PUPIL = pupil.Pupil(depth=21, step=1.0, radius=32, band=4.6)
_LONG_PUPIL = pupil.Pupil(depth=54, step=1.0, radius=48, band=4.6, extra_zones=depth.EXTRA_ZONES)


def _planes(
    sine: float, aberration: float, shift: float, pinhole: float, *in_depth: float
) -> np.ndarray:
    optics = _LONG_PUPIL if in_depth else _PUPIL
    mismatch = depth.mismatch_at(sine, *in_depth) if in_depth else None
    emitted, exciting = (optics.intensity(sine, aberration, s, mismatch) for s in (1.0, shift))
    return optics.planes(exciting * optics.through_pinhole(emitted, AIRY_RADIUS * pinhole))


_PLANES = Lattice(_planes, (2 * SINE_STEP, 2 * ABERRATION_STEP, 0.01, 0.1))
_PLANES_IN_DEPTH = Lattice(
    _planes, (depth.STEPS[0], 2 * ABERRATION_STEP, 0.035, 0.25, *depth.STEPS[1:])
)


@dataclass(frozen=True)
class ConfocalPSF(WidefieldPSF):
    """The blur of a point-scanning confocal microscope, whose pinhole rejects out-of-focus light.

    Pass it to `deconvolve` as `psf`. Give each parameter as a number if you know it, or as an
    `Interval` if you know its range. One that you leave out is estimated from the image.
    The optics are used only if `deconvolve` is also given a `spacing`.

    Parameters
    ----------
    numerical_aperture
        The objective's NA.
    wavelength
        The emission wavelength in micrometres, such as 0.52.
    immersion_index
        The immersion medium's refractive index: 1.515 for oil, 1.33 for water or 1 for air.
    spherical_aberration
        In waves rms, for a stack.
    blur, blur_z
        The full widths at half maximum of an extra Gaussian blur, which stands for flaws that the
        model lacks. They are in micrometres if `spacing` is given, and otherwise in pixels.
    excitation_wavelength
        In micrometres. Left out, it is taken to be 7% shorter than the emission.
    pinhole
        The pinhole's diameter, in Airy units of the emission.
    sample_index
        The specimen's refractive index, as a plain number. If it differs from the immersion's, a
        stack's PSF changes with depth. It needs the first three parameters, and `spacing`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from napari_myopic import ConfocalPSF, deconvolve
    >>> rng = np.random.default_rng(0)
    >>> scene = 20_000.0 * (rng.random((96, 96)) < 0.003)
    >>> image = rng.poisson(ndimage.gaussian_filter(scene, 1.5) + 20)
    >>> psf = ConfocalPSF(numerical_aperture=1.3, wavelength=0.52, pinhole=1)
    >>> deconvolve(image, psf, spacing=(0.065, 0.065)).fit.family
    'confocal'
    """

    haze_depth: Given = field(default=None, init=False, repr=False)
    excitation_wavelength: Given = None
    pinhole: Given = None

    family = "confocal"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_confocal(self.excitation_wavelength, self.pinhole)


AnyConfocal = TypeVar("AnyConfocal", bound=ConfocalPSF)


class Confocal(Widefield[AnyConfocal]):
    model_type: ClassVar[type[PSFModel]] = ConfocalPSF
    usual_pinhole: ClassVar[Prior] = HeavyTailed(1.15, 0.15, 0.85)
    """In Airy units, for a stack, where large objects would pass for a wide pinhole's tails."""

    @property
    def _has_excitation(self) -> bool:
        return self.model.excitation_wavelength is not None and self.is_width_given

    def own_priors(self) -> Priors:
        free = self.usual_pinhole if self.field.ndim == 3 else Interval(0.3, 3)
        priors: Priors = {"pinhole": prior_or(self.model.pinhole, free)}
        if self._has_excitation:
            priors["excitation_wavelength"] = prior_or(self.model.excitation_wavelength, 0.0)
        return priors

    def haze_depth(self, values: Values) -> float:
        return 1.0

    def focus(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        lateral, axial = (np.interp(values["pinhole"], _PINHOLES, widths) for widths in _FOCUS)
        return lateral, axial

    @property
    def unsectioned(self) -> None:
        return None

    def has_endless_haze(self, values: Values) -> np.ndarray:
        return np.zeros(1, bool)

    def sectioned(self, values: Values) -> tuple[pupil.Pupil, np.ndarray]:
        """The planes of the light that passes the pinhole."""
        sine = self.aperture_sine(values)
        shift = np.full(len(sine), TYPICAL_STOKES_SHIFT)
        if self._has_excitation:
            shift = values["wavelength"] / values["excitation_wavelength"]
        # In one plane, neither the aperture's angle nor the aberration is sampled.
        shapes = (sine, values["spherical_aberration"]) if self.field.ndim == 3 else [0 * sine] * 2
        if "depth" in values:
            planes = _PLANES_IN_DEPTH(*shapes, shift, values["pinhole"], *depth.shapes(values)[1:])
            return _LONG_PUPIL, depth.along_z(planes, values)
        return _PUPIL, _PLANES(*shapes, shift, values["pinhole"])

    def diffraction(self, values: Values, at: Frequencies) -> np.ndarray:
        optics, planes = self.sectioned(values)
        length = values["diffraction_fwhm_z"] if at.ndim == 3 else None
        return optics.transfer(planes, values["diffraction_fwhm"], length, at)
