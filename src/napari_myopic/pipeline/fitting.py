"""The fit of a whole image: made channel by channel, or made earlier and checked against it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from napari_myopic.findings import Finding, labelled
from napari_myopic.inference.aberration import with_phase_settled
from napari_myopic.inference.choice import Model, agreed_models, with_predictions
from napari_myopic.inference.exploring import redrawn
from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.inference.fitting import fit_channel
from napari_myopic.inference.level import misfits
from napari_myopic.model.psf.depth import with_more_planes
from napari_myopic.pipeline import budget
from napari_myopic.pipeline.job import Job
from napari_myopic.restore.sharp.validation import Validation
from napari_myopic.runtime.progress import share, uncounted
from napari_myopic.survey.defects import has_structure
from napari_myopic.survey.prediction import Prediction
from napari_myopic.survey.surveyor import Survey

OTHER_NOISE = 2.0
"""A reused fit is questioned when the noise differs by more than this factor."""


def fit_of(job: Job) -> tuple[ImageFit, list[Finding]]:
    """A new fit; or the one that was given, and what speaks against it here."""
    if job.options.fit is None:
        return fit_all(job), []
    fit = _for_this_stack(job, job.options.fit)
    return fit, job.notes + _findings_on_reuse(job, fit)


def fit_all(job: Job, given: Sequence[Survey] = ()) -> ImageFit:
    """On the job's own image, or on a survey that is `given` for each channel."""

    def survey_of(number: int) -> Survey:
        return given[number] if given else job.surveyor.survey(each[number])

    layout, count = job.layout, len(job.layout.channels)
    is_per_time = job.options.fit_each_time and "T" in layout.axes
    # One seed for all, so that a channel's fit does not depend on its place among the others.
    seed, each = np.random.default_rng(job.options.rng).integers(2**63), job.groups
    has_finite = False

    def surveyed(number: int) -> Prediction | None:
        nonlocal has_finite
        with share(0, 1, suffix(number)):
            survey = survey_of(number)
        if any(np.isfinite(tile).any() for tile in survey.images):
            has_finite = True
        return survey.prediction if job.models[number % count].takes_a_prediction else None

    def suffix(number: int) -> str:
        return f" ({number + 1} of {len(each)})" if len(each) > 1 else ""

    def fit_channels(first: int) -> list[ChannelFit]:
        def fit_one(number: int) -> ChannelFit:
            with share(0, 1, suffix(number)):
                return _fitted(survey_of(number), models[number - first], seed)

        numbers = range(first, first + count)
        with uncounted():
            models = with_predictions(job.models, budget.surveys_side_by_side(surveyed, numbers))
        fits = budget.surveys_side_by_side(fit_one, numbers)
        with share(1, 1, ", with the other channels"):
            fits = _in_agreement(fits, models, survey_of, first, seed)
        return list(map(_without_jitter, fits)) if layout.spatial == "YZX" else fits

    by_time = budget.surveys_side_by_side(fit_channels, range(0, len(each), count))
    if not has_finite:
        raise ValueError("The image is all NaN or infinite. Check the step that produced it.")
    leading = ((layout.size("T"),) if is_per_time else ()) + (
        (count,) if layout.channels[0] else ()
    )
    return ImageFit(tuple(chain(*by_time)), leading, is_per_time, tuple(job.notes))


def _without_jitter(fit: ChannelFit) -> ChannelFit:
    """A stack of sections along z has no planes that were taken one after the other."""
    return replace(fit, findings=tuple(f for f in fit.findings if f.kind != "planes_jitter"))


def _in_agreement(
    fits: list[ChannelFit],
    models: list[Model],
    survey_of: Callable[[int], Survey],
    first: int,
    seed: np.integer,
) -> list[ChannelFit]:
    for number, model in agreed_models(fits, models).items():
        again = _fitted(survey_of(first + number), model, seed)
        # Fitting again with fewer families does not settle the kind of microscope.
        asked = (f for f in fits[number].findings if f.kind == "kind_unknown")
        findings = (*again.findings, *(f for f in asked if f not in again.findings))
        fits[number] = replace(again, findings=findings)
    return fits


def _fitted(survey: Survey, model: Model, seed: np.integer) -> ChannelFit:
    # Only a stack's PSF has a phase to settle.
    fitted = 0.7 if model.grid.ndim == 3 else 1
    with share(0, fitted):
        fit = fit_channel(survey, model, np.random.default_rng(seed))
    with share(fitted, 1, " on trial"):
        return with_phase_settled(fit, partial(Validation.of, survey=survey))


def _for_this_stack(job: Job, fit: ImageFit) -> ImageFit:
    """A PSF that changes with depth is drawn anew for another number of planes. The end that is at
    the coverslip keeps its depth."""

    def extended(channel: ChannelFit) -> ChannelFit:
        planes = job.layout.frame_shape[0]
        if not channel.layer_kernels or planes == channel.grid.shape[0]:
            return channel
        chains, grid = channel.posterior, replace(channel.grid, shape=job.layout.frame_shape)
        draws = with_more_planes(chains.draws, channel.grid.shape[0], planes)
        chains = replace(chains, psf=replace(chains.psf, field=grid), draws=draws)
        return redrawn(replace(channel, grid=grid), chains)

    channels = tuple(map(extended, fit.channels))
    return fit if channels == fit.channels else replace(fit, channels=channels)


def _findings_on_reuse(job: Job, fit: ImageFit) -> list[Finding]:
    by_channel, each = [], job.groups
    for label, channel, frames in zip(fit.labels, fit.channels, each, strict=True):
        survey = job.surveyor.survey(frames)
        if channel.is_blank and has_structure(survey.images[0]):
            sentence = (
                "The fit was made on an image with no signal, so it knows no blur, but this image "
                "has some. Fit it afresh, or use the fit of a stained sample."
            )
            raise ValueError(labelled(label, sentence))
        found = misfits(survey, channel)
        if survey.pixel_noise and channel.pixel_noise:
            ratio = survey.pixel_noise / channel.pixel_noise
            if abs(math.log(ratio)) > math.log(OTHER_NOISE):
                found.append(Finding("other_noise", {"ratio": ratio}))
        by_channel.append(found)
    return fit.placed(by_channel)
