"""A fast Gaussian filter, and cells of several pixels, on which slowly changing maps are cheaper.

The filter is several times as fast as SciPy's where it is narrow along z.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from napari_myopic.model.frequencies import Shape, as_volume
from napari_myopic.runtime.compiling import Volume, compiled
from napari_myopic.runtime.threads import by_planes, over_rows

CELL = (1, 2, 2)
"""The finest cell, in pixels along z, y and x. The compiled loops rely on its size."""


def gaussian_filter(
    volume: np.ndarray, sigmas: np.ndarray, out: np.ndarray | None = None, wraps: bool = True
) -> np.ndarray:
    """Of a float32 (z, y, x) array, which is mirrored at its edges unless it `wraps`.
    `out` must be another array."""
    out = np.empty(volume.shape, np.float32) if out is None else out
    along_z, along_y, along_x = map(_taps, sigmas * (np.array(volume.shape) > 1))
    over_rows(_filter_rows, out, _contiguous(volume), along_z, along_y, along_x, wraps)
    return out


def _contiguous(image: np.ndarray) -> np.ndarray:
    """As the compiled loops take it."""
    is_ready = image.flags.c_contiguous and image.dtype == np.float32
    return image if is_ready else by_planes(np.asarray, image)


def gaussian_gain(sigma: float, frequency: np.ndarray) -> np.ndarray:
    """Of that filter along one axis, at these cycles per pixel."""
    taps = _taps(sigma)
    turns = np.multiply.outer(frequency, np.arange(len(taps)) - len(taps) // 2)
    return (np.cos(2 * np.pi * turns) @ taps / taps.sum(dtype=float)).astype(np.float32)


@lru_cache(maxsize=64)
def _taps(sigma: float) -> np.ndarray:
    # Three taps have the stated variance however small it is; a sampled Gaussian has not.
    if sigma < 0.75:
        side = sigma**2 / 2
        return np.array([side, 1 - 2 * side, side] if side else [1], np.float32)
    reach = round(2.6 * sigma)
    taps = np.exp(-((np.arange(-reach, reach + 1) / sigma) ** 2) / 2)
    return (taps / taps.sum()).astype(np.float32)


@compiled
def _within(index: int, side: int, wraps: bool) -> int:
    index %= side if wraps else 2 * side
    return min(index, 2 * side - 1 - index)


@compiled
def _mix(out: np.ndarray, source: np.ndarray, starts: np.ndarray, taps: np.ndarray) -> None:
    """The sum of taps[k] source[starts[k]:], for symmetric taps. Each pass over `out` takes
    several at once, because its loads and stores cost more than the arithmetic."""
    middle = len(taps) // 2
    centre, weight = source[starts[middle] :], taps[middle]
    if middle == 0:
        for x in range(len(out)):
            out[x] = centre[x]
    elif middle == 1:
        a, b, near = source[starts[0] :], source[starts[2] :], taps[0]
        for x in range(len(out)):
            out[x] = weight * centre[x] + near * (a[x] + b[x])
    else:
        for tap in range(0, middle, 3):
            second, third = min(tap + 1, middle), min(tap + 2, middle)
            u, v, w = taps[tap], taps[second] * (second < middle), taps[third] * (third < middle)
            a, b = source[starts[tap] :], source[starts[2 * middle - tap] :]
            c, d = source[starts[second] :], source[starts[2 * middle - second] :]
            e, f = source[starts[third] :], source[starts[2 * middle - third] :]
            if tap == 0:
                for x in range(len(out)):
                    pairs = u * (a[x] + b[x]) + v * (c[x] + d[x]) + w * (e[x] + f[x])
                    out[x] = weight * centre[x] + pairs
            else:
                for x in range(len(out)):
                    out[x] += u * (a[x] + b[x]) + v * (c[x] + d[x]) + w * (e[x] + f[x])


@compiled
def _filter_rows(
    first: int,
    last: int,
    out: Volume,
    volume: Volume,
    along_z: np.ndarray,
    along_y: np.ndarray,
    along_x: np.ndarray,
    wraps: bool,
) -> None:
    planes, height, width = volume.shape
    span, reach, pixels = len(along_y), len(along_x) // 2, volume.reshape(-1)
    # `recent` holds the last `span` rows, filtered along z.
    recent, line = np.empty(span * width, np.float32), np.empty(width + 2 * reach, np.float32)
    z_starts, y_starts = np.empty(len(along_z), np.int64), np.empty(span, np.int64)
    x_starts, inner = np.arange(len(along_x)), line[reach : reach + width]
    margins = np.array([_within(x + width * (x >= 0), width, wraps) for x in range(-reach, reach)])
    for row in range(first, last):
        z, y = row // height, row % height
        for tap in range(span):
            if tap < span - 1 and row != first and y != 0:
                y_starts[tap] = y_starts[tap + 1]
                continue
            source = _within(y + tap - span // 2, height, wraps)
            for index in range(len(along_z)):
                plane = _within(z + index - len(along_z) // 2, planes, wraps)
                z_starts[index] = (plane * height + source) * width
            if len(along_z) == 1:
                y_starts[tap] = z_starts[0]
            else:
                y_starts[tap] = start = (y + tap) % span * width
                _mix(recent[start : start + width], pixels, z_starts, along_z)
        _mix(inner, pixels if len(along_z) == 1 else recent, y_starts, along_y)
        for x in range(reach):
            line[x], line[reach + width + x] = inner[margins[x]], inner[margins[reach + x]]
        _mix(out[z, y], line, x_starts, along_x)


@compiled
def repeat_twice(cells: np.ndarray, out: np.ndarray) -> None:
    """From a row of such cells to its pixels."""
    for x in range(len(cells)):
        out[2 * x] = out[2 * x + 1] = cells[x]


def cell_means(image: np.ndarray, stride: Shape) -> np.ndarray:
    """Average over cells of `stride` pixels; a last, partial cell repeats the edge."""
    if max(stride) == 1:
        return image
    out = np.empty(-(-np.array(image.shape) // stride), np.float32)
    steps = np.array((1, *stride)[-3:])
    over_rows(_average, as_volume(out), as_volume(_contiguous(image)), steps)
    return out


@compiled
def _average(first: int, last: int, out: Volume, image: Volume, stride: np.ndarray) -> None:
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
        if stride[2] == 2:  # The usual cell. Only a step that the compiler knows allows SIMD.
            for x in range(width):
                out[z, y, x] = (line[2 * x] + line[2 * x + 1]) * share
            continue
        for x in range(width):
            total = np.float32(0)
            for inner in range(x * stride[2], (x + 1) * stride[2]):
                total += line[inner]
            out[z, y, x] = total * share


def enlarged(cells: np.ndarray, stride: Shape, shape: Shape) -> np.ndarray:
    """Interpolate linearly from cells of `stride` pixels back to `shape`."""
    if max(stride) == 1:
        return cells
    axes = zip((1, *shape)[-3:], (1, *stride)[-3:], strict=True)
    places = ((np.arange(side) + 0.5) / step - 0.5 for side, step in axes)
    return interpolated_at(as_volume(cells), *places).reshape(shape)


def interpolated_at(volume: np.ndarray, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Linearly, on the grid of these fractional indices. `volume` is even beyond its edges."""
    out = np.empty((len(z), len(y), len(x)), np.float32)
    over_rows(_interpolate, out, _contiguous(volume), z, y, x)
    return out


def widely_smoothed(image: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A Gaussian filter that works at half the resolution along the axes where it is wide."""
    stride = tuple(2 if sigma > 2 else 1 for sigma in sigmas)
    smooth = ndimage.gaussian_filter(cell_means(image, stride), sigmas / stride, truncate=3)
    return enlarged(smooth, stride, image.shape)


@compiled
def _between(place: float, count: int) -> tuple[int, int, np.float32]:
    place = min(max(place, 0.0), count - 1.0)
    return int(place), min(int(place) + 1, count - 1), np.float32(place - int(place))


@compiled
def _interpolate(
    first: int,
    last: int,
    out: Volume,
    cells: Volume,
    zs: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
) -> None:
    _, height, width = out.shape
    left, right = np.empty(width, np.uint32), np.empty(width, np.uint32)
    share = np.empty(width, np.float32)
    for x in range(width):
        left[x], right[x], share[x] = _between(xs[x], cells.shape[2])
    line = np.empty(cells.shape[2], np.float32)
    for row in range(first, last):
        above, below, down = _between(zs[row // height], cells.shape[0])
        back, front, along = _between(ys[row % height], cells.shape[1])
        a, b = cells[above, back], cells[above, front]
        c, d = cells[below, back], cells[below, front]
        for x in range(len(line)):
            upper = a[x] + along * (b[x] - a[x])
            line[x] = upper + down * (c[x] + along * (d[x] - c[x]) - upper)
        target = out[row // height, row % height]
        for x in range(width):
            target[x] = line[left[x]] + share[x] * (line[right[x]] - line[left[x]])
