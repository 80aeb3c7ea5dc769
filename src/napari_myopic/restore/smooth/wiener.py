"""The Wiener-Hunt filter, averaged over the posterior of its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.likelihood.tolerant import jitter_share
from napari_myopic.inference.tuning import DRAWS_AVERAGED
from napari_myopic.model.frequencies import Frequencies, Shape, spectral_mean, transfer_of
from napari_myopic.model.priors import Values
from napari_myopic.model.psf.base import RIM_DOUBT
from napari_myopic.restore.blur import fitted_problems, near_kernel, near_otf
from napari_myopic.restore.maps.variance import VarianceCurve
from napari_myopic.restore.problem.stationary import StationaryProblem

_FLAT = 1e20
"""A variance so large that it stands for a flat prior, and that float32 still holds."""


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
    ratio = _Filter.of(
        StationaryProblem(otf, spectrum.reshape(otf.shape)), draw, fit, shape, strength
    )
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
