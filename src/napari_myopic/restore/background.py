"""The level that the sharp prior keeps the scene above, and the bias that doing so leaves."""

import numpy as np
from scipy import ndimage

from napari_myopic.restore.local_variance import cell_means, enlarged

_CELL = 8
_FAINT_SIGMAS = 2.0


def local_floor(data: np.ndarray, floor: float, noise: float, zero: float) -> np.ndarray | float:
    """`floor`, lowered wherever the data lie clearly below it.

    The fit may not have seen this part of the image, or this image at all, and a floor that is too
    high would clip. `zero` is the level of no light, which is passed only by data below it.
    """
    stride = (1, _CELL, _CELL)[-data.ndim :]
    darkest = cell_means(data, stride) + 5 * noise / _CELL
    if darkest.min() >= floor:
        return float(floor)
    lowered = floor - 2 * np.maximum(floor - darkest, 0)
    lowered = np.where(darkest >= zero, np.maximum(lowered, min(zero, floor)), lowered)
    lowered = ndimage.uniform_filter(ndimage.minimum_filter(lowered, 5), 3)
    return enlarged(lowered.astype(np.float32), stride, data.shape)


def without_rectified_noise(
    image: np.ndarray, blurred: np.ndarray, data: np.ndarray, noise: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Rescale the faint part of `image` so that each neighbourhood keeps the data's intensity.

    At the floor, noise can only add light, which would inflate the total by some per cent. Bright
    objects carry none of that bias, and are left alone. All levels count from the floor.
    """
    stride = (1, _CELL, _CELL)[-image.ndim :]
    sigmas = np.maximum(2 * widths, (2, 12, 12)[-image.ndim :]) / stride
    faint = image / (1 + (blurred**2 / (_FAINT_SIGMAS**2 * noise)) ** 2)
    excess, available = (
        ndimage.gaussian_filter(cell_means(part, stride), sigmas, truncate=2.5)
        for part in (blurred - data, faint)
    )
    faint *= enlarged(np.clip(excess / (available + np.float32(1e-6)), -1, 1), stride, image.shape)
    return image - faint
