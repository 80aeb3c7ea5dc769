"""A whole run, as a generator of progress steps: fit, choose, restore and judge."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference.decisions.level import AS_FITTED, at_level, level_of
from napari_myopic.judge.assessment import Assessment
from napari_myopic.judge.outcome import defects_met, harms, ringing
from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline import memory, tiles
from napari_myopic.pipeline.channels import fit_all, groups
from napari_myopic.pipeline.job import Job, plan
from napari_myopic.pipeline.judging import Place, judged
from napari_myopic.pipeline.layout import Frame
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.origin import Origin
from napari_myopic.pipeline.pace import stage_ends
from napari_myopic.pipeline.restoration import ImageFit, Restoration
from napari_myopic.pipeline.reuse import findings_on_reuse, for_this_stack
from napari_myopic.pipeline.stacked_psf import stacked_psf
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.sharp.validation import best_setting
from napari_myopic.restore.tally import Tally
from napari_myopic.runtime.jobs import side_by_side
from napari_myopic.runtime.progress import checkpoint, share

STRONG = 3
"""Beyond this strength, noise begins to pass for structure."""


def run(image: Any, options: Options, region: Box | None = None) -> Restoration:
    """Deconvolve `image`, or only its `region` (a slice for each axis) as the whole would be."""
    job = plan(image, options)
    is_lazy = region is None and memory.should_be_lazy(job)
    if region is None and not is_lazy:
        memory.check_room(job)
        if not isinstance(job.image, np.ndarray):
            checkpoint("Reading")
            job = replace(job, image=np.asarray(job.image))
    job = with_planes_settled(job, image)
    fitted, chosen, end = stage_ends(job, region, is_lazy)
    if (fit := options.fit) is None:
        with share(0, fitted):
            fit, found = fit_all(job), []
    else:
        fit = for_this_stack(job, fit)
        found = job.notes + findings_on_reuse(job, fit)

    adapts = options.fit is not None or len(groups(job.layout, fit.is_per_time)[0]) > 1
    settings: list[Setting] = []
    if options.is_sharp:
        with share(fitted, chosen, " on trial"):
            settings = _settings(job, fit, adapts)
        restorers = list(map(options.restorer, fit.channels, settings))
    else:
        restorers = list(map(options.restorer, fit.channels))
    restorer = tiles.TileRestorer(job.surveyor, restorers, fit.is_per_time, adapts)
    restored: Any
    std: Any
    if is_lazy:
        from napari_myopic.pipeline.lazy import lazy_outputs  # dask is slow to import

        restored, std = lazy_outputs(restorer, tiles.cuts(job.layout.frame_shape, restorers))
        found += _surveyed_defects(job, fit)
        job.surveyor.release_tiles()
    else:
        if not adapts:  # Otherwise the first frame needs them, and releases them.
            job.surveyor.release_tiles()
        box = region or tuple(slice(0, side) for side in job.layout.shape)
        with share(chosen, end):
            restored, std, tallies = _restore(restorer, box, options)
        frame_size = math.prod(restored.shape[job.layout.axes.index(a)] for a in job.layout.blurred)
        found += fit.placed([defects_met(tally, frame_size) for tally in tallies])
        if region is None:
            pairs = zip(tallies, fit.channels, strict=True)
            found += fit.placed([harms(tally) + ringing(tally, own) for tally, own in pairs])
    with share(end, 1):
        judging = _judged(job, restorer, None if is_lazy else restored, region)
    assessments, about_the_result = zip(*judging, strict=True)
    found += fit.placed(about_the_result)
    if options.strength > STRONG and not all(channel.unchanged for channel in fit.channels):
        found = [*found, Finding("too_strong", {"strength": float(options.strength)})]
    psf, psf_axes = stacked_psf(fit, job.layout)
    result = Restoration(
        restored, std, psf, psf_axes, fit, (), tuple(settings), Origin.of(restorer), assessments
    )
    return result.with_findings([*fit.findings, *found, *job.about_its_axes(fit)])


def _settings(job: Job, fit: ImageFit, adapts: bool) -> list[Setting]:
    """Of "sharp", for each channel. They come from the survey, so previews and tiles agree."""

    def setting_of(number: int) -> Setting:
        channel, frames = fit.channels[number], each[number]
        survey = job.surveyor.survey(frames)
        level = level_of(survey, channel, has_floor=True) if adapts else AS_FITTED
        return best_setting(at_level(channel, level), survey)

    each = groups(job.layout, fit.is_per_time)
    return memory.surveys_side_by_side(setting_of, range(len(each)))


def _judged(
    job: Job, restorer: tiles.TileRestorer, restored: np.ndarray | None, region: Box | None
) -> list[tuple[Assessment, list[Finding]]]:
    """Each of the fit's channels where it has the most structure, or else within the `region`."""
    layout, is_reused = job.layout, job.options.fit is not None
    each = groups(layout, restorer.is_per_time)
    places: list[Place | None] = [job.surveyor.best_place(frames) for frames in each]
    corner = dict.fromkeys(layout.axes, 0)
    if region is not None:
        corner = {axis: span.start for axis, span in zip(layout.axes, region, strict=True)}
        inside = [(frame, box) for frame, box, _ in restorer.covering(region)]
        places = [next((one for one in inside if one[0] in frames), None) for frames in each]

    def read(frame: Frame, box: Box) -> np.ndarray:
        starts = (corner[axis] for axis in layout.blurred)
        box = tuple(slice(b.start - s, b.stop - s) for b, s in zip(box, starts, strict=True))
        return layout.read(restored, {axis: i - corner[axis] for axis, i in frame.items()}, box)

    def at(place: Place | None) -> tuple[Assessment, list[Finding]]:
        if place is None:
            return Assessment(), []
        return judged(restorer, place, None if restored is None else read, is_reused)

    return memory.surveys_side_by_side(at, places)


def with_planes_settled(job: Job, image: Any) -> Job:
    """Plane by plane, if a stack's planes share no detail. `image` is as the user gave it."""
    if not (job.may_split_planes and _has_unrelated_planes(job)):
        return job
    split = plan(image, replace(job.options, planewise=True))
    return replace(split, image=job.image, notes=[Finding("unrelated_planes"), *split.notes])


def _has_unrelated_planes(job: Job) -> bool:
    """In every channel that has the signal to tell."""
    is_unrelated = False
    for frames in groups(job.layout, job.options.fit_each_time)[: len(job.layout.channels)]:
        planes = job.surveyor.survey(frames).planes
        if planes.is_related:
            return False
        is_unrelated |= planes.is_unrelated
    return is_unrelated


def _surveyed_defects(job: Job, fit: ImageFit) -> list[Finding]:
    """A lazy run has restored nothing yet, so it can only speak of the tiles that the fit saw."""
    by_channel = []
    for channel, frames in zip(fit.channels, groups(job.layout, fit.is_per_time), strict=True):
        counts: Counter[str] = Counter()
        for defects in job.surveyor.survey(frames).defects:
            masks = defects.given(channel.tells_hot_pixels).masks
            counts.update({kind: int(mask.sum()) for kind, mask in masks.items()})
        by_channel.append(
            [Finding(kind, {"count": count, "is_partial": True}) for kind, count in counts.items()]
        )
    return fit.placed(by_channel)


def _restore(
    restorer: tiles.TileRestorer, region: Box, options: Options
) -> tuple[np.ndarray, np.ndarray, list[Tally]]:
    layout = restorer.layout
    shape = tuple(span.stop - span.start for span in region)
    places = restorer.covering(region)
    outputs = [np.empty(shape, np.float32) for _ in range(2)] if len(places) > 1 else []

    def restore_tile(tile: tiles.Placed) -> Tally:
        frame, box, target = tile
        checkpoint("Restoring")
        part = restorer.restore(frame, box)
        pair = [layout.to_input_order(array) for array in (part.image, part.std)]
        if outputs:
            outputs[0][target], outputs[1][target] = pair
        else:  # The only tile is the output, and needs no copy.
            outputs.extend(np.ascontiguousarray(one, np.float32).reshape(shape) for one in pair)
        return part.tally

    each = memory.working_bytes(math.prod(layout.frame_shape), options)
    # The outputs take their memory only as they are filled.
    room = memory.room_for_jobs() - sum(output.nbytes for output in outputs) / 2
    by_tile = side_by_side(restore_tile, places, each, room)
    tallies = [Tally() for _ in restorer.restorers]
    for (frame, _, _), tally in zip(places, by_tile, strict=True):
        if (channel := tiles.channel_of(layout, frame, restorer.is_per_time)) is not None:
            tallies[channel] += tally
    return outputs[0], outputs[1], tallies
