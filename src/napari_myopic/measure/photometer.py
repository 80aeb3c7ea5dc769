"""A weighted sum l'x of the scene, estimated without the prior's bias, and its variance.

From the restoration x^, the data y and the blur H, the estimate is

    l'x^ + g'(y - H x^),    with g = c l.

The second term adds what the restoration has left unexplained in the aperture. c is the aperture
correction, which makes up for light that the blur carries out: c (H'l)'t = l't for the object t
as it was restored. So the prior may scale an object, and the estimate does not change. It is a
debiased estimator in the sense of C.-H. Zhang and S. S. Zhang, Journal of the Royal Statistical
Society B 76(1), 217 (2014). Its error is

    g'noise + (l - H'g)'(x^ - x).

The second term is light on the wrong side of the region's border. Under the paper's priors x^ is
the posterior mean, so g is 0, and the variance of that term is the posterior's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from napari_myopic.measure import apertures, tuning
from napari_myopic.measure.apertures import PATCH, Patches, Regions
from napari_myopic.measure.pilot import Pilot, Response
from napari_myopic.model.frequencies import Shape, multiplicity
from napari_myopic.runtime.machine import cores

Columns = dict[str, np.ndarray]


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each patch."""
    return (one * other).sum(axis=PATCH, dtype=float)


def _power(patches: np.ndarray) -> np.ndarray:
    spectra = fft.rfftn(patches, axes=PATCH, workers=cores(), norm="ortho")
    return spectra.real**2 + spectra.imag**2


def _each(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32)[:, None, None, None]


@dataclass(frozen=True, eq=False)
class Photometer:
    """On one block."""

    response: Response
    pilot: Pilot
    labels: np.ndarray
    defects: dict[str, np.ndarray]
    """Masks, by the name of the flag that they raise."""

    def measured(self, regions: Regions, shape: Shape) -> Columns:
        """With "sum_variance" and "net_variance", which lack the PSF's widths; and "sum_changes"
        and "net_changes", with a column for each of the pilot's `width_changes`."""
        response = self.response
        patches = Patches.around(regions, shape, self.labels.shape, response.restorer.is_periodic)
        region = patches.of(self.labels) == regions.labels[:, None, None, None]
        region &= patches.is_inside
        around = apertures.surroundings(region, response.widths) & patches.is_inside
        pilot = self.pilot.on(patches)
        ring = apertures.ring_weights(region, around & pilot.is_background)
        area, is_crowded = region.sum(axis=PATCH), ring.sum(axis=PATCH) == 0
        total = region.astype(np.float32)
        net = total - ring
        batch = _Batch(response, pilot, (regions.starts + regions.stops - 1) / 2)
        level = _each(_dot(ring, pilot.scene) / area)
        light = total * np.maximum(pilot.scene - level, 0)
        light += total * _each(1e-6 * (light.max(axis=PATCH) + 1e-20))
        probes = total, net
        if response.restorer.is_hazy:
            # No haze is known well enough to compare with the data, except as a contrast.
            probes = (net - _each(is_crowded) * apertures.ring_weights(region, around),) * 2
        columns = {"label": regions.labels, "area": area, "crowded": is_crowded}
        profiles = (region.sum(axis=tuple({*PATCH} - {axis})) for axis in PATCH)
        moments = [(each * patches.places[n]).sum(axis=1) for n, each in enumerate(profiles)]
        columns["centroid"] = np.column_stack(moments) / area[:, None]
        for name, weights, probe in zip(("sum", "net"), (total, net), probes, strict=True):
            estimate = batch.estimate(weights, probe, light)
            columns[name], columns[f"{name}_variance"], columns[f"{name}_changes"] = estimate
        columns["sum"] += area * response.fit.camera.background
        for flag, mask in self.defects.items():
            columns[flag] = (region & patches.of(mask)).any(axis=PATCH)
        return columns


@dataclass(frozen=True, eq=False)
class _Batch:
    response: Response
    pilot: Pilot
    """On a patch around each of some regions."""
    middles: np.ndarray
    """Of the regions."""

    @cached_property
    def _misfit_power(self) -> np.ndarray:
        """The power spectrum of the residual between objects, less that of the noise."""
        pilot, shape = self.pilot, self.pilot.misfit.shape[1:]
        noise = _dot(pilot.noise_variance, pilot.is_background)
        excess = _power(pilot.misfit) * math.prod(shape) - _each(noise)
        return excess * _each(1 / np.maximum(pilot.is_background.sum(axis=PATCH), 1))

    def estimate(
        self, weights: np.ndarray, probe: np.ndarray, light: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, its variance, and its change with the PSF's widths. `weights` are l, `probe`
        is g but for its factor, and `light` is t."""
        response, pilot, shape = self.response, self.pilot, weights.shape[1:]
        restored, changes = _dot(weights, pilot.scene), np.zeros((len(weights), 2))
        errors = response.restorer.error_spectrum(shape)
        counts = multiplicity(shape).astype(np.float32)
        if response.restorer.is_exact:
            return restored, _dot(_power(weights * pilot.std), errors * counts), changes
        spectra = fft.rfftn(probe, axes=PATCH, workers=cores(), norm="ortho")
        gathered = response.blur.adjoint_on_patches(spectra, shape, self.middles)
        own, seen = _dot(weights, light), _dot(gathered, light)
        correction = np.divide(own, seen, out=np.zeros_like(own), where=seen > 0)
        probe, gathered = _each(correction) * probe, _each(correction) * gathered
        noise = _dot(probe * probe, pilot.noise_variance)
        misplaced = _dot(_power((weights - gathered) * pilot.std), errors * counts)
        # What the same aperture would read at empty places nearby, beyond the noise.
        misfit = correction**2 * _dot(abs(spectra) ** 2, self._misfit_power * counts)
        crosstalk = tuning.CROSSTALK_ERROR * (_dot(probe, pilot.prediction) - restored)
        from_the_psf = crosstalk**2 + (response.shape_error * own) ** 2
        for column, change in enumerate(pilot.width_changes):
            changes[:, column] = _dot(gathered, change)
        variance = noise + misplaced + np.maximum(misfit, 0) + from_the_psf
        return restored + _dot(probe, pilot.residual), variance, changes
