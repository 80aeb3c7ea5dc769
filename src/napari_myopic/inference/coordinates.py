"""What a posterior is over: the parameters of one model of one periodogram, as coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_myopic.inference import tuning
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import (
    Gamma,
    LogNormal,
    Priors,
    Values,
    free_names,
    values_at,
)
from napari_myopic.model.psf.base import Family, Field
from napari_myopic.model.spectrum import Spectrum
from napari_myopic.survey.periodogram import Periodogram
from napari_myopic.survey.prediction import Prediction

LOG_SPREAD = 30.0
"""Jeffreys' law is the limit of wide log-normals; one this wide keeps the posterior proper."""
_NOISY_SHARE = 0.3
"""Of all frequencies. A band that ends at 0.47 cycles per pixel leaves so many to the noise."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A point is a row of `size` numbers whose prior is standard normal; see `model.priors`."""

    data: Periodogram
    psf: Family
    spectrum: Spectrum
    hyperpriors: Mapping[str, Gamma] = field(default_factory=dict)
    least_noise: float = 0.0
    """A variance added to the noise's, which stops a noise-free image from being trusted fully."""
    prediction: Prediction | None = None
    """If given, its widths are a prior on the PSF's."""

    @property
    def grid(self) -> Field:
        return self.psf.field

    @property
    def samples_the_mean(self) -> bool:
        """Whether the user has given the mean level's precision a prior."""
        return "mean_precision" in self.hyperpriors

    @property
    def nuisances(self) -> Priors:
        """Any parameters besides the paper's, the spectrum's and the PSF's."""
        return {}

    @cached_property
    def psf_priors(self) -> Priors:
        return self.psf.priors

    @cached_property
    def noise_guess(self) -> float:
        """The level of the periodogram's floor, found without any model."""
        order = np.argsort(self.data.power, axis=None)
        share = np.cumsum(self.data.counts.ravel()[order]) / self.data.counts.sum()
        level = self.data.power.ravel()[order][np.searchsorted(share, _NOISY_SHARE)]
        return max(float(level), self.least_noise, 1e-30)

    @cached_property
    def _pivot(self) -> tuple[Frequencies, float]:
        """A frequency well inside the signal, and its power.

        The spectrum's level is sampled there, where it depends least on the spectrum's shape.
        """
        at, power = self.data.bins.at, self.data.power
        above_noise = np.maximum(np.log(power / self.noise_guess + 1e-9), 0)
        weight = np.sqrt(self.data.counts) * above_noise**2
        weight = weight * (self.data.counts > 0) + 1e-12
        radius = np.average(np.hypot(at.y, at.x), weights=weight.sum(axis=0))
        side = np.array([max(radius, 0.01) / np.sqrt(2)])
        level = np.average(np.log(np.maximum(power, self.noise_guess)), weights=weight)
        return Frequencies(np.zeros(1), side, side, at.spacing), float(np.exp(level))

    @cached_property
    def priors(self) -> Priors:
        priors: Priors = {"noise_variance": LogNormal(self.noise_guess, LOG_SPREAD)}
        priors["pivot_power"] = LogNormal(self._pivot[1], LOG_SPREAD)
        if self.samples_the_mean:
            of_the_mean = self.data.null_power + self.noise_guess
            priors["mean_precision"] = LogNormal(1 / of_the_mean, LOG_SPREAD)
        return priors | self.nuisances | self.spectrum.priors(self.grid) | self.psf_priors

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

    def values(self, coordinates: np.ndarray) -> Values:
        """The parameters as users know them."""
        values = values_at(self.priors, coordinates)
        blur = self.psf.named({name: values.pop(name) for name in self.psf_priors})
        at_pivot = self.spectrum.shape(values, self._pivot[0])[:, 0, 0]
        precisions = {"noise_precision": 1 / (values.pop("noise_variance") + self.least_noise)}
        precisions["prior_precision"] = at_pivot / values.pop("pivot_power")
        return precisions | values | blur

    def own_values(self, values: Values) -> Values:
        """With the parameters of the PSF itself, in place of those of the blur that the spectrum
        shows."""
        values, slope = dict(values), self.spectrum.slope(values)
        # Points have no size, and their spectrum is the PSF's own.
        extent = 1 if slope is None else np.clip(slope / tuning.POINTS_EXPONENT, 0, 1) ** 2
        for name in self.psf.object_shares.keys() & values.keys():
            values[name] = values[name] * (1 if self.psf.is_width_given else extent)
        values = self.psf.without_objects(values)
        for axis, names in self.psf.lengths.items():
            if (misfit := values.pop(f"width_misfit{axis}", None)) is not None:
                values |= {name: misfit**extent * values[name] for name in names}
        return values

    def own_widths(self, values: Values) -> np.ndarray:
        """The PSF's FWHM in pixels (batch, axes)."""
        return self.psf.widths(self.own_values(values), self.grid.spacing)

    def surprise(self, values: Values) -> np.ndarray:
        """How many errors the widths along z and in the plane are from the predicted ones."""
        if self.prediction is None or not self.blur_columns:
            return np.zeros((len(values["noise_precision"]), 0))
        logs = np.log(self.own_widths(values))
        found = np.column_stack([logs[:, 0], logs[:, 1:].mean(axis=1)])
        return (found - self.prediction.log_widths) / self.prediction.errors

    @cached_property
    def _known_gain(self) -> np.ndarray | None:
        """|h|^2 for a PSF with nothing to fit. A measured one is too rough to take at bin
        centres."""
        if free_names(self.psf_priors):
            return None
        bins = self.data.bins
        everywhere = Frequencies.of_half_spectrum(bins.shape, bins.at.spacing)
        values = self.psf.known_values()
        return bins.mean(abs(self.psf.transfer(values, everywhere)[0]) ** 2)[None]

    def blur_gain(self, values: Values) -> np.ndarray:
        """|h|^2 in each bin (batch, axial, lateral)."""
        if self._known_gain is not None:
            return self._known_gain
        transfer = self.psf.transfer(values, self.data.bins.at)
        return transfer.real**2 + transfer.imag**2 if np.iscomplexobj(transfer) else transfer**2

    @cached_property
    def power(self) -> np.ndarray:
        """The periodogram in each bin, and never quite zero, so that it has a logarithm."""
        return np.maximum(self.data.power.ravel(), 1e-12 * self.noise_guess)
