"""Replace unknown data by their mean given the known data: masked pixels, and the outside.

Filtering data completed in this way gives the exact posterior mean. The completion minimises
|W y|^2, where W is the `whitener`: the filter that turns the data into white noise.
"""

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import inverse_transform, transfer_of
from napari_myopic.model.steps import Progress, Steps

_MASK_STEPS = 40
_OUTSIDE_STEPS = 20
_COLUMNS_AT_ONCE = 1024


def fill_masked(data: np.ndarray, unknown: np.ndarray, whitener: np.ndarray) -> Steps[None]:
    """By conjugate gradients, in place. `whitener` is a half spectrum on the grid of `data`."""
    where, gains = np.flatnonzero(unknown), abs(whitener) ** 2

    def pull(image: np.ndarray) -> np.ndarray:
        return inverse_transform(fft.rfftn(image, workers=-1) * gains, data.shape).ravel()[where]

    residual = -pull(data).astype(float)
    direction, energy, canvas = residual.copy(), residual @ residual, np.zeros_like(data)
    for _ in range(_MASK_STEPS):
        if abs(residual).max() < 0.02:
            break
        yield Progress("Filling masked pixels", 0.3)
        canvas.ravel()[where] = direction
        response = pull(canvas)
        curvature = direction @ response
        if curvature <= 0:
            break
        data.ravel()[where] += energy / curvature * direction
        residual -= energy / curvature * response
        energy, previous = residual @ residual, energy
        direction = residual + energy / previous * direction


def fill_outside(data: np.ndarray, axis: int, first: int, count: int, whitener: np.ndarray) -> None:
    """Refill, in place, the `count` slices from `first` on along `axis`, wrapping around its end.

    They start as a mirror image, whose kink at the frame would ring. `whitener` is a centred
    kernel. Across the other axes each frequency is a small problem of its own.
    """
    lines, kernel = np.moveaxis(data, axis, 0), np.moveaxis(whitener, axis, 0)
    length = min(fft.next_fast_len(count + len(kernel)), len(lines))
    guard = (length - count) // 2
    rows = (first - guard + np.arange(length)) % len(lines)
    gap, across = slice(guard, guard + count), tuple(range(1, data.ndim))
    slab = fft.rfftn(lines[rows], axes=across, workers=-1)
    columns = slab.reshape(length, -1)
    gains = transfer_of(kernel, (length, *lines.shape[1:])).real.reshape(length, -1) ** 2
    # Where the noise outweighs the signal, the filter passes nothing of a kink either.
    in_band = np.flatnonzero(gains.min(axis=0) < 0.5)
    for start in range(0, len(in_band), _COLUMNS_AT_ONCE):
        some = in_band[start : start + _COLUMNS_AT_ONCE]
        columns[gap, some] += _corrections(columns.T[some], gains.T[some], gap).T
    lines[rows[gap]] = fft.irfftn(slab[gap], lines.shape[1:], axes=across, workers=-1)


def _corrections(lines: np.ndarray, gains: np.ndarray, gap: slice) -> np.ndarray:
    """Conjugate gradients on every line at once."""

    def pull(values: np.ndarray) -> np.ndarray:
        transform = fft.fft(values, workers=-1)
        transform *= gains
        return fft.ifft(transform, overwrite_x=True, workers=-1)[:, gap]

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.vecdot(a, b).real[:, None]

    residual = -pull(lines)
    canvas, change = np.zeros_like(lines), np.zeros_like(residual)
    direction = canvas[:, gap]
    direction[:], energy = residual, dot(residual, residual)
    least = 1e-9 * energy + np.float32(1e-20)
    for _ in range(_OUTSIDE_STEPS):
        response = pull(canvas)
        curvature = dot(direction, response)
        stride = np.where((energy > least) & (curvature > 0), energy, 0) / np.maximum(
            curvature, 1e-30
        )
        change += stride * direction
        residual -= stride * response
        energy, previous = dot(residual, residual), energy
        direction *= (stride > 0) * energy / np.maximum(previous, 1e-30)
        direction += residual
    return change
