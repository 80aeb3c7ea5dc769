"""Whether a fit that was made earlier suits this image."""

import math
from dataclasses import replace

from napari_myopic.findings import Finding
from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.decisions.level import misfits
from napari_myopic.inference.sampling.exploring import redrawn
from napari_myopic.inference.survey.defects import has_structure
from napari_myopic.judge.sentences import labelled
from napari_myopic.model.psf.depth import with_more_planes
from napari_myopic.pipeline.channels import groups
from napari_myopic.pipeline.job import Job
from napari_myopic.pipeline.restoration import ImageFit

OTHER_NOISE = 2.0
"""A reused fit is questioned when the noise differs by more than this factor."""


def for_this_stack(job: Job, fit: ImageFit) -> ImageFit:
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


def findings_on_reuse(job: Job, fit: ImageFit) -> list[Finding]:
    by_channel, each = [], groups(job.layout, fit.is_per_time)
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
