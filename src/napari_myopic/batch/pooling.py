"""One fit for several images of an experiment, made on the best tiles of all of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_myopic.inference.choice import Model
from napari_myopic.inference.fit import ImageFit
from napari_myopic.inference.mode import find_mode, log_width_variance
from napari_myopic.inference.tuning import LEAST_NOISE
from napari_myopic.model.psf.base import family_of
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.pipeline.fitting import fit_all
from napari_myopic.pipeline.job import Job
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.sample import most_structured_part
from napari_myopic.survey.surveyor import Survey

MOST_IMAGES = {2: 16, 3: 8}
"""By dimension. More would cost memory, and add little."""
_TILE = {2: (512, 512), 3: (104, 160, 160)}
_OTHER_BLUR = 1.35
"""Under one blur, the fitted widths of different scenes seldom differ by this factor."""

Width = tuple[float, float]
"""The log of a blur's lateral width in pixels, and its std. NaN where there is no signal."""


def rough_widths(job: Job) -> list[Width]:
    """For each channel, by a Gaussian, so that every image is measured alike."""
    widths = []
    for frames, model in zip(job.groups, job.models, strict=True):
        survey = job.surveyor.survey(frames)
        checkpoint("Comparing the images' blur")
        widths.append(_rough_width(survey, model))
    return widths


def _rough_width(survey: Survey, model: Model) -> Width:
    if (sample := survey.sample()) is None:
        return math.nan, math.nan
    data, psf = sample.periodogram(model.grid.spacing, 1)[0], family_of(GaussianPSF(), model.grid)
    mode = find_mode(model.posterior(data, psf, (sample.unit * LEAST_NOISE) ** 2))
    if not mode.has_signal:
        return math.nan, math.nan
    variance = log_width_variance(mode)[-2:].mean()
    return float(np.log(mode.widths[-2:]).mean()), float(variance**0.5)


def usual_widths(each: Sequence[Sequence[Width]]) -> list[float | None]:
    """For each channel, the median over the images. Of two it is the narrower, since a soft
    specimen can widen a blur, but none can narrow it."""
    channels = ([log for log, _ in own if not math.isnan(log)] for own in zip(*each, strict=True))
    return [sorted(logs)[(len(logs) - 1) // 2] if logs else None for logs in channels]


def other_blur(widths: Sequence[Width], usual: Sequence[float | None]) -> str:
    """Why an image does not belong, if its blur is clearly not the usual one."""
    for (log, std), expected in zip(widths, usual, strict=True):
        if expected is not None and abs(log - expected) > math.log(_OTHER_BLUR) + 2 * std:
            return f"its blur is {math.exp(log - expected):.1f} times as wide as theirs"
    return ""


def best_tiles(job: Job) -> list[np.ndarray]:
    """One for each channel."""
    tiles = []
    for frames in job.groups:
        tile = job.surveyor.survey(frames).images[0]
        tiles.append(tile[most_structured_part(tile, _TILE[tile.ndim])].copy())
    job.surveyor.release_tiles()
    return tiles


def pooled_fit(job: Job, tiles: Sequence[Sequence[np.ndarray]]) -> ImageFit:
    """`job` is that of the first image, and `tiles` are each image's `best_tiles`."""
    shape = tuple(np.min([own[0].shape for own in tiles], axis=0).tolist())
    surveys = []
    for channel in zip(*tiles, strict=True):
        # Stacks stay in register along z, since their PSF may change with depth.
        stacks = (tile[: shape[0]] if tile.ndim == 3 else tile for tile in channel)
        cut = [np.ascontiguousarray(tile[most_structured_part(tile, shape)]) for tile in stacks]
        surveys.append(Survey(sorted(cut, key=_contrast, reverse=True), is_periodic=False))
    fit = fit_all(job, surveys)
    return replace(fit, pooled=len(tiles))


def _contrast(tile: np.ndarray) -> float:
    return float(np.nan_to_num(tile, posinf=0, neginf=0).std())
