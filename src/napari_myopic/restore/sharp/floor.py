"""The level that the scene is kept above."""

import numpy as np
from scipy import ndimage

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.survey.tuning import SIGNIFICANT
from napari_myopic.restore.extent import ALIGNMENT
from napari_myopic.restore.maps.cells import cell_means, enlarged


def no_light(fit: ChannelFit) -> float:
    """An intensity of 0, in units of the noise and counted from the background."""
    return -fit.camera.background / fit.noise_std


def local_floor(data: np.ndarray, fit: ChannelFit) -> np.ndarray | float:
    """The fit's floor, lowered wherever the data (z, y, x) lie clearly below it.

    The fit may not have seen this part of the image, or this image at all, and a floor that is too
    high would clip. It goes below an intensity of 0 only where the data do.
    """
    camera, zero, side = fit.camera.in_units_of(fit.noise_std), no_light(fit), ALIGNMENT
    floor, cell = camera.floor, (1, side, side)
    error = np.sqrt(camera.background_variance) / side
    darkest = cell_means(data, cell) + SIGNIFICANT * error
    if darkest.min() >= floor:
        return float(floor)
    lowered = np.where(darkest < floor, darkest - (SIGNIFICANT + 1) * error, floor)
    lowered = np.where(darkest >= zero, np.maximum(lowered, min(zero, floor)), lowered)
    # The minimum filter is the wider, so that smoothing raises no cell again.
    lowered = ndimage.uniform_filter(ndimage.minimum_filter(lowered, 5), 3)
    return enlarged(lowered.astype(np.float32), cell, data.shape)
