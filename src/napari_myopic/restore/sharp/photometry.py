"""Correct the bias in total light that the prior, the floor and the data term leave.

The prior shrinks faint objects, the data term gives totals little weight, and at the floor noise
can only add light.
"""

import numpy as np

from napari_myopic.restore import tuning
from napari_myopic.restore.maps.cells import CELL, cell_means, enlarged
from napari_myopic.restore.maps.gaussian import gaussian_filter


def with_light_kept(
    image: np.ndarray, light: np.ndarray, residual: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """(x + 1) (G y + 1) / (G H x + 1) - 1, for a Gaussian window G a little wider than the PSF.

    Arrays count from the floor, in units of the noise. So bright objects are rescaled, and light
    that is lost in the noise is added as a smooth background. `residual` loses what is corrected.
    """
    sigmas = tuning.LIGHT_WINDOW * widths / CELL
    missing, seen = (
        gaussian_filter(cell_means(part, CELL), sigmas, wraps=False) for part in (residual, light)
    )
    gain = enlarged(missing / (np.maximum(seen - missing, 0) + 1), CELL, image.shape)
    residual -= gain * (light - residual + 1)
    gain *= image + 1
    return np.maximum(np.add(gain, image, out=gain), 0, out=gain)
