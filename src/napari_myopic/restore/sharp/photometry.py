"""Correct the bias in total light that the prior, the floor and the data term leave.

The prior shrinks faint objects, the data term gives totals little weight, and at the floor noise
can only add light.
"""

from functools import partial

import numpy as np

from napari_myopic.restore import tuning
from napari_myopic.restore.maps.cells import CELL, cell_means, enlarged
from napari_myopic.restore.maps.gaussian import gaussian_filter


def with_light_kept(
    image: np.ndarray, light: np.ndarray, residual: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """One Richardson-Lucy step at a coarse scale: x G(G y / G H x), for a Gaussian window G that
    is wider than the PSF.

    Arrays count from the floor, in units of the noise. Where light is missing, x and H x count as
    one unit more, so that it can come back as a smooth glow where the prior has left nothing to
    scale up. `residual` loses what is corrected.
    """
    smoothed = partial(gaussian_filter, sigmas=tuning.LIGHT_WINDOW * widths / CELL, wraps=False)
    missing, seen = (smoothed(cell_means(part, CELL)) for part in (residual, light))
    predicted = np.maximum(seen - missing, 1e-6) + (missing > 0)
    gain = enlarged(smoothed(np.maximum(missing / predicted, -1)), CELL, image.shape)
    glow = np.maximum(gain, 0)
    residual -= gain * (light - residual) + glow
    gain += 1
    return np.add(np.multiply(image, np.maximum(gain, 0, out=gain), out=gain), glow, out=gain)
