"""The blur that a restoration undoes, the blur that it leaves in, and how far they reach."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.inference.tuning import BLANK_BAND
from napari_myopic.model.frequencies import (
    Frequencies,
    Shape,
    half_shape,
    sheared_spectrum,
    signed_indices,
)
from napari_myopic.model.priors import Values
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.restore import tuning
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.problem.stationary import StationaryProblem

ALIGNMENT = 8
"""Tiles start at multiples of this, so that their coarse cells coincide."""


def fitted_problems(
    fit: ChannelFit, shape: Shape, draws: Values
) -> Iterator[tuple[StationaryProblem, Values]]:
    """The model that was fitted, in units of the noise, at each of `draws` of its parameters.

    Its OTF is the whole fitted blur: the PSF, and any part that is the objects' own size.
    """
    psf, spectrum = fit.posterior.psf, fit.posterior.spectrum
    at, half = Frequencies.of_half_spectrum(shape, fit.grid.spacing), half_shape(shape)
    otf = None
    for index in range(len(draws["noise_precision"])):
        draw = {name: values[index : index + 1] for name, values in draws.items()}
        if otf is None or not psf.is_known:
            otf = psf.transfer(draw, at).reshape(half)
            if (size := fit.posterior.object_size(draw)).any():
                otf = ndimage.fourier_gaussian(otf, size / FWHM_PER_SIGMA, shape[-1])
            otf = sheared_spectrum(otf, fit.shear, shape) if any(fit.shear) else otf
        power = spectrum.shape(draw, at).reshape(half)
        power = power / (draw["prior_precision"][0] * fit.noise_std**2)
        if any(fit.shear):
            power = np.exp(sheared_spectrum(np.log(power), fit.shear, shape).real)
        yield StationaryProblem(otf, power), draw


def near_share(fit: ChannelFit, planes: np.ndarray) -> np.ndarray:
    """The share of the light that "smooth" brings back from each of these distances along z."""
    distance = planes / (tuning.SMOOTH_HAZE_REACH * fit.widths[0])
    return np.exp2(-np.minimum(distance**4, 60))[:, None, None]


def near_otf(fit: ChannelFit, otf: np.ndarray) -> np.ndarray:
    """The OTF of that light alone."""
    return fft.fft(fft.ifft(otf, axis=0) * near_share(fit, signed_indices(len(otf))), axis=0)


def near_kernel(fit: ChannelFit) -> np.ndarray:
    """The same as a kernel, whose sum is the share of all light."""
    planes = np.arange(len(fit.kernel)) - len(fit.kernel) // 2
    return fit.kernel * near_share(fit, planes) if fit.is_hazy else fit.kernel


def with_soft_edge(kernel: np.ndarray) -> np.ndarray:
    """A stack's kernel whose haze fades toward its sides, and whose planes keep their light.

    No real haze ends abruptly. One that did would be restored as an echo of every edge.
    """
    y, x = np.ix_(*(np.linspace(-1, 1, side + 2)[1:-1] for side in kernel.shape[1:]))
    inward = np.maximum(1 - np.hypot(y, x), 0).astype(np.float32)
    near = kernel.astype(np.float32)
    near -= near[:, inward <= inward.min()].mean(axis=1)[:, None, None]
    np.maximum(near, 0, out=near)
    near *= np.sin(np.pi * np.minimum(inward, 0.5)) ** 2
    lost = kernel.sum(axis=(1, 2)) - near.sum(axis=(1, 2), dtype=float)
    dome = np.sin(np.pi / 2 * inward) ** 2
    near += lost.astype(np.float32)[:, None, None] * (dome / dome.sum())
    return near


def left_in(fit: ChannelFit, setting: Setting | None, strength: float) -> np.ndarray:
    """The sigmas, in pixels along each axis, of the Gaussian blur that is left in on purpose.
    `setting` is that of "sharp", and None for "smooth".

    What was fitted beyond the optics' own blur is partly the objects' own size. Undoing all of it
    would make them too small and too bright. A PSF with nothing to fit is undone in full, unless
    "sharp" is asked to be gentle.
    """
    chains, widths = fit.posterior, fit.widths
    excess = chains.psf.excess_widths(chains.typical, fit.grid.spacing)[0]
    if fit.grid.ndim == 3:
        square = np.minimum(excess, widths[-2:].mean()) ** 2 / 2
        if any(fit.shear):
            square[0] = 0  # A blur along z would cut across every object.
    else:
        # A grid of pixels shows no object that is narrower than one of them.
        square = np.minimum(excess / 2, chains.spectrum.is_learned) ** 2
        if setting is not None:
            doubt = tuning.LEFT_IN_PER_STRENGTH * max(math.log(setting.wanted), 0)
            square = np.maximum(square, doubt * excess**2)
    if setting is None:  # Its filter undoes the objects' own size too.
        square += chains.object_size(chains.typical) ** 2
    else:
        square += tuning.GENTLE_SHARE * max(-math.log(strength), 0) * widths**2
    return np.sqrt(square) / FWHM_PER_SIGMA


def filter_reach(fit: ChannelFit) -> Shape:
    """The pixels along each axis beyond which the data hardly affect a restored pixel."""
    limits, reach = tuning.REACH[fit.grid.ndim], np.array(fit.kernel.shape) // 2
    wanted = np.maximum(fit.widths * limits.widths, np.minimum(reach, limits.most_of_kernel))
    wanted = np.clip(wanted, limits.least, limits.most)
    if fit.grid.ndim == 3:
        wanted[1:] += np.minimum(2 * fit.widths[0] * np.abs(fit.shear), limits.most)
    return tuple((int(side) // ALIGNMENT + 1) * ALIGNMENT for side in wanted)


def design_shape(fit: ChannelFit) -> Shape:
    """A grid on which a filter can be designed, and then serve a block of any shape."""
    return tuple(2 * side - 1 for side in filter_reach(fit))


def noise_window(fit: ChannelFit) -> np.ndarray:
    """The sigmas over which intensities are averaged to give the noise's variance. In faint images
    the weights would otherwise follow the noise, and favour dark pixels."""
    period = 1 / max(fit.posterior.spectra.band_limit, BLANK_BAND)
    return np.maximum(tuning.NOISE_WINDOW * np.maximum(fit.widths, period), 1)
