"""To a grid half as fine in the plane, and back: exact enough for what a wide blur lets through.

The filter is binomial. It all but removes the finest detail, which halving would mistake for the
coarsest; what it does to the rest, `response`, is for the caller to undo.
"""

from math import comb

import numpy as np

from napari_myopic.runtime.threads import compiled, over_rows

_REACH = 4
"""Of the binomial filter, which then passes 6% at the coarser grid's Nyquist frequency."""
_TAPS = np.array([comb(2 * _REACH, k) / 4**_REACH for k in range(2 * _REACH + 1)], np.float32)


def response(frequency: np.ndarray) -> np.ndarray:
    """Along one axis, at cycles per pixel of the fine grid."""
    return np.cos(np.pi * frequency) ** (2 * _REACH)


def halved(volume: np.ndarray) -> np.ndarray:
    """Filter a periodic float32 (z, y, x) array of even sides, and keep its even pixels."""
    planes, height, width = volume.shape
    out = np.empty((planes, height // 2, width // 2), np.float32)
    over_rows(_halve_rows, out, volume)
    return out


def doubled(volume: np.ndarray) -> np.ndarray:
    """The adjoint of `halved`."""
    planes, height, width = volume.shape
    out = np.empty((planes, 2 * height, 2 * width), np.float32)
    over_rows(_double_rows, out, volume)
    return out


@compiled
def _halve_rows(first: int, last: int, out: np.ndarray, volume: np.ndarray) -> None:
    (_, rows, cells), (_, height, width) = out.shape, volume.shape
    line, phases = np.empty(width, np.float32), np.empty((2, cells + _REACH), np.float32)
    even, odd, margin = phases[0], phases[1], _REACH // 2
    for row in range(first, last):
        z, y = row // rows, row % rows
        line[:] = 0
        for tap, weight in enumerate(_TAPS):
            source = volume[z, (2 * y + tap - _REACH) % height]
            for x in range(width):
                line[x] += weight * source[x]
        for x in range(cells):
            even[margin + x], odd[margin + x] = line[2 * x], line[2 * x + 1]
        _wrap_margins(even, margin)
        _wrap_margins(odd, margin)
        total = out[z, y]
        total[:] = 0
        for tap, weight in enumerate(_TAPS):
            source = phases[tap % 2, tap // 2 :]
            for x in range(cells):
                total[x] += weight * source[x]


@compiled
def _double_rows(first: int, last: int, out: np.ndarray, volume: np.ndarray) -> None:
    (_, rows, cells), (_, height, _) = volume.shape, out.shape
    line, phases = np.empty(cells + _REACH, np.float32), np.empty((2, cells), np.float32)
    margin = _REACH // 2
    even, odd, inner = phases[0], phases[1], line[margin : margin + cells]
    for row in range(first, last):
        z, y = row // height, row % height
        inner[:] = 0
        for tap in range(y % 2, len(_TAPS), 2):
            source, weight = volume[z, (y + tap - _REACH) // 2 % rows], _TAPS[tap]
            for x in range(cells):
                inner[x] += weight * source[x]
        _wrap_margins(line, margin)
        phases[:] = 0
        for tap, weight in enumerate(_TAPS):
            source, phase = line[(tap + 1) // 2 :], phases[tap % 2]
            for x in range(cells):
                phase[x] += weight * source[x]
        total = out[z, y]
        for x in range(cells):
            total[2 * x], total[2 * x + 1] = even[x], odd[x]


@compiled
def _wrap_margins(line: np.ndarray, margin: int) -> None:
    period = len(line) - 2 * margin
    for x in range(margin):
        line[x] = line[margin + (x - margin) % period]
        line[margin + period + x] = line[margin + x % period]
