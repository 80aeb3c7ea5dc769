"""The posterior of Orieux, Giovannelli and Rodet (2010, eq. 21), with the image integrated out.

Nothing here makes allowance for real images: `tolerant` does that on top.

The data are the image x through a blur h, plus white noise (eqs. 2 and 16), and x has a Gaussian
prior of spectrum S (eq. 13). So, given the parameters, the data's Fourier coefficients are
independent, with mean zero and variance

    v(f) = 1 / noise_precision + |h(f)|^2 S(f).

The product of their densities is the Whittle likelihood, which for periodic data is exact.

noise_precision is the paper's gamma_epsilon, prior_precision gamma_1, and mean_precision gamma_0.
"""

from functools import cached_property

import numpy as np

from napari_myopic.inference.coordinates import Coordinates
from napari_myopic.model.priors import Values, column
from napari_myopic.runtime.threads import in_shares

_BATCH_ELEMENTS = 2**16
"""Half a megabyte of float64, which stays in the processor's cache."""


class ExactPosterior(Coordinates):
    """Arrays are by bin of the periodogram, after an axis for a batch of parameters."""

    @cached_property
    def counts(self) -> np.ndarray:
        """How many independent real numbers each bin holds."""
        return self.data.counts.ravel()

    def signal(self, values: Values) -> np.ndarray:
        """|h|^2 S (batch, axial, lateral). S is 1 / (gamma_1 |d|^2) in eq. 11."""
        shape = self.spectrum.shape(values, self.data.bins.at)
        return self.blur_gain(values) * (shape / column(values["prior_precision"]))

    def variance(self, values: Values) -> np.ndarray:
        """v."""
        total = self.signal(values) + column(1 / values["noise_precision"])
        return total.reshape(len(total), -1)

    def null_variance(self, values: Values) -> np.ndarray:
        """v at the null frequency, where h is 1. Only if gamma_0 is sampled: otherwise the mean
        level has a flat prior and integrates to a constant (eq. 27)."""
        return 1 / values["noise_precision"] + 1 / values["mean_precision"]

    def deviance(self, variance: np.ndarray) -> np.ndarray:
        """Each bin's deviance: -2 log likelihood, less the least that it can be. It is about a
        chi-square of one degree where the model holds."""
        ratio = self.power / variance
        return self.counts * (ratio - 1 - np.log(ratio))

    def total_deviance(self, variance: np.ndarray) -> np.ndarray:
        return self.deviance(variance).sum(axis=1)

    def bin_weights(self, variance: np.ndarray) -> np.ndarray:
        """Each bin's weight in the gradient of `total_deviance`, at one set of parameters."""
        return self.counts

    def log_likelihood(self, values: Values) -> np.ndarray:
        """Up to a constant that is the same for every model of these data."""
        total = self.total_deviance(self.variance(values))
        if self.samples_the_mean:
            null = self.null_variance(values)
            total += np.log(null) + self.data.null_power / null
        return -total / 2

    def log_prior(self, coordinates: np.ndarray, values: Values) -> np.ndarray:
        """The PSF's prior (eq. 18) is that of the coordinates. The precisions' is eq. 17."""
        total = -np.sum(np.column_stack([coordinates, self.surprise(values)]) ** 2, axis=1) / 2
        for name, prior in self.hyperpriors.items():
            total += prior.log_density_of_log(values[name])
        return total

    def log_density(self, coordinates: np.ndarray) -> np.ndarray:
        """-inf where the model overflows."""
        step = max(_BATCH_ELEMENTS // self.counts.size, 16)

        @np.errstate(all="ignore")
        def of_batch(number: int) -> np.ndarray:
            some = slice(number * step, (number + 1) * step)
            return self.log_likelihood({name: draws[some] for name, draws in values.items()})

        with np.errstate(all="ignore"):
            values = self.values(coordinates)
            parts = in_shares(of_batch, -(-len(coordinates) // step))
            density = np.concatenate(parts) + self.log_prior(coordinates, values)
        return np.where(np.isfinite(density), density, -np.inf)
