"""A whole run, in five steps: survey, fit, choose, restore and judge."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.inference.level import AS_FITTED, at_level, level_of
from napari_myopic.layout import Frame, channel_of
from napari_myopic.model.frequencies import Box, sides_of
from napari_myopic.options import Options
from napari_myopic.pipeline import budget
from napari_myopic.pipeline.aligning import about_the_alignment, alignment_for, moves_for
from napari_myopic.pipeline.fitting import fit_of
from napari_myopic.pipeline.job import Job, plan, with_planes_settled
from napari_myopic.pipeline.judging import judged
from napari_myopic.pipeline.restoration import Restoration, RestoredArrays, stacked_psf
from napari_myopic.pipeline.tiles import Origin, Placed, TileRestorer
from napari_myopic.restore.block import Tally
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.sharp.validation import best_setting
from napari_myopic.runtime.progress import checkpoint, share, uncounted
from napari_myopic.runtime.threads import side_by_side


def run(image: Any, options: Options, region: Box | None = None) -> Restoration:
    """Deconvolve `image`, or only its `region` (a slice for each axis) as the whole would be."""
    job = surveyed(image, options, region)
    fitted, chosen, end = budget.stage_ends(job)
    with share(0, fitted):
        with uncounted():
            alignment = alignment_for(job.layout, options)
        fit, doubts = fit_of(job)
    if alignment != fit.alignment:
        fit = replace(fit, alignment=alignment)
    doubts += about_the_alignment(alignment, job.layout, options) if alignment else []
    with share(fitted, chosen, " on trial"):
        settings = chosen_settings(job, fit)
    restorers = options.restorers(fit, settings)
    restorer = TileRestorer(
        job.surveyor, restorers, fit.is_per_time, job.adapts, moves_for(alignment, job.layout)
    )
    with share(chosen, end):
        outputs = _lazily_restored(job, restorer) if job.is_lazy else _restored(job, restorer)
    with share(end, 1):
        assessments, found = judged(job, fit, restorer, outputs)
    arrays = outputs.image, outputs.std, *stacked_psf(fit, job.layout), Origin.of(restorer)
    result = Restoration(*arrays, fit=fit, settings=settings, assessments=assessments)
    return result.with_findings([*fit.findings, *doubts, *found])


def surveyed(image: Any, options: Options, region: Box | None) -> Job:
    """Its `surveyor` reads each channel's tiles when they are first needed, and keeps them."""
    job = plan(image, options)
    is_lazy = region is None and budget.should_be_lazy(job)
    if region is None and not is_lazy:
        budget.check_room(job)
        if not isinstance(job.image, np.ndarray):
            checkpoint("Reading")
            job = replace(job, image=np.asarray(job.image))
    return with_planes_settled(replace(job, region=region, is_lazy=is_lazy), image)


def chosen_settings(job: Job, fit: ImageFit) -> tuple[Setting, ...]:
    """Of "sharp", for each channel. They come from the survey, so previews and tiles agree."""

    def setting_of(pair: tuple[ChannelFit, list[Frame]]) -> Setting:
        channel, survey = pair[0], job.surveyor.survey(pair[1])
        level = level_of(survey, channel, has_floor=True) if job.adapts else AS_FITTED
        return best_setting(at_level(channel, level), survey)

    pairs = list(zip(fit.channels, job.groups, strict=True)) if job.options.is_sharp else []
    return tuple(budget.surveys_side_by_side(setting_of, pairs))


def _lazily_restored(job: Job, restorer: TileRestorer) -> RestoredArrays:
    """Its tallies count only the defects in the survey's tiles."""
    from napari_myopic.pipeline.lazy import lazy_outputs  # dask is slow to import

    tallies = [Tally() for _ in job.groups]
    for tally, own, frames in zip(tallies, restorer.restorers, job.groups, strict=True):
        for defects in job.surveyor.survey(frames).defects:
            masks = defects.given(own.fit.tells_hot_pixels).masks
            tally.counts.update({kind: int(mask.sum()) for kind, mask in masks.items()})
    job.surveyor.release_tiles()
    return RestoredArrays(*lazy_outputs(restorer), tallies)


def _restored(job: Job, restorer: TileRestorer) -> RestoredArrays:
    if not job.adapts:  # Otherwise the first frame needs them, and releases them.
        job.surveyor.release_tiles()
    layout, shape, places = job.layout, sides_of(job.box), restorer.covering(job.box)
    outputs = [np.empty(shape, np.float32) for _ in range(2)] if len(places) > 1 else []

    def restore_tile(tile: Placed) -> Tally:
        frame, box, target = tile
        checkpoint("Restoring")
        part = restorer.restore(frame, box)
        pair = [layout.to_input_order(array) for array in (part.image, part.std)]
        if outputs:
            outputs[0][target], outputs[1][target] = pair
        else:  # The only tile is the output, and needs no copy.
            outputs.extend(np.ascontiguousarray(one, np.float32).reshape(shape) for one in pair)
        return part.tally

    each = budget.working_bytes(math.prod(layout.frame_shape), job.options)
    # The outputs take their memory only as they are filled.
    room = budget.room_for_jobs() - sum(output.nbytes for output in outputs) / 2
    by_tile = side_by_side(restore_tile, places, each, room)
    tallies = [Tally() for _ in restorer.restorers]
    for (frame, _, _), tally in zip(places, by_tile, strict=True):
        if (channel := channel_of(layout, frame, restorer.is_per_time)) is not None:
            tallies[channel] += tally
    return RestoredArrays(outputs[0], outputs[1], tallies)
