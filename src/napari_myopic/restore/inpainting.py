"""Replace masked pixels by their mean given the known data.

Filtering data completed in this way gives the exact posterior mean. The completion minimises
|W y|^2, where W is the `whitener`: the filter that turns the data into white noise.
"""

import numpy as np

from napari_myopic.restore import tuning
from napari_myopic.restore.problem.operators import Convolution
from napari_myopic.runtime.progress import checkpoint


def fill_masked(data: np.ndarray, unknown: np.ndarray, whitener: np.ndarray) -> None:
    """By conjugate gradients, in place. `whitener` is a half spectrum on the grid of `data`."""
    where, precision = np.flatnonzero(unknown), Convolution(abs(whitener) ** 2, data.shape)

    def gradient_at(image: np.ndarray) -> np.ndarray:
        return precision.forward(image).ravel()[where]

    residual = -gradient_at(data).astype(float)
    direction, energy, canvas = residual.copy(), residual @ residual, np.zeros_like(data)
    for _ in range(tuning.FILLING_STEPS):
        if abs(residual).max() < tuning.FILLING_TOLERANCE:
            break
        checkpoint("Filling masked pixels")
        canvas.ravel()[where] = direction
        response = gradient_at(canvas)
        curvature = direction @ response
        if curvature <= 0:
            break
        data.ravel()[where] += energy / curvature * direction
        residual -= energy / curvature * response
        energy, previous = residual @ residual, energy
        direction = residual + energy / previous * direction
