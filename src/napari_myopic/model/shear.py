"""A stack whose every plane is displaced from the last, as a stage scan leaves it."""

import numpy as np
from scipy import fft, ndimage

from napari_myopic.model.frequencies import Shape

Shear = tuple[float, float]
"""Pixels along y and x, from one plane to the next."""
UPRIGHT: Shear = (0.0, 0.0)


def displacement(shear: Shear, planes: np.ndarray, shape: Shape) -> np.ndarray:
    """The factor on the lateral half spectra of the `planes` so numbered that shears them."""
    turns = shear[0] * fft.fftfreq(shape[-2])[:, None] + shear[1] * fft.rfftfreq(shape[-1])
    return np.exp(np.complex64(-2j * np.pi) * np.multiply.outer(planes, turns, dtype=np.float32))


def sheared_spectrum(function: np.ndarray, shear: Shear, shape: Shape) -> np.ndarray:
    """The half spectrum of a kernel, once that kernel is sheared about its middle plane."""
    planes = fft.fftfreq(shape[0], 1 / shape[0])
    return fft.fft(fft.ifft(function, axis=0) * displacement(shear, planes, shape), axis=0)


def sheared_kernel(kernel: np.ndarray, shear: Shear) -> np.ndarray:
    """Of a centred kernel, which grows as far as it must."""
    if shear == UPRIGHT:
        return kernel
    reach = len(kernel) // 2
    kernel = np.pad(kernel, [(0, 0), *[(int(np.ceil(abs(step) * reach)),) * 2 for step in shear]])
    planes = [ndimage.shift(plane, np.multiply(shear, z)) for z, plane in enumerate(kernel, -reach)]
    kernel = np.maximum(planes, 0)
    return kernel / kernel.sum()
