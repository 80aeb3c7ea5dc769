"""To cells of several pixels, on which slowly changing maps are cheaper, and back."""

import numpy as np
from scipy import ndimage

from napari_myopic.model.frequencies import Shape
from napari_myopic.runtime.threads import as_volume, compiled, over_rows

CELL = (1, 2, 2)
"""The finest cell, in pixels along z, y and x. The compiled loops rely on its size."""


@compiled
def repeat_twice(cells: np.ndarray, out: np.ndarray) -> None:
    """From a row of such cells to its pixels."""
    for x in range(len(cells)):
        out[2 * x] = out[2 * x + 1] = cells[x]


def cell_means(image: np.ndarray, stride: Shape) -> np.ndarray:
    """Average over cells of `stride` pixels; a last, partial cell repeats the edge."""
    if max(stride) == 1:
        return image
    out = np.empty(
        [-(-side // step) for side, step in zip(image.shape, stride, strict=True)], np.float32
    )
    steps = np.array((1, *stride)[-3:])
    over_rows(_average, as_volume(out), as_volume(np.ascontiguousarray(image, np.float32)), steps)
    return out


@compiled
def _average(first: int, last: int, out: np.ndarray, image: np.ndarray, stride: np.ndarray) -> None:
    (_, height, width), (planes, rows, columns) = out.shape, image.shape
    line, share = np.empty(width * stride[2], np.float32), np.float32(1 / stride.prod())
    for row in range(first, last):
        z, y = row // height, row % height
        line[:] = 0
        for plane in range(z * stride[0], (z + 1) * stride[0]):
            for inner in range(y * stride[1], (y + 1) * stride[1]):
                source = image[min(plane, planes - 1), min(inner, rows - 1)]
                for x in range(columns):
                    line[x] += source[x]
        line[columns:] = line[columns - 1]
        for x in range(width):
            total = np.float32(0)
            for inner in range(x * stride[2], (x + 1) * stride[2]):
                total += line[inner]
            out[z, y, x] = total * share


def enlarged(cells: np.ndarray, stride: Shape, shape: Shape) -> np.ndarray:
    """Interpolate linearly from cells of `stride` pixels back to `shape`."""
    if max(stride) == 1:
        return cells
    out = np.empty(shape, np.float32)
    steps = np.array((1, *stride)[-3:])
    over_rows(
        _interpolate, as_volume(out), as_volume(np.ascontiguousarray(cells, np.float32)), steps
    )
    return out


def widely_smoothed(image: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A Gaussian filter that works at half the resolution along the axes where it is wide."""
    stride = tuple(2 if sigma > 2 else 1 for sigma in sigmas)
    smooth = ndimage.gaussian_filter(cell_means(image, stride), sigmas / stride, truncate=3)
    return enlarged(smooth, stride, image.shape)


@compiled
def _between(index: int, step: int, count: int) -> tuple[int, int, np.float32]:
    place = min(max((index + 0.5) / step - 0.5, 0.0), count - 1.0)
    return int(place), min(int(place) + 1, count - 1), np.float32(place - int(place))


@compiled
def _interpolate(
    first: int, last: int, out: np.ndarray, cells: np.ndarray, stride: np.ndarray
) -> None:
    _, height, width = out.shape
    left, right, share = (
        np.empty(width, np.uint32),
        np.empty(width, np.uint32),
        np.empty(width, np.float32),
    )
    for x in range(width):
        left[x], right[x], share[x] = _between(x, stride[2], cells.shape[2])
    line = np.empty(cells.shape[2], np.float32)
    for row in range(first, last):
        above, below, down = _between(row // height, stride[0], cells.shape[0])
        back, front, along = _between(row % height, stride[1], cells.shape[1])
        a, b, c, d = (
            cells[above, back],
            cells[above, front],
            cells[below, back],
            cells[below, front],
        )
        for x in range(len(line)):
            upper = a[x] + along * (b[x] - a[x])
            line[x] = upper + down * (c[x] + along * (d[x] - c[x]) - upper)
        target = out[row // height, row % height]
        for x in range(width):
            target[x] = line[left[x]] + share[x] * (line[right[x]] - line[left[x]])
