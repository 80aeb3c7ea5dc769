"""Compare a result, as the user gets it, with that image's own data."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from napari_myopic.findings import Finding
from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.judge import tuning
from napari_myopic.judge.assessment import Assessment, assessed
from napari_myopic.judge.outcome import defects_met, defects_seen, harms, ringing, structure_lost
from napari_myopic.layout import Frame, Layout, as_array, channel_of
from napari_myopic.model.camera import without_tail
from napari_myopic.model.frequencies import Box, as_volume, corner_of, shifted, whole_of
from napari_myopic.model.psf.base import measured_widths
from napari_myopic.options import Options
from napari_myopic.pipeline import budget
from napari_myopic.pipeline.job import Job
from napari_myopic.pipeline.restoration import Restoration, RestoredArrays
from napari_myopic.pipeline.tiles import TileRestorer
from napari_myopic.restore.restorer import UnchangedRestorer
from napari_myopic.runtime.progress import checkpoint, counted
from napari_myopic.survey.sample import most_structured_part
from napari_myopic.survey.surveyor import Survey


def judged(
    job: Job, fit: ImageFit, restorer: TileRestorer, outputs: RestoredArrays
) -> tuple[tuple[Assessment, ...], list[Finding]]:
    """Each of the fit's channels, where it has the most structure or else within the region."""

    def channel(frames: list[Frame]) -> tuple[Assessment, list[Finding]]:
        places = [job.surveyor.best_place(frames)]
        if job.region is not None:
            places = [(frame, box) for frame, box, _ in restorer.covering(job.region)]
        if (place := next((one for one in places if one[0] in frames), None)) is None:
            return Assessment(), []
        return _judged_at(job, restorer, outputs, *place)

    assessments, lost = zip(*budget.surveys_side_by_side(channel, job.groups), strict=True)
    found = [*_from_tallies(job, fit, restorer, outputs), *fit.placed(lost)]
    is_changed = not all(channel.unchanged for channel in fit.channels)
    if job.options.strength > tuning.STRONG and is_changed:
        found.append(Finding("too_strong", {"strength": float(job.options.strength)}))
    return assessments, found + job.about_its_axes(fit)


def _from_tallies(
    job: Job, fit: ImageFit, restorer: TileRestorer, outputs: RestoredArrays
) -> list[Finding]:
    layout, tallies = job.layout, outputs.tallies
    if job.is_lazy:
        return fit.placed([defects_seen(tally) for tally in tallies])
    sides = [outputs.image.shape[layout.axes.index(axis)] for axis in layout.blurred]
    found = fit.placed([defects_met(tally, math.prod(sides)) for tally in tallies])
    # Light rightly crosses the border of a region that is narrow beside the blur.
    least = np.minimum(2 * np.max([r.halo for r in restorer.restorers], axis=0), layout.frame_shape)
    if (sides >= least).all():
        pairs = zip(tallies, fit.channels, strict=True)
        found += fit.placed([harms(tally) + ringing(tally, own) for tally, own in pairs])
    return found


def _judged_at(
    job: Job, restorer: TileRestorer, outputs: RestoredArrays, frame: Frame, box: Box
) -> tuple[Assessment, list[Finding]]:
    """On the most structured part of `box`. Of a lazy or moved result, that is restored now."""
    checkpoint("Checking the result")
    layout, own = job.layout, restorer.for_frame(frame)
    if isinstance(own, UnchangedRestorer):
        return Assessment(), []
    data = layout.read(job.image, frame, box)
    # A part of a periodic image is not periodic.
    size = data.shape if own.is_periodic else tuning.JUDGED_PART[data.ndim]
    part = most_structured_part(data, size)
    box, found = shifted(part, [side.start for side in box]), []
    if job.is_lazy or restorer.move_of(frame):
        restored = restorer.restore_unmoved(frame, box)
        image, found = restored.image, harms(restored.tally) if job.is_lazy else []
    else:
        starts = dict(zip(layout.axes, (side.start for side in job.box), strict=True))
        inside = shifted(box, [-starts[axis] for axis in layout.blurred])
        image = layout.read(outputs.image, {a: i - starts[a] for a, i in frame.items()}, inside)
    survey = Survey([np.ascontiguousarray(data[part])], is_periodic=False)
    if (sample := survey.sample(own.fit.tells_hot_pixels, own.fit.tail)) is None:
        return Assessment(), found
    checkpoint("Checking the result")
    assessment = assessed(sample, image, own, corner_of(box))
    if own.prior_divisor < 1:  # The user asked for detail to be smoothed away.
        return assessment, found
    cause = _likeliest_cause(own.fit, is_reused=job.options.fit is not None)
    return assessment, found + structure_lost(assessment, cause)


def _likeliest_cause(fit: ChannelFit, is_reused: bool) -> str:
    psf = fit.posterior.psf
    if is_reused:
        return "fit"
    if psf.is_known:
        return "psf"
    if psf.is_width_given:
        return "optics"
    return "haze" if fit.is_hazy else "image"


def residual(image: Any, axes: str, result: Restoration, options: Options) -> np.ndarray:
    """(data - PSF * restoration) / noise; NaN along the frame, where light comes from outside."""
    if not isinstance(result.image, np.ndarray):
        raise ValueError("This image is too large for a residual layer. Use a crop of it.")
    image, fit = as_array(image), result.fit
    layout = Layout(axes, image.shape, planewise=fit.channels[0].grid.ndim == 2)
    whole = (slice(None),) * len(layout.blurred)
    out, frames = np.zeros(image.shape, np.float32), layout.frames({})
    # Each prior treats a PSF's long tails in its own way, and is judged by its own blur.
    restorers = options.restorers(fit, result.settings)
    tiles = result.origin.restorer() if result.origin and result.origin.moves else None
    for frame in counted(frames, "Computing the residual"):
        index = channel_of(layout, frame, fit.is_per_time)
        if index is None or isinstance(restorers[index], UnchangedRestorer):
            continue
        channel = fit.channels[index]
        arrays = [layout.read(source, frame, whole) for source in (image, result.image)]
        if tiles is not None and tiles.move_of(frame):
            arrays[1] = tiles.restore_unmoved(frame, whole_of(layout.frame_shape)).image
        data, scene = (array - channel.camera.background for array in arrays)
        blur = restorers[index].forward_blur()
        model = blur.forward(as_volume(scene)).reshape(scene.shape)
        left = without_tail(data, channel.tail) - model
        if blur.undoes_all_haze:  # Much of it came from outside the stack, and is smooth.
            glow = ndimage.gaussian_filter(np.nan_to_num(left), (0, *channel.widths[1:]))
            left, model = left - glow, model + glow
        left /= np.sqrt(channel.camera.variance(model))
        for axis, width in enumerate(measured_widths(channel.kernel)):
            if margin := min(round(width), left.shape[axis] // 4):
                lines = np.moveaxis(left, axis, 0)
                lines[:margin] = lines[-margin:] = np.nan
        out[layout.index(frame, whole)] = layout.to_input_order(left)
    return out
