"""Choose the PSF's family under a noise that is white, as the likelihood takes it to be.

Noise that was smoothed, or that rounding has swallowed, is not. The periodogram is then given a
white floor high enough to cover it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_myopic.inference import tuning
from napari_myopic.inference.decisions.choice import Choice, Model, choose
from napari_myopic.inference.survey.defects import grey_step
from napari_myopic.inference.survey.periodogram import Periodogram
from napari_myopic.inference.survey.sample import Sample
from napari_myopic.inference.survey.tuning import MASK_LEVELS
from napari_myopic.inference.survey.whiteness import smoothed_noise_level
from napari_myopic.model.steps import Steps, as_part

_FINEST_BAND = 0.42
"""Where `whiteness` reads the floor, in cycles per pixel."""


@dataclass(frozen=True, eq=False)
class Covered:
    choice: Choice
    regions: list[Periodogram]
    """Of parts of the image, if it has enough tiles. They are not yet covered."""
    cover: Callable[[Periodogram], Periodogram] = lambda data: data
    is_smoothed: bool = False
    is_rounded: bool = False


def choose_under_white_noise(sample: Sample, model: Model) -> Steps[Covered]:
    data, regions = sample.periodogram(model.grid.spacing, 1)
    least, tiles = (sample.unit * tuning.LEAST_NOISE) ** 2, [tile.masked for tile in sample.tiles]
    choice = yield from choose(data, model, least)
    mode, step = choice.mode, grey_step(tiles[0])
    if _is_swallowed(sample, step, 1 / mode.values["noise_precision"][0] / sample.unit**2):
        cover = partial(
            Periodogram.plus, level=tuning.ROUNDING_COVER * (step * sample.unit) ** 2 / 12
        )
        choice = yield from as_part(choose(cover(data), model, least), 1, 1)
        return Covered(choice, regions, cover, is_rounded=True)
    # A PSF that the user vouches for may pass fine detail right up to the spectrum's floor.
    if mode.posterior.psf.is_width_given and mode.gain_at(_FINEST_BAND) > tuning.PASSED_GAIN:
        return Covered(choice, regions)
    if (level := smoothed_noise_level(tiles, least / sample.unit**2, step)) is None:
        return Covered(choice, regions)
    floor = max(level * sample.unit**2, least)
    choice = yield from as_part(choose(data.raised_to(floor), model, floor / 2), 1, 1)
    return Covered(choice, regions, partial(Periodogram.raised_to, floor=floor), is_smoothed=True)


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
