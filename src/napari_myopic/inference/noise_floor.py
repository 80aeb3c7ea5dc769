"""Choose the PSF's family under a noise that is white, as the likelihood takes it to be.

Noise that was smoothed or interpolated, or that rounding has swallowed, is not. Its colour is then
measured, and the periodogram is given the power that this noise lacks to be white.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_myopic.inference import tuning
from napari_myopic.inference.choice import Choice, Model, choose
from napari_myopic.inference.mode import CLEAR_EVIDENCE, Mode, find_mode
from napari_myopic.inference.tolerant import TolerantPosterior
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import Interval, LogNormal, LogUniform, Priors, Values, column
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.defects import grey_step
from napari_myopic.survey.periodogram import Periodogram
from napari_myopic.survey.processing import has_light_in_its_finest_detail
from napari_myopic.survey.sample import Sample
from napari_myopic.survey.tuning import MASK_LEVELS

Lack = Callable[[Frequencies], np.ndarray | float]
"""The power that a noise lacks to be white."""


@dataclass(frozen=True, eq=False)
class Whitened:
    choice: Choice
    regions: list[Periodogram]
    """Of parts of the image, if it has enough tiles. They are as they were measured."""
    has_floor: bool
    """Whether the spectrum ends in an even floor, as a detector's noise gives it."""
    lacks: tuple[Lack, ...] = ()
    is_smoothed: bool = False
    is_resliced: bool = False
    is_rounded: bool = False

    def whitened(self, data: Periodogram) -> Periodogram:
        return data.plus(sum(lack(data.bins.at) for lack in self.lacks))


@dataclass(frozen=True, eq=False)
class ColouredPosterior(TolerantPosterior):
    """Beside its white floor, the noise has a power p exp(-(f / band)^order) in the plane. A
    Gaussian filter gives it the order 2, and interpolation a higher one."""

    likely_band: float = 0.25

    @property
    def nuisances(self) -> Priors:
        return super().nuisances | {
            "noise_band": LogUniform(self.likely_band / 1.6, self.likely_band * 1.6),
            "noise_order": Interval(2, 6),
            "noise_plateau": LogNormal(self._power_at_the_band, 2),
        }

    @cached_property
    def _power_at_the_band(self) -> float:
        return _mean_power(self.data, 0.8 * self.likely_band, 1.2 * self.likely_band)

    def variance(self, values: Values) -> np.ndarray:
        coloured = column(values["noise_plateau"]) * _colour(values, self.data.bins.at)
        return super().variance(values) + np.tile(coloured[:, 0], len(self.data.power))


def _colour(values: Values, at: Frequencies) -> np.ndarray:
    """From 1 at low frequencies to 0 (batch, 1, lateral)."""
    relative = np.hypot(at.y, at.x) / column(values["noise_band"])
    return np.exp(-np.minimum(relative ** column(values["noise_order"]), 50))


def choose_under_white_noise(sample: Sample, model: Model) -> Whitened:
    data, regions = sample.periodogram(model.grid.spacing, 1)
    least, tile = (sample.unit * tuning.LEAST_NOISE) ** 2, sample.tiles[0].masked
    step = grey_step(tile)
    rounding = (step * sample.unit) ** 2 / 12
    has_floor = _has_floor(data, rounding)
    # With coarse pixels the specimen fills the whole spectrum, and hides the noise's colour.
    shows_its_noise = has_floor or not has_light_in_its_finest_detail(tile)
    if along_z := _lack_along_z(data) if shows_its_noise else None:
        data = data.plus(along_z(data.bins.at))
    choice = choose(data, model, least)
    mode, lacks = choice.mode, (along_z,) if along_z else ()
    found = Whitened(choice, regions, has_floor, lacks, is_resliced=bool(along_z))
    lack: Lack | None = None
    if _is_swallowed(sample, step, 1 / mode.values["noise_precision"][0] / sample.unit**2):
        found, lack = replace(found, is_rounded=True), lambda _: tuning.ROUNDING_COVER * rounding
    elif shows_its_noise and not has_floor:
        lack = _lack_in_the_plane(mode)
        found = replace(found, is_smoothed=lack is not None)
    if lack is None:
        return found
    choice = choose(data.plus(lack(data.bins.at)), model, least)
    return replace(found, choice=choice, lacks=(*found.lacks, lack))


def _has_floor(data: Periodogram, rounding: float) -> bool:
    """Whether the power is even at the highest frequencies, and more than that of rounding."""
    is_high = (np.hypot(data.bins.at.y, data.bins.at.x) > 0.4) & data.counts.all(axis=0)
    if not is_high.any():
        return True
    counts = data.counts[:, is_high]
    power = np.average(data.power[:, is_high], axis=0, weights=counts)
    low, high = np.quantile(power, (0.1, 0.9), weights=counts.sum(axis=0), method="inverted_cdf")
    return bool(high <= tuning.UNEVEN_FLOOR * low and low >= tuning.SWALLOWED * rounding)


def _mean_power(data: Periodogram, low: float, high: float) -> float:
    """Between these lateral frequencies."""
    radius = np.hypot(data.bins.at.y, data.bins.at.x)
    weights = data.counts * ((low < radius) & (radius <= high))
    return float(np.average(data.power, weights=weights + 1e-12)) + 1e-30


def _lack_along_z(data: Periodogram) -> Lack | None:
    """Each plane of a raw stack has its own noise, so in the spectrum's corners the power is even
    along z. The first two rows also hold the sensor's pattern, which all planes share."""
    weights = data.counts * (np.hypot(data.bins.at.y, data.bins.at.x) > 0.5)
    if len(weights) < 5 or not weights[2:].any(axis=1).all():
        return None
    floor = np.average(data.power[2:], axis=1, weights=weights[2:])
    if floor[0] < tuning.UNEVEN_FLOOR * floor[-1]:
        return None
    lack = np.r_[0, 0, np.maximum(floor[0] - floor, 0)]
    return lambda at: np.interp(at.z, data.bins.at.z, lack)[:, None]


def _lack_in_the_plane(white: Mode) -> Lack | None:
    """None unless a coloured noise clearly explains the data better."""
    if white.posterior.prediction:  # Beside the network's widths, the spectrum counts too little.
        white = find_mode(replace(white.posterior, prediction=None))
    plain, modes = white.posterior, []
    for band in (0.18, 0.35):  # Half of, and all but, the frequencies that a pixel grid holds.
        checkpoint("Measuring the noise")
        given = plain.data, plain.psf, plain.spectrum, plain.hyperpriors, plain.least_noise
        modes.append(find_mode(ColouredPosterior(*given, likely_band=band)))
    best = max(modes, key=lambda mode: mode.log_evidence)
    if best.log_evidence < white.log_evidence + CLEAR_EVIDENCE:
        return None

    def noise(at: Frequencies) -> np.ndarray:
        return best.values["noise_plateau"][0] * _colour(best.values, at)[0]

    # The level that counts is the noise's where the signal sinks below it.
    own = noise(plain.data.bins.at)[0]
    level = own[best.posterior.signal(best.values)[0, 0] < own].max(initial=0)
    if level < tuning.UNEVEN_FLOOR * _mean_power(plain.data, 0.5, 1):
        return None
    return lambda at: np.maximum(level - noise(at), 0)


def _is_swallowed(sample: Sample, step: float, noise_variance: float) -> bool:
    """Whether the grey levels are few, and too coarse for the noise to blur their contours.
    Lengths are in the sample's unit, the image's std."""
    values = sample.tiles[0].values
    if step * tuning.FEW_LEVELS <= 1 or noise_variance >= tuning.SWALLOWED * step**2 / 12:
        return False
    levels = (values - values.min()) / step
    is_bright = levels[..., 1:-1] > MASK_LEVELS + 0.5
    # Counts of single photons are as few, but their variance is as large as their mean.
    variances = np.diff(levels, 2)[is_bright] ** 2 / 6
    return bool(is_bright.any() and variances.mean() < levels[..., 1:-1][is_bright].mean() / 4)
