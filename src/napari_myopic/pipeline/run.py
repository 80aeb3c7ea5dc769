"""The two stages, fit and restore, as generators of progress steps."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.inference.defects import find_defects, pixel_noise
from napari_myopic.inference.fitting import fit_channel
from napari_myopic.model.steps import Progress, Steps, as_part
from napari_myopic.pipeline import memory, tiles
from napari_myopic.pipeline.defect_notes import defect_notes
from napari_myopic.pipeline.job import Job, plan
from napari_myopic.pipeline.layout import Box, Frame, Layout
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.result import Fit, Result, labelled
from napari_myopic.pipeline.survey import survey
from napari_myopic.restore.block import Restorer
from napari_myopic.restore.sharp import SharpRestorer
from napari_myopic.restore.smooth import SmoothRestorer

OTHER_NOISE = 2.0
"""A reused fit is questioned when the noise differs by more than this factor."""


def run(image: Any, options: Options, region: Box | None = None) -> Steps[Result]:
    """Deconvolve `image`, or only its `region` (a slice for each axis) as the whole would be."""
    job = plan(image, options)
    is_lazy = region is None and memory.should_be_lazy(job)
    if region is None and not is_lazy:
        memory.check_room(job)
        if not isinstance(job.image, np.ndarray):
            yield Progress("Reading", 0.0)
            job = replace(job, image=np.asarray(job.image))
    share = 0.15 if options.is_sharp else 0.5
    if options.fit is None:
        fit, notes = (yield from as_part(_fit(job), 0, share)), []
    else:
        fit, notes = (
            options.fit,
            job.notes + (yield from as_part(_reuse_notes(job, options.fit), 0, 0.05)),
        )

    kind = SharpRestorer if options.is_sharp else SmoothRestorer
    restorers: list[Restorer] = [
        kind(channel, options.is_periodic, float(options.strength)) for channel in fit._channels
    ]
    restorer = tiles.TileRestorer(job.image, job.layout, restorers, fit._is_per_time)
    restored: Any
    std: Any
    if is_lazy:
        from napari_myopic.pipeline.lazy import lazy_outputs  # dask is slow to import

        restored, std = lazy_outputs(restorer, tiles.cuts(job.layout.frame_shape, restorers))
        notes += yield from as_part(_surveyed_defects(job, fit), share, 1)
    else:
        region = region or tuple(slice(0, side) for side in job.layout.shape)
        restored, std, found = yield from as_part(_restore(restorer, region, fit), share, 1)
        notes += found
    psf, psf_axes = _stacked_psf(fit, job.layout)
    return Result(restored, std, psf, [*fit.warnings, *notes], fit, psf_axes)


def _groups(layout: Layout, is_per_time: bool) -> list[list[Frame]]:
    """The frames that share each fit."""
    times = [{"T": t} for t in range(layout.size("T"))] if is_per_time else [{}]
    return [layout.frames(time | channel) for time in times for channel in layout.channels]


def _fit(job: Job) -> Steps[Fit]:
    layout, rng = job.layout, np.random.default_rng(job.options.rng)
    is_per_time = job.options.fit_each_time and "T" in layout.axes
    # One seed for all, so that a channel gets the same fit alone as among others.
    groups, channels, seed = _groups(layout, is_per_time), [], rng.integers(2**63)
    has_finite = False
    for number, frames in enumerate(groups):
        start, length = number / len(groups), 1 / len(groups)
        suffix = f" ({number + 1} of {len(groups)})" if len(groups) > 1 else ""
        sample = yield from as_part(survey(job, frames), start, start + length / 10, suffix)
        has_finite = has_finite or any(np.isfinite(tile).any() for tile in sample)
        fitting = fit_channel(
            sample, job.models[number % len(job.models)], np.random.default_rng(seed)
        )
        channels.append((yield from as_part(fitting, start + length / 10, start + length, suffix)))
    if not has_finite:
        raise ValueError("The image is all NaN or infinite. Check the step that produced it.")
    leading = (layout.size("T"),) * is_per_time + (len(layout.channels),) * bool(layout.channels[0])
    return Fit(tuple(channels), leading, is_per_time, tuple(job.notes))


def _reuse_notes(job: Job, fit: Fit) -> Steps[list[str]]:
    notes, groups = [], _groups(job.layout, fit._is_per_time)
    for label, channel, frames in zip(fit._labels, fit._channels, groups, strict=True):
        sample = yield from survey(job, frames)
        noise = float(np.median([pixel_noise(tile) for tile in sample]))
        if channel.is_blank and _has_structure(sample[0]):
            sentence = (
                "The fit was made on an image with no signal, so it knows no blur, but this image "
                "has some. Fit it afresh, or use the fit of a stained sample."
            )
            raise ValueError(labelled(label, sentence))
        if (
            noise
            and channel.pixel_noise
            and abs(math.log(noise / channel.pixel_noise)) > math.log(OTHER_NOISE)
        ):
            sentence = (
                f"This image is {noise / channel.pixel_noise:.2g} times as noisy as the one that "
                "was "
                "fitted, so the restoration and its std may be wrong. Fit it afresh."
            )
            notes.append(labelled(label, sentence))
    return notes


def _has_structure(tile: np.ndarray) -> bool:
    """Whether neighbouring pixels are alike, which in noise they are not."""
    known = np.isfinite(tile)
    if not known.any():
        return False
    centred = np.where(known, tile - tile[known].mean(dtype=float), 0)
    return bool(np.sum(centred[..., 1:] * centred[..., :-1]) > 0.2 * np.sum(centred**2))


def _surveyed_defects(job: Job, fit: Fit) -> Steps[list[str]]:
    """A lazy run has restored nothing yet, so it can only speak of the tiles that the fit saw."""
    notes, groups = [], _groups(job.layout, fit._is_per_time)
    for label, channel, frames in zip(fit._labels, fit._channels, groups, strict=True):
        counts: Counter[str] = Counter()
        for tile in (yield from survey(job, frames)):
            masks = find_defects(tile, channel.pixel_noise).masks
            counts.update({kind: int(mask.sum()) for kind, mask in masks.items()})
        notes += [
            labelled(label, note) for note in defect_notes(counts, 0, "In the part examined, ")
        ]
    return notes


def _restore(
    restorer: tiles.TileRestorer, region: Box, fit: Fit
) -> Steps[tuple[np.ndarray, np.ndarray, list[str]]]:
    layout = restorer.layout
    spans = dict(zip(layout.axes, region, strict=True))
    frames = [
        f
        for f in layout.frames({})
        if all(spans[a].start <= i < spans[a].stop for a, i in f.items())
    ]
    origin = [spans[axis].start for axis in layout.blurred]
    extent = tuple(spans[axis].stop - spans[axis].start for axis in layout.blurred)
    boxes = tiles.boxes(tiles.cuts(extent, restorer.restorers))
    shape = tuple(span.stop - span.start for span in region)
    counts: list[Counter[str]] = [Counter() for _ in fit._channels]
    total, done = len(frames) * len(boxes), 0
    # A single tile is the output, so none is set aside while it needs the memory.
    image, std = (np.empty(shape if total > 1 else 0, np.float32) for _ in range(2))
    for frame in frames:
        found: Counter[str] = Counter()
        for box in boxes:
            placed = tuple(slice(b.start + o, b.stop + o) for b, o in zip(box, origin, strict=True))
            yield Progress("Restoring", done / total)
            part = yield from as_part(
                restorer.restore(frame, placed), done / total, (done + 1) / total
            )
            pair = [layout.to_input_order(array) for array in (part.image, part.std)]
            if total == 1:
                image, std = (np.ascontiguousarray(a, np.float32).reshape(shape) for a in pair)
            else:
                target = layout.index({a: i - spans[a].start for a, i in frame.items()}, box)
                image[target], std[target] = pair
            found.update(part.counts)
            done += 1
            del part, pair
        if (channel := tiles.channel_of(layout, frame, fit._is_per_time)) is not None:
            found["blank"] //= math.prod(extent)
            counts[channel].update(found)
    notes = [
        labelled(label, note)
        for label, count in zip(fit._labels, counts, strict=True)
        for note in defect_notes(count, count["blank"])
    ]
    return image, std, notes


def _stacked_psf(fit: Fit, layout: Layout) -> tuple[np.ndarray, str]:
    kernels = [layout.to_input_order(channel.kernel) for channel in fit._channels]
    sides = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = [
        np.pad(kernel, ((sides - kernel.shape) // 2)[:, None].repeat(2, 1)) for kernel in kernels
    ]
    leading = "T" * fit._is_per_time + "C" * bool(layout.channels[0])
    lengths = [layout.size("T") if axis == "T" else len(layout.channels) for axis in leading]
    spatial = "".join(axis for axis in layout.axes if axis in layout.blurred)
    return np.reshape(padded, (*lengths, *sides)), leading + spatial
