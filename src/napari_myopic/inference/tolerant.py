"""The Whittle likelihood, made robust to how real images depart from the paper's model.

It takes an image's Fourier coefficients to be independent (P. Whittle, Arkiv för Matematik 2, 423,
1953). That is exact for the paper's periodic model, and holds approximately for a tapered tile.

If a stack's blur changes along z, the likelihood is a sum over slabs. They share one scene's
spectrum, but each has its own PSF, its own amount of light and so of shot noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_myopic.inference import tuning
from napari_myopic.inference.posterior import ExactPosterior
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import LogNormal, LogUniform, Priors, Values, column
from napari_myopic.survey.sample import Slab

OUTLIER_SCALE = 4.0
"""The deviance beyond which a bin counts less and less: a stripe or a scan line is not blur. It is
two standard deviations, squared."""


def jitter_share(values: Values, at: Frequencies) -> np.ndarray:
    """The share of the signal's power (batch, 1, lateral) that flicker and stage error spread
    evenly along z. Not every fit has a "plane_shift"."""
    turn = 2 * np.pi * column(values.get("plane_shift", np.zeros(1)))
    return column(values["plane_jitter"]) + turn**2 * (at.y**2 + at.x**2)


class TolerantPosterior(ExactPosterior):
    @property
    def nuisances(self) -> Priors:
        priors = self.psf.object_shares
        if self.prediction:
            priors["plane_shift"] = tuning.PLANE_SHIFT
        if self.prediction and not self.psf.is_width_given:
            priors |= {
                f"width_misfit{axis}": LogUniform(1 / most, most)
                for axis, most in tuning.WIDTH_MISFIT.items()
                if f"object_share{axis}" in priors
            }
        return priors | (tuning.STACK_NUISANCES if self.grid.ndim == 3 else {})

    @cached_property
    def counts(self) -> np.ndarray:
        """A learned spectrum is only roughly right, however many the pixels."""
        counts = self.data.counts
        signal_share = 1 - self.noise_guess / np.maximum(self.data.power, self.noise_guess)
        scatter = tuning.SCATTER_BESIDE_PREDICTION if self.prediction else tuning.SCENE_SCATTER
        counts = counts / (1 + counts * (scatter * signal_share) ** 2 / 2)
        return (counts * ~self._near_axis if self.grid.ndim == 3 else counts).ravel()

    @property
    def _near_axis(self) -> np.ndarray:
        """Bins that tell how whole regions brighten along z. Bleaching, flicker and light from
        beyond the stack rule there, and would pass for a PSF with another haze."""
        at, counts = self.data.bins.at, self.data.bins.counts
        radius, is_signal = np.hypot(at.y, at.x), self.data.power > 2 * self.noise_guess
        lateral_band = np.sqrt(np.average(is_signal[1], weights=counts[1]) / np.pi)
        # A widefield's band along z is widest in the middle third of the lateral one.
        middle = abs(radius - lateral_band / 2) < lateral_band / 6
        if not middle.any():
            return np.zeros_like(is_signal)
        axial_band = max(np.average(is_signal[:, middle], weights=counts[:, middle]) / 2, at.z[1])
        cone = np.minimum(tuning.NEAR_AXIS * at.z[:, None] / axial_band, tuning.WIDEST_CONE)
        return radius < lateral_band * cone

    def variance(self, values: Values) -> np.ndarray:
        if self.grid.ndim == 2:
            return super().variance(values)
        total, noise = self.signal(values), column(1 / values["noise_precision"])
        planes = np.bincount(self.data.bins.axial_index)
        # Flicker and stage error differ from plane to plane; a sensor's pattern never does.
        total += jitter_share(values, self.data.bins.at) * (planes @ total / planes.sum())[:, None]
        total[:, :1] += column(values["fixed_pattern"]) * planes.sum() * noise
        if self.data.leakage is not None:
            total = self.data.leakage @ total
        total += noise
        return total.reshape(len(total), -1)

    def total_deviance(self, variance: np.ndarray) -> np.ndarray:
        """Each bin's counts as OUTLIER_SCALE log(1 + deviance / OUTLIER_SCALE)."""
        factors = self.deviance(variance)
        factors += OUTLIER_SCALE
        factors /= OUTLIER_SCALE
        # Logarithms rule a fit's cost, so each is taken of a product of eight.
        starts = np.arange(0, factors.shape[1], 8)
        return OUTLIER_SCALE * np.log(np.multiply.reduceat(factors, starts, axis=1)).sum(axis=1)

    def bin_weights(self, variance: np.ndarray) -> np.ndarray:
        return self.counts / (1 + self.deviance(variance) / OUTLIER_SCALE)


@dataclass(frozen=True, eq=False)
class SlabPosterior(TolerantPosterior):
    """Its `data` are the slabs' pooled. Arrays by bin hold one slab's bins after another's."""

    slabs: tuple[Slab, ...] = ()

    @cached_property
    def _each(self) -> list[TolerantPosterior]:
        shared = self.psf, self.spectrum, self.hyperpriors, self.least_noise
        return [TolerantPosterior(slab.data, *shared) for slab in self.slabs]

    @property
    def nuisances(self) -> Priors:
        signal = np.array([_signal_power(own) for own in self._each])
        levels = (LogNormal(share, 1) for share in signal / signal.mean())
        return super().nuisances | {f"slab_level_{n}": level for n, level in enumerate(levels)}

    @cached_property
    def counts(self) -> np.ndarray:
        """A scene departs from its spectrum alike in all slabs, so they count as one."""
        return np.concatenate([own.counts for own in self._each]) / len(self.slabs)

    @cached_property
    def power(self) -> np.ndarray:
        return np.concatenate([own.power for own in self._each])

    def variance(self, values: Values) -> np.ndarray:
        parts = []
        for number, (slab, own) in enumerate(zip(self.slabs, self._each, strict=True)):
            precisions = {
                "noise_precision": values["noise_precision"] * self.noise_guess / own.noise_guess,
                "prior_precision": values["prior_precision"] / values[f"slab_level_{number}"],
            }
            parts.append(own.variance(self.psf.at_plane(values, slab.plane) | precisions))
        return np.hstack(parts)


def _signal_power(posterior: TolerantPosterior) -> float:
    """Roughly, and never quite none."""
    excess = np.maximum(posterior.power - posterior.noise_guess, posterior.noise_guess / 100)
    return float(np.exp(np.average(np.log(excess), weights=posterior.counts + 1e-12)))
