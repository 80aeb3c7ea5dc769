"""The posterior over the few parameters, with the image integrated out.

Given them, the data's Fourier coefficients are independent with variance
v(f) = 1 / noise_precision + |h(f)|^2 S(f).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_myopic.inference.periodogram import Periodogram
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import (
    Gamma,
    LogNormal,
    Priors,
    Values,
    column,
    free_names,
    values_at,
)
from napari_myopic.model.psf.base import Field, PSFModel
from napari_myopic.model.spectrum import LearnedSpectrum, Spectrum

LOG_SPREAD = 30.0
"""Jeffreys' law is the limit of wide log-normals; one this wide keeps the posterior proper."""
SCENE_SCATTER = 0.2
"""How far, in log power, a real scene strays from any smooth spectrum within one bin."""
OUTLIER_SCALE = 4.0
"""The misfit beyond which a bin counts less and less: a stripe or a scan line is not blur."""
NEAR_AXIS = 0.22
"""The opening of the cone that a stack's fit ignores, in units of the signal's two bands."""
_BATCH_ELEMENTS = 2**16


def _sum_of_logs(factors: np.ndarray) -> np.ndarray:
    """Along rows. Logarithms rule a fit's cost, so each is taken of a product of eight."""
    starts = np.arange(0, factors.shape[1], 8)
    return np.log(np.multiply.reduceat(factors, starts, axis=1)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A density over standard-normal coordinates (batch, `size`); see `model.priors`."""

    data: Periodogram
    psf: PSFModel
    spectrum: Spectrum
    grid: Field
    hyperpriors: Mapping[str, Gamma] = field(default_factory=dict)
    least_noise: float = 0.0
    """A variance added to the noise's, which stops a noise-free image from being trusted fully."""

    @property
    def is_tolerant(self) -> bool:
        """Whether real images' departures from the model are allowed for. The paper's are not."""
        return isinstance(self.spectrum, LearnedSpectrum)

    @cached_property
    def psf_priors(self) -> Priors:
        return self.psf._priors(self.grid)

    @cached_property
    def noise_guess(self) -> float:
        """The level of the periodogram's floor, found without any model."""
        order = np.argsort(self.data.power, axis=None)
        share = np.cumsum(self.data.counts.ravel()[order]) / self.data.counts.sum()
        return max(float(self.data.power.ravel()[order][np.searchsorted(share, 0.3)]),
                   self.least_noise, 1e-30)  # fmt: skip

    @cached_property
    def _pivot(self) -> tuple[Frequencies, float]:
        """A frequency well inside the signal, and its power.

        The spectrum's level is sampled there, where it depends least on the spectrum's shape.
        """
        at, power = self.data.bins.at, self.data.power
        weight = (
            np.sqrt(self.data.counts) * np.maximum(np.log(power / self.noise_guess + 1e-9), 0) ** 2
        )
        weight = weight * (self.data.counts > 0) + 1e-12
        radius = np.average(np.hypot(at.y, at.x), weights=weight.sum(axis=0))
        side = np.array([max(radius, 0.01) / np.sqrt(2)])
        level = np.average(np.log(np.maximum(power, self.noise_guess)), weights=weight)
        return Frequencies(np.zeros(1), side, side, at.spacing), float(np.exp(level))

    @cached_property
    def priors(self) -> Priors:
        priors: Priors = {
            "noise_variance": LogNormal(self.noise_guess, LOG_SPREAD),
            "pivot_power": LogNormal(self._pivot[1], LOG_SPREAD),
        }
        if "mean_precision" in self.hyperpriors:
            priors["mean_precision"] = LogNormal(
                1 / (self.data.null_power + self.noise_guess), LOG_SPREAD
            )
        if self.is_tolerant and self.grid.ndim == 3:
            priors |= {"plane_jitter": LogNormal(3e-5, 2), "fixed_pattern": LogNormal(3e-3, 2)}
        return priors | self.spectrum.priors(self.grid) | self.psf_priors

    @cached_property
    def names(self) -> list[str]:
        return free_names(self.priors)

    @cached_property
    def blur_columns(self) -> list[int]:
        """Which coordinates belong to the PSF."""
        return [self.names.index(name) for name in free_names(self.psf_priors)]

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def counts(self) -> np.ndarray:
        """Each bin's weight. A learned spectrum is only roughly right, however many the pixels."""
        counts = self.data.counts
        if self.is_tolerant:
            signal_share = 1 - self.noise_guess / np.maximum(self.data.power, self.noise_guess)
            counts = counts / (1 + counts * (SCENE_SCATTER * signal_share) ** 2 / 2)
        if self.is_tolerant and self.grid.ndim == 3:
            counts = counts * ~self._near_axis
        return counts.ravel()

    @property
    def _near_axis(self) -> np.ndarray:
        """Bins that tell how whole regions brighten along z. Bleaching, flicker and light from
        beyond the stack rule there, and would pass for a PSF with little haze."""
        at, counts = self.data.bins.at, self.data.bins.counts
        radius, is_signal = np.hypot(at.y, at.x), self.data.power > 2 * self.noise_guess
        lateral_band = np.sqrt(np.average(is_signal[1], weights=counts[1]) / np.pi)
        middle = (radius > 0.4 * lateral_band) & (radius < 0.7 * lateral_band)
        if not middle.any():
            return np.zeros_like(is_signal)
        axial_band = max(np.average(is_signal[:, middle], weights=counts[:, middle]) / 2, at.z[1])
        return radius < lateral_band * np.minimum(NEAR_AXIS * at.z[:, None] / axial_band, 0.6)

    def values(self, coordinates: np.ndarray) -> Values:
        """The parameters as users know them."""
        values = values_at(self.priors, coordinates)
        blur = self.psf._named({name: values.pop(name) for name in self.psf_priors})
        at_pivot = self.spectrum.shape(values, self._pivot[0])[:, 0, 0]
        precisions = {
            "noise_precision": 1 / (values.pop("noise_variance") + self.least_noise),
            "prior_precision": at_pivot / values.pop("pivot_power"),
        }
        return precisions | values | blur

    @cached_property
    def _known_gain(self) -> np.ndarray | None:
        """|h|^2 for a PSF with nothing to fit. A measured one is too rough to take at bin
        centres."""
        if free_names(self.psf_priors):
            return None
        bins = self.data.bins
        everywhere = Frequencies.of_half_spectrum(bins.shape, bins.at.spacing)
        values = self.psf._named(values_at(self.psf_priors, np.zeros((1, 0))))
        return bins.mean(abs(self.psf._transfer(values, everywhere)[0]) ** 2)[None]

    def signal(self, values: Values) -> np.ndarray:
        """|h|^2 S in each bin (batch, axial, lateral)."""
        at, gain = self.data.bins.at, self._known_gain
        if gain is None:
            transfer = self.psf._transfer(values, at)
            gain = transfer.real**2 + transfer.imag**2 if np.iscomplexobj(transfer) else transfer**2
        return gain * (self.spectrum.shape(values, at) / column(values["prior_precision"]))

    def variance(self, values: Values) -> np.ndarray:
        """v in each bin (batch, bins)."""
        total, noise = self.signal(values), column(1 / values["noise_precision"])
        if "plane_jitter" in values:
            planes = np.bincount(self.data.bins.axial_index)
            # Flicker and stage error differ from plane to plane; a sensor's pattern never does.
            total += column(values["plane_jitter"]) * (planes @ total / planes.sum())[:, None]
            total[:, :1] += column(values["fixed_pattern"]) * planes.sum() * noise
            if self.data.leakage is not None:
                total = self.data.leakage @ total
        total += noise
        return total.reshape(len(total), -1)

    def misfit(self, variance: np.ndarray) -> np.ndarray:
        """Each bin's deviance: about a chi-square of one degree where the model holds."""
        ratio = self._power / variance
        return self.counts * (ratio - 1 - np.log(ratio))

    @cached_property
    def _power(self) -> np.ndarray:
        return np.maximum(self.data.power.ravel(), 1e-12 * self.noise_guess)

    def log_likelihood(self, values: Values, variance: np.ndarray) -> np.ndarray:
        """Up to a constant that is the same for every model of these data."""
        misfit = self.misfit(variance)
        if self.is_tolerant:
            misfit += OUTLIER_SCALE
            misfit /= OUTLIER_SCALE
            total = OUTLIER_SCALE * _sum_of_logs(misfit)
        else:
            total = misfit.sum(axis=1)
        if "mean_precision" in values:
            null = 1 / values["noise_precision"] + 1 / values["mean_precision"]
            total += np.log(null) + self.data.null_power / null
        return -total / 2

    def log_prior(self, coordinates: np.ndarray, values: Values) -> np.ndarray:
        total = -np.sum(coordinates**2, axis=1) / 2
        for name, prior in self.hyperpriors.items():
            total += prior.log_density_of_log(values[name])
        return total

    def log_density(self, coordinates: np.ndarray) -> np.ndarray:
        """In batches that stay in the processor's cache; -inf where the model overflows."""
        step, parts = max(_BATCH_ELEMENTS // self.counts.size, 16), []
        with np.errstate(all="ignore"):
            values = self.values(coordinates)
            for start in range(0, len(coordinates), step):
                batch = {name: draws[start : start + step] for name, draws in values.items()}
                parts.append(self.log_likelihood(batch, self.variance(batch)))
            density = np.concatenate(parts) + self.log_prior(coordinates, values)
        return np.where(np.isfinite(density), density, -np.inf)
