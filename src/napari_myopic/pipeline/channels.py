"""Fit every channel, and let the channels of one image inform each other."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from napari_myopic.inference.amortised.prediction import Prediction
from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.decisions.choice import Model
from napari_myopic.inference.decisions.siblings import agreed_models, with_predictions
from napari_myopic.inference.fitting import fit_channel
from napari_myopic.inference.survey.tiles import Survey
from napari_myopic.judge.rivals import with_phase_settled
from napari_myopic.pipeline import memory
from napari_myopic.pipeline.job import Job
from napari_myopic.pipeline.layout import Frame, Layout
from napari_myopic.pipeline.restoration import ImageFit
from napari_myopic.runtime.progress import share, uncounted


def groups(layout: Layout, is_per_time: bool) -> list[list[Frame]]:
    """The frames that share each fit."""
    times = [{"T": t} for t in range(layout.size("T"))] if is_per_time else [{}]
    return [layout.frames(time | channel) for time in times for channel in layout.channels]


def fit_all(job: Job, given: Sequence[Survey] = ()) -> ImageFit:
    """On the job's own image, or on a survey that is `given` for each channel."""

    def survey_of(number: int) -> Survey:
        return given[number] if given else job.surveyor.survey(each[number])

    layout, count = job.layout, len(job.layout.channels)
    is_per_time = job.options.fit_each_time and "T" in layout.axes
    # One seed for all, so that a channel's fit does not depend on its place among the others.
    seed, each = np.random.default_rng(job.options.rng).integers(2**63), groups(layout, is_per_time)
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
            models = with_predictions(job.models, memory.surveys_side_by_side(surveyed, numbers))
        fits = memory.surveys_side_by_side(fit_one, numbers)
        with share(1, 1, ", with the other channels"):
            return _in_agreement(fits, models, survey_of, first, seed)

    by_time = memory.surveys_side_by_side(fit_channels, range(0, len(each), count))
    if not has_finite:
        raise ValueError("The image is all NaN or infinite. Check the step that produced it.")
    leading = (layout.size("T"),) * is_per_time + (count,) * bool(layout.channels[0])
    return ImageFit(tuple(chain(*by_time)), leading, is_per_time, tuple(job.notes))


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
        return with_phase_settled(fit, survey)
