"""The Wiener-Hunt filter, averaged over the posterior of its parameters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import Frequencies, Shape, spectral_mean, transfer_of
from napari_myopic.model.priors import Values
from napari_myopic.model.psf.base import RIM_DOUBT
from napari_myopic.restore.block import Restorer
from napari_myopic.restore.local_variance import VarianceCurve

HAZE_REACH = 2.5
"""In axial widths: haze from further away is left in. A linear filter cannot tell from which plane
coarse detail came, and if it sharpened the rest in full, troughs would ring every large object."""


@dataclass(frozen=True, eq=False)
class WienerHunt:
    """Functions on a half spectrum and their means, in units of the noise."""

    shape: Shape
    filter: np.ndarray
    """Data to the posterior mean."""
    transfer: np.ndarray
    scene: np.ndarray
    data_variance: np.ndarray
    """A geometric mean, since a few narrow PSFs would rule a plain one at high frequency."""
    noise_variance: float
    """The same mean of the white noise alone."""
    conditional_variance: float
    """Of a pixel given the parameters (eq. 31), averaged over them."""
    filter_scatter: np.ndarray
    """The filter's variance over the parameters."""

    @classmethod
    def of(cls, restorer: Restorer, shape: Shape, draws: int) -> "WienerHunt":
        sums: list = [0.0] * 8
        count, has_cone = 0, restorer.fit.is_hazy
        thinned, unit = restorer.chains.thinned(draws), restorer.fit.noise_std**2
        for transfer, scene, values in restorer.models_on(shape, thinned):
            if has_cone:
                planes = fft.ifft(transfer, axis=0)
                planes *= _fading(restorer, fft.fftfreq(len(planes), 1 / len(planes)))
                near = planes[:, 0, 0].sum().real
                transfer, scene = fft.fft(planes, axis=0) / near, scene * near**2
            noise = 1 / (values["noise_precision"][0] * unit)
            # The mean level has a flat prior, unless the paper's gamma_0 is sampled.
            scene.flat[0] = (
                1 / (values["mean_precision"][0] * unit) if "mean_precision" in values else 1e20
            )
            signal = scene * (transfer.real**2 + transfer.imag**2)
            noise = noise + _jitter(signal, values)
            total = signal + noise
            doubt = RIM_DOUBT * _mean_along_z(signal) if has_cone else 0.0
            restraint = (noise + doubt) / restorer.strength
            passed, power = transfer.conj() * scene, signal + restraint
            if restorer.fit.keeps_residual:
                passed += restraint
            # Any strength but the fitted one adds its own error.
            excess = scene * signal / total * (1 - (total + doubt) / power) ** 2
            wiener = passed * (1 / power)
            parts = (
                wiener,
                wiener.real**2 + wiener.imag**2,
                transfer,
                scene,
                np.log(total),
                noise * scene / total + excess,
                passed,
                power,
            )
            sums = [so_far + part for so_far, part in zip(sums, parts, strict=True)]
            count += 1
        wiener, square, transfer, scene, total, conditional, passed, power = (
            part / count for part in sums
        )
        scatter = np.maximum(square - abs(wiener) ** 2, 0)
        if has_cone:
            # Each draw's filter has its own spikes along the rim. The one filter that suits all
            # the draws best has none.
            wiener = passed / power
        return cls(
            shape,
            wiener,
            transfer,
            scene,
            np.exp(total),
            float(np.exp(-np.log(thinned["noise_precision"] * unit).mean())),
            spectral_mean(conditional, shape),
            scatter,
        )

    def mean(self, function: np.ndarray) -> float:
        """Over all frequencies but the null one."""
        function = function.copy()
        function.flat[0] = 0
        return spectral_mean(function, self.shape)

    @property
    def noise_passed(self) -> float:
        """The share of the noise's variance that reaches the restoration."""
        return spectral_mean(abs(self.filter) ** 2, self.shape)

    @property
    def variance(self) -> float:
        """Of a pixel, with the parameters' uncertainty, if the image is as the prior expects."""
        return self.conditional_variance + self.mean(self.filter_scatter * self.data_variance)

    @property
    def curve(self) -> VarianceCurve:
        return VarianceCurve.of(self.scene, abs(self.transfer) ** 2, self.shape)


def _fading(restorer: Restorer, planes: np.ndarray) -> np.ndarray:
    """The share of the light that is brought back from each of these distances."""
    return np.exp2(-np.minimum((planes / (HAZE_REACH * restorer.widths[0])) ** 4, 60))[
        :, None, None
    ]


def _jitter(signal: np.ndarray, values: Values) -> np.ndarray | float:
    """What differs from plane to plane is noise, and must not be sharpened."""
    if "plane_jitter" not in values:
        return 0.0
    return float(values["plane_jitter"][0]) * _mean_along_z(signal)


def _mean_along_z(signal: np.ndarray) -> np.ndarray:
    """At each lateral frequency, without the mean level."""
    mean = signal.mean(axis=0)
    mean.flat[0] = signal[1:, 0, 0].sum() / len(signal)
    return mean


def measured_filter(restorer: Restorer, shape: Shape) -> np.ndarray:
    """The filter for a measured PSF, whose transfer function is too rough to design on a coarse
    grid. With the PSF known, the parameters' medians stand well for their posterior."""
    fit, chains = restorer.fit, restorer.chains
    values = chains.typical
    at = Frequencies.of_half_spectrum(shape, fit.grid.spacing)
    kernel, near = fit.kernel, 1.0
    if restorer.fit.is_hazy:
        kernel = kernel * _fading(restorer, np.arange(len(kernel)) - len(kernel) // 2)
        near = float(kernel.sum())
    transfer = transfer_of(kernel / near, shape)
    unit = values["prior_precision"] * (fit.noise_std / near) ** 2
    scene: np.ndarray = np.empty((len(at.z), len(at.y)), np.float32)
    for index, plane in enumerate(scene):
        shaped = chains.spectrum.shape(values, replace(at, z=at.z[index : index + 1]))
        plane[:] = np.minimum(shaped[0, 0] / unit, 1e20)
    scene = scene.reshape(transfer.shape)
    scene.flat[0] = 1e20
    total = abs(transfer) ** 2 * scene
    noise = 1 + _jitter(total, values)
    if restorer.fit.is_hazy:
        noise = noise + RIM_DOUBT * _mean_along_z(total)
    noise /= restorer.strength
    total += noise
    wiener = np.multiply(np.conj(transfer, out=transfer), scene, out=transfer)
    if fit.keeps_residual:
        wiener += noise
    return np.divide(wiener, total, out=wiener)
