"""The Wiener-Hunt filter, averaged over the posterior of its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.inference.tolerant import jitter_share
from napari_myopic.inference.tuning import BLANK_BAND, DRAWS_AVERAGED
from napari_myopic.model.frequencies import (
    Frequencies,
    Shape,
    kernel_of,
    spectral_mean,
    transfer_of,
)
from napari_myopic.model.priors import Values
from napari_myopic.model.psf.base import RIM_DOUBT
from napari_myopic.restore import tuning
from napari_myopic.restore.blur import design_shape, fitted_problems, near_kernel, near_otf
from napari_myopic.restore.problem.stationary import StationaryProblem
from napari_myopic.restore.variance import VarianceCurve

_FLAT = 1e20
"""A variance so large that it stands for a flat prior, and that float32 still holds."""
_POWER_LEFT_OUT = 1e-5
"""Fine frequencies are skipped while they hold less than this share of a filter's noise. That is
0.3% of its amplitude."""


@dataclass(frozen=True, eq=False)
class _Filter:
    """The Wiener-Hunt filter of one draw of the parameters, as a ratio."""

    problem: StationaryProblem
    model_error: np.ndarray | float
    """The power that is put down to errors in a hazy PSF."""
    numerator: np.ndarray
    denominator: np.ndarray

    @classmethod
    def of(
        cls,
        problem: StationaryProblem,
        draw: Values,
        fit: ChannelFit,
        shape: Shape,
        strength: float,
    ) -> "_Filter":
        if fit.posterior.has_jitter:
            # What differs from plane to plane is noise, and must not be sharpened.
            share = jitter_share(draw, Frequencies.of_half_spectrum(shape, fit.grid.spacing))
            jitter = _mean_along_z(problem.signal)
            jitter *= share.reshape(jitter.shape)
            problem = replace(problem, noise=problem.noise + jitter)
        model_error = RIM_DOUBT * _mean_along_z(problem.signal) if fit.is_hazy else 0.0
        noise, numerator = (problem.noise + model_error) / strength, problem.cross_spectrum
        if fit.keeps_residual:
            numerator += noise
        return cls(problem, model_error, numerator, problem.signal + noise)

    @property
    def error_variance(self) -> np.ndarray:
        """The posterior's, plus the error that any strength but the fitted one adds."""
        problem, total = self.problem, self.problem.data_variance
        mismatch = 1 - (total + self.model_error) / self.denominator
        return problem.posterior_variance + problem.spectrum * problem.signal / total * mismatch**2


def _mean_along_z(signal: np.ndarray) -> np.ndarray:
    """At each lateral frequency, without the mean level."""
    mean = signal.mean(axis=0)
    mean.flat[0] = signal[1:, 0, 0].sum() / len(signal)
    return mean


def _filters(fit: ChannelFit, shape: Shape, draws: Values, strength: float) -> Iterator[_Filter]:
    unit = fit.noise_std**2
    for fitted, draw in fitted_problems(fit, shape, draws):
        otf, spectrum = fitted.otf, fitted.spectrum
        if fit.is_hazy:
            otf = near_otf(fit, otf)
            near = otf.flat[0].real
            otf, spectrum = otf / near, spectrum * near**2
        # The mean level's prior is flat, unless the paper's gamma_0 was sampled.
        spectrum.flat[0] = 1 / max(draw.get("mean_precision", [0])[0] * unit, 1 / _FLAT)
        problem = StationaryProblem(otf, spectrum, 1 / (draw["noise_precision"][0] * unit))
        yield _Filter.of(problem, draw, fit, shape, strength)


def problem_at(fit: ChannelFit, shape: Shape) -> StationaryProblem:
    """The one that the filter solves, at the parameters' medians."""
    return next(_filters(fit, shape, fit.posterior.typical, strength=1)).problem


def measured_filter(fit: ChannelFit, shape: Shape, strength: float) -> np.ndarray:
    """The filter for a measured PSF, whose OTF is too rough to design on a coarse grid. With the
    PSF known, the parameters' medians stand well for their posterior."""
    draw, kernel = fit.posterior.typical, near_kernel(fit)
    near = float(kernel.sum())
    otf = transfer_of(kernel / near, shape)
    unit = draw["prior_precision"] * (fit.noise_std / near) ** 2
    # Plane by plane, in single precision, since this grid is as large as the block.
    at = Frequencies.of_half_spectrum(shape, fit.grid.spacing)
    spectrum = np.empty((len(at.z), len(at.y)), np.float32)
    for index, plane in enumerate(spectrum):
        power = fit.posterior.spectrum.shape(draw, replace(at, z=at.z[index : index + 1]))
        plane[:] = np.minimum(power[0, 0] / unit, _FLAT)
    spectrum.flat[0] = _FLAT
    problem = StationaryProblem(otf, spectrum.reshape(otf.shape))
    ratio = _Filter.of(problem, draw, fit, shape, strength)
    return np.divide(ratio.numerator, ratio.denominator, out=ratio.numerator)


class _Terms(NamedTuple):
    """What is averaged over the draws."""

    numerator: np.ndarray
    denominator: np.ndarray
    filter: np.ndarray
    squared_filter: np.ndarray
    otf: np.ndarray
    spectrum: np.ndarray
    log_data_variance: np.ndarray
    error_variance: np.ndarray

    @classmethod
    def of(cls, ratio: _Filter) -> "_Terms":
        wiener, problem = ratio.numerator * (1 / ratio.denominator), ratio.problem
        return cls(
            numerator=ratio.numerator,
            denominator=ratio.denominator,
            filter=wiener,
            squared_filter=wiener.real**2 + wiener.imag**2,
            otf=problem.otf,
            spectrum=problem.spectrum,
            log_data_variance=np.log(problem.data_variance),
            error_variance=ratio.error_variance,
        )


def _mean_of(each: Iterator[_Terms]) -> _Terms:
    """Summed as they come, since all the draws of a stack would not fit in memory."""
    total, count = next(each), 1
    for terms in each:
        total, count = _Terms(*map(np.add, total, terms)), count + 1
    return _Terms(*(part / count for part in total))


@dataclass(frozen=True, eq=False)
class WienerHunt:
    """Functions on a half spectrum and their means, in units of the noise."""

    shape: Shape
    filter: np.ndarray
    """Data to the posterior mean."""
    otf: np.ndarray
    spectrum: np.ndarray
    data_variance: np.ndarray
    """A geometric mean, since a few narrow PSFs would rule a plain one at high frequency."""
    noise_variance: float
    """The same mean of the white noise alone."""
    conditional_variance: float
    """Of a pixel given the parameters (eq. 31), averaged over them."""
    filter_scatter: np.ndarray
    """The filter's variance over the parameters."""

    @classmethod
    def of(cls, fit: ChannelFit, shape: Shape, strength: float) -> "WienerHunt":
        draws, unit = fit.posterior.thinned(DRAWS_AVERAGED[len(shape)]), fit.noise_std**2
        mean = _mean_of(map(_Terms.of, _filters(fit, shape, draws, strength)))
        # Each draw's filter has its own spikes along a missing cone's rim. The one filter that
        # suits all the draws best has none.
        wiener = mean.numerator / mean.denominator if fit.is_hazy else mean.filter
        return cls(
            shape=shape,
            filter=wiener,
            otf=mean.otf,
            spectrum=mean.spectrum,
            data_variance=np.exp(mean.log_data_variance),
            noise_variance=float(np.exp(-np.log(draws["noise_precision"] * unit).mean())),
            conditional_variance=spectral_mean(mean.error_variance, shape),
            filter_scatter=np.maximum(mean.squared_filter - abs(mean.filter) ** 2, 0),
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
        return VarianceCurve.of(self.spectrum, abs(self.otf) ** 2, self.shape)


@dataclass(frozen=True, eq=False)
class SmoothDesign:
    """What a fit implies for any block, worked out once on a small grid. Its filters are compact
    kernels, so that a block of any shape gets the same restoration."""

    kernels: dict[str, np.ndarray]
    """The "wiener" filter, the "blur", the "whitener", and a "probe" for local detail."""
    noise_passed: float
    detail_lost: float
    """The error variance that a scene of average detail adds, the PSF's uncertainty included."""
    probe_on_noise: float
    probe_on_scene: float
    probe_frequencies: float
    """The share of all frequencies that the probe passes."""
    curve: VarianceCurve
    band: float
    """The frequency along x beyond which the filter and the probe pass nothing."""

    @classmethod
    def of(cls, fit: ChannelFit, strength: float, left_in: np.ndarray) -> "SmoothDesign":
        shape = design_shape(fit)
        wiener = WienerHunt.of(fit, shape, strength)
        # Without the margin, the probe would pass every frequency, however faintly.
        signal = np.maximum(wiener.data_variance - 1.001 * wiener.noise_variance, 0)
        # The most telling test of how much detail there is: whiten, and keep the passband.
        probe = np.sqrt(signal) / wiener.data_variance
        probe.flat[0] = 0
        functions = {
            "wiener": ndimage.fourier_gaussian(wiener.filter, left_in, shape[-1]),
            "probe": probe,
            "whitener": wiener.data_variance**-0.5,
            "blur": wiener.otf,
        }
        probed = probe**2 * wiener.data_variance
        lost = wiener.variance - wiener.noise_passed + _unseen_detail(fit, wiener)
        return cls(
            kernels={name: kernel_of(function, shape) for name, function in functions.items()},
            noise_passed=wiener.noise_passed,
            detail_lost=max(lost, 1e-9),
            probe_on_noise=wiener.mean(probe**2),
            probe_on_scene=wiener.mean(probe**2 * signal) + 1e-20,
            probe_frequencies=wiener.mean(probed) ** 2 / (wiener.mean(probed**2) + 1e-30),
            curve=wiener.curve,
            band=max(_columns_passed(functions[name]) for name in ("wiener", "probe")) / shape[-1],
        )


def _columns_passed(function: np.ndarray) -> int:
    power = (abs(function) ** 2).reshape(-1, function.shape[-1]).sum(axis=0)
    return int(np.searchsorted(np.cumsum(power), (1 - _POWER_LEFT_OUT) * power.sum())) + 1


def _unseen_detail(fit: ChannelFit, wiener: WienerHunt) -> float:
    """The change in variance when the spectrum takes a usual exponent beyond the passband."""
    chains = fit.posterior
    if (exponents := chains.spectrum.slope(chains.draws)) is None:
        return 0.0
    exponent = float(np.median(exponents))
    at = Frequencies.of_half_spectrum(wiener.shape, fit.grid.spacing)
    band = max(chains.spectra.band_limit, BLANK_BAND)
    beyond = np.maximum(np.hypot(at.y, at.x) / band, 1).reshape(wiener.spectrum.shape[-2:])
    factor = beyond ** (2 * (exponent - np.interp(exponent, *tuning.UNSEEN_EXPONENT)))
    return wiener.mean(wiener.spectrum * (factor - 1) / wiener.data_variance)
