"""A spinning disk: a confocal whose other pinholes let some widefield light through."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.model.frequencies import Frequencies, Spacing
from napari_myopic.model.priors import (
    Given,
    LogUniform,
    Priors,
    Values,
    check_given,
    column,
    prior_or,
)
from napari_myopic.model.psf.confocal import Confocal, ConfocalPSF
from napari_myopic.model.psf.widefield import DEEPEST_HAZE


@dataclass(frozen=True)
class SpinningDiskPSF(ConfocalPSF):
    """The blur of a spinning-disk microscope: a confocal's, plus haze from neighbouring pinholes.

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
    crosstalk
        For a stack: the light in a plane far from the focus, as a share of the light in focus. An
        image barely shows it, so an estimate comes out near 0.02.
    sample_index
        The specimen's refractive index, as a plain number. If it differs from the immersion's, a
        stack's PSF changes with depth. It needs the first three parameters, and `spacing`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from napari_myopic import SpinningDiskPSF, deconvolve
    >>> rng = np.random.default_rng(0)
    >>> scene = 20_000.0 * (rng.random((96, 96)) < 0.003)
    >>> image = rng.poisson(ndimage.gaussian_filter(scene, 1.5) + 20)
    >>> psf = SpinningDiskPSF(numerical_aperture=1.3, wavelength=0.52, pinhole=2)
    >>> deconvolve(image, psf, spacing=(0.065, 0.065)).fit.family
    'spinning-disk'
    """

    crosstalk: Given = None

    family = "spinning-disk"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given("crosstalk", self.crosstalk, 0, 1, " (a share of the light in focus)")


class SpinningDisk(Confocal[SpinningDiskPSF]):
    model_type = SpinningDiskPSF
    usual_pinhole = LogUniform(0.5, 3)

    def own_priors(self) -> Priors:
        priors = super().own_priors()
        if self.field.ndim == 3:
            # Pinholes cover some per cent of a disk, and that much of any haze gets through.
            priors["crosstalk"] = prior_or(self.model.crosstalk, LogUniform(0.005, 0.06))
        return priors

    def has_endless_haze(self, values: Values) -> np.ndarray:
        return np.ones(1, bool)

    def reach(self, values: Values, spacing: Spacing) -> np.ndarray:
        return self.reach_within(values, spacing, DEEPEST_HAZE if len(spacing) == 3 else 1.0)

    def diffraction(self, values: Values, at: Frequencies) -> np.ndarray:
        if at.ndim == 2:
            return super().diffraction(values, at)
        leak = values["crosstalk"]
        widths = values["diffraction_fwhm"], values["diffraction_fwhm_z"]
        parts = self.sectioned(values), self.hazy_planes(values, np.full(len(leak), DEEPEST_HAZE))
        transfer: np.ndarray = np.zeros(1)
        total: np.ndarray = np.zeros(1)
        for share, (optics, planes) in zip((1 - leak, leak), parts, strict=True):
            light = column(share * optics.step * planes[:, 0].sum(axis=1))
            transfer, total = transfer + light * optics.transfer(planes, *widths, at), total + light
        return transfer / total
