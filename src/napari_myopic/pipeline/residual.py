"""What the restoration leaves unexplained, in units of the noise."""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_myopic.inference.survey.tail import without_tail
from napari_myopic.model.psf.base import measured_widths
from napari_myopic.pipeline.layout import Layout, as_array
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.tiles import channel_of
from napari_myopic.runtime.progress import counted
from napari_myopic.runtime.threads import as_volume


def residual(image: Any, axes: str, result: Restoration, options: Options) -> np.ndarray:
    """(data - PSF * restoration) / noise; NaN along the frame, where light comes from outside."""
    if not isinstance(result.image, np.ndarray):
        raise ValueError("This image is too large for a residual layer. Use a crop of it.")
    image, fit = as_array(image), result.fit
    layout = Layout(axes, image.shape, planewise=fit.channels[0].grid.ndim == 2)
    whole = (slice(None),) * len(layout.blurred)
    out, frames = np.zeros(image.shape, np.float32), layout.frames({})
    # Each prior treats a PSF's long tails in its own way, and is judged by its own blur.
    restorers = [
        options.restorer(channel, *result.settings[number : number + 1])
        for number, channel in enumerate(fit.channels)
    ]
    for frame in counted(frames, "Computing the residual"):
        index = channel_of(layout, frame, fit.is_per_time)
        if index is None or (channel := fit.channels[index]).unchanged:
            continue
        data, scene = (
            layout.read(source, frame, whole) - channel.camera.background
            for source in (image, result.image)
        )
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
