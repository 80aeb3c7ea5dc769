"""The Whittle likelihood of a stack whose blur changes along z: a sum over slabs of it.

The slabs share one scene's spectrum, but each has its own PSF, its own amount of light and so of
shot noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_myopic.inference.likelihood.tolerant import TolerantPosterior
from napari_myopic.inference.survey.sample import Slab
from napari_myopic.model.priors import LogNormal, Priors, Values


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
