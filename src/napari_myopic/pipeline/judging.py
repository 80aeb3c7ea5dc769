"""Compare a part of each channel's result, as the user gets it, with that image's own data."""

from collections.abc import Callable

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.survey.parts import liveliest_part
from napari_myopic.inference.survey.tiles import Survey
from napari_myopic.judge import tuning
from napari_myopic.judge.assessment import Assessment, assessed
from napari_myopic.judge.outcome import harms, structure_lost
from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.layout import Frame
from napari_myopic.pipeline.tiles import TileRestorer
from napari_myopic.runtime.progress import checkpoint

Place = tuple[Frame, Box]
Reader = Callable[[Frame, Box], np.ndarray]
"""Gives the result at a place in the input."""


def judged(
    restorer: TileRestorer, place: Place, read: Reader | None, is_reused: bool
) -> tuple[Assessment, list[Finding]]:
    """On the most structured part of `place`. A lazy result cannot be `read` yet, so that part is
    restored as it will be later."""
    checkpoint("Checking the result")
    frame, box = place
    own = restorer.for_frame(frame)
    if own.fit.unchanged:
        return Assessment(), []
    data = restorer.layout.read(restorer.source.image, frame, box)
    # A part of a periodic image is not periodic.
    part = liveliest_part(data, data.shape if own.is_periodic else tuning.JUDGED_PART[data.ndim])
    box = tuple(slice(b.start + p.start, b.start + p.stop) for b, p in zip(box, part, strict=True))
    found = []
    if read is None:
        restored = restorer.restore(frame, box)
        image, found = restored.image, harms(restored.tally)
    else:
        image = read(frame, box)
    survey = Survey([np.ascontiguousarray(data[part])], is_periodic=False)
    if (sample := survey.sample(own.fit.tells_hot_pixels, own.fit.tail)) is None:
        return Assessment(), found
    checkpoint("Checking the result")
    assessment = assessed(sample, image, own, box[0].start)
    if own.prior_divisor < 1:  # The user asked for detail to be smoothed away.
        return assessment, found
    return assessment, found + structure_lost(assessment, _likeliest_cause(own.fit, is_reused))


def _likeliest_cause(fit: ChannelFit, is_reused: bool) -> str:
    psf = fit.posterior.psf
    if is_reused:
        return "fit"
    if psf.is_known:
        return "psf"
    if psf.is_width_given:
        return "optics"
    return "haze" if fit.is_hazy else "image"
