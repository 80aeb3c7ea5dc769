"""What the restoration leaves unexplained, in units of the noise."""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_myopic.model.frequencies import inverse_transform, transfer_of
from napari_myopic.model.psf.base import measured_widths
from napari_myopic.model.steps import Progress, Steps
from napari_myopic.pipeline.layout import Layout, as_array
from napari_myopic.pipeline.result import Result
from napari_myopic.pipeline.tiles import channel_of
from napari_myopic.restore.block import fast_shape
from napari_myopic.restore.sharp import SharpRestorer
from napari_myopic.restore.smooth import SmoothRestorer

_HAZE_FROM = 4
"""In axial widths. Light from further away arrives as a smooth haze."""


def residual(image: Any, axes: str, result: Result, is_sharp: bool) -> Steps[np.ndarray]:
    """(data - PSF * restoration) / noise; NaN along the frame, where light comes from outside."""
    if not isinstance(result.image, np.ndarray):
        raise ValueError("This image is too large for a residual layer. Use a crop of it.")
    image, fit = as_array(image), result.fit
    layout = Layout(axes, image.shape, planewise=fit._channels[0].grid.ndim == 2)
    whole = (slice(None),) * len(layout.blurred)
    out, frames = np.zeros(image.shape, np.float32), layout.frames({})
    # Each prior treats a PSF's long tails in its own way, and is judged by its own blur.
    sharp = [SharpRestorer(channel, is_periodic=False) for channel in fit._channels]
    smooth = [SmoothRestorer(channel, is_periodic=False) for channel in fit._channels]
    for number, frame in enumerate(frames):
        yield Progress("Computing the residual", number / len(frames))
        index = channel_of(layout, frame, fit._is_per_time)
        if index is None or (channel := fit._channels[index]).unchanged:
            continue
        data, scene = (
            layout.read(source, frame, whole) - channel.camera.background
            for source in (image, result.image)
        )
        if not is_sharp:
            model = _blurred(scene, smooth[index].design.kernels["blur"])
        elif sharp[index].is_hazy:
            model = _blurred_with_haze_of(data, scene, sharp[index])
        else:
            model = _blurred(scene, channel.kernel)
        left = data - model
        left /= np.sqrt(channel.camera.variance(model))
        for axis, width in enumerate(measured_widths(channel.kernel)):
            if margin := min(round(width), left.shape[axis] // 4):
                lines = np.moveaxis(left, axis, 0)
                lines[:margin] = lines[-margin:] = np.nan
        out[layout.index(frame, whole)] = layout.to_input_order(left)
    return out


def _blurred_with_haze_of(data: np.ndarray, scene: np.ndarray, sharp: SharpRestorer) -> np.ndarray:
    """Much of the haze comes from outside the stack, which `scene` does not show."""
    kernel, (axial, *lateral) = sharp.kernel, sharp.widths
    far = max(len(kernel) // 2 - round(_HAZE_FROM * axial), 0)
    model = _blurred(scene, kernel[far : len(kernel) - far])
    return model + ndimage.gaussian_filter(np.nan_to_num(data - model), (0, *lateral))


def _blurred(scene: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    grid = fast_shape(tuple(np.add(scene.shape, kernel.shape)))
    inside = tuple(
        slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, scene.shape, strict=True)
    )
    padded = np.pad(
        scene, [(box.start, n - box.stop) for box, n in zip(inside, grid, strict=True)], "symmetric"
    )
    return inverse_transform(fft.rfftn(padded, workers=-1) * transfer_of(kernel, grid), grid)[
        inside
    ]
