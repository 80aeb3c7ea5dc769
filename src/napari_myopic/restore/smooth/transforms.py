"""Take a block to its spectrum and back, with the outside of its frame filled first.

The outside gets its mean given the data, as masked pixels do. Only the low frequencies along x are
kept, where a blurred image lives. Rows are transformed a few at a time, so that they stay in the
processor's cache and the whole spectrum is never held.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import Shape, as_volume, real_transfer_of
from napari_myopic.restore import tuning
from napari_myopic.runtime.compiling import compiled
from napari_myopic.runtime.machine import cores
from napari_myopic.runtime.threads import over_rows

_ROWS_AT_ONCE = 48
"""So many stay in the processor's cache. It changes no result."""
_LOADING = 1e-5
"""Added to the systems' diagonals, so that what the data barely fix stays mirrored. It is a hundred
times float32's rounding."""
_COLUMNS_AT_ONCE = 4096
"""It bounds memory, and changes no result."""


def _runs(first: int, last: int, height: int) -> Iterator[tuple[int, slice]]:
    """Short runs of a volume's rows, each within one plane."""
    while first < last:
        plane, row = divmod(first, height)
        count = min(_ROWS_AT_ONCE, height - row, last - first)
        yield plane, slice(row, row + count)
        first += count


def to_band(image: np.ndarray, columns: int) -> np.ndarray:
    """The first `columns` of `rfftn` of a float32 image."""
    band = np.empty((*image.shape[:-1], columns), np.complex64)

    def transform(first: int, last: int, source: np.ndarray, target: np.ndarray) -> None:
        for run in _runs(first, last, source.shape[1]):
            target[run] = fft.rfft(source[run])[:, :columns]

    over_rows(transform, as_volume(image), as_volume(band))
    return fft.fftn(band, axes=range(image.ndim - 1), workers=cores(), overwrite_x=True)


def from_band(band: np.ndarray, width: int, box: tuple[slice, ...]) -> np.ndarray:
    """The part `box` of the image, `width` pixels wide, that has this band. Uses up `band`."""
    rows = fft.ifftn(band, axes=range(band.ndim - 1), workers=cores(), overwrite_x=True)[box[:-1]]
    image = np.empty([side.stop - side.start for side in box], np.float32)

    def transform(first: int, last: int, target: np.ndarray, source: np.ndarray) -> None:
        for run in _runs(first, last, source.shape[1]):
            target[run] = fft.irfft(source[run], width)[:, box[-1]]

    over_rows(transform, as_volume(image), as_volume(rows))
    return image


class Outside:
    """Refills a gap of `count` slices between the two ends of a periodic axis.

    The gap starts as a mirror image, whose kink at the frame would ring. Across the other axes each
    frequency is a small Toeplitz system of its own.
    """

    def __init__(self, shape: Shape, axis: int, count: int, whitener: np.ndarray) -> None:
        """`whitener` is a centred kernel."""
        kernel, across = np.moveaxis(whitener, axis, 0), shape[:axis] + shape[axis + 1 :]
        self._axis, self._count = axis, count
        self._length = min(fft.next_fast_len(count + len(kernel)), shape[axis])
        gains = real_transfer_of(kernel, (self._length, *across)).reshape(self._length, -1)
        self._in_band = np.flatnonzero(abs(gains).min(axis=0) < tuning.WEAKEST_KINK**-0.5)
        self._gains = np.ascontiguousarray(gains[:, self._in_band].T ** 2)

    def fill(self, data: np.ndarray, first: int) -> None:
        """In place, from slice `first` on."""
        if not self._in_band.size:
            return
        lines, guard = np.moveaxis(data, self._axis, 0), (self._length - self._count) // 2
        rows = (first - guard + np.arange(self._length)) % len(lines)
        gap = slice(guard, guard + self._count)
        slab = fft.rfftn(lines[rows], axes=range(1, data.ndim), workers=cores())
        columns = slab.reshape(self._length, -1)
        for start in range(0, len(self._in_band), _COLUMNS_AT_ONCE):
            run = slice(start, start + _COLUMNS_AT_ONCE)
            some, gains = self._in_band[run], self._gains[run]
            pull = fft.fft(columns[:, some].T.astype(complex, order="C"), workers=cores()) * gains
            change = -fft.ifft(pull, overwrite_x=True, workers=cores())[None, :, gap]
            halved = self._count <= self._length // 2 + 1
            lags = (fft.ihfft if halved else fft.ifft)(gains.astype(float), workers=cores())
            lags = np.ascontiguousarray(lags[:, : self._count])
            over_rows(_solve_toeplitz, change, lags)
            columns[gap, some] += change[0].T
        across = range(1, data.ndim)
        lines[rows[gap]] = fft.irfftn(slab[gap], lines.shape[1:], axes=across, workers=cores())


@compiled
def _solve_toeplitz(first: int, last: int, sides: np.ndarray, lags: np.ndarray) -> None:
    """Levinson's recursion for many Hermitian systems; `sides` become their solutions.

    SciPy solves one at a time, which costs more in calls than in arithmetic.
    """
    size = lags.shape[1]
    forward, earlier = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for row in range(first, last):
        lag, solution = lags[row], sides[0, row]
        error = lag[0].real * (1 + _LOADING)
        forward[0], solution[0] = 1, solution[0] / error
        for n in range(1, size):
            reflection, reached = 0j, 0j
            for i in range(n):
                reflection += lag[n - i] * forward[i]
                reached += lag[n - i] * solution[i]
            reflection /= error
            forward[n] = 0
            for i in range(n + 1):
                earlier[i] = np.conj(forward[n - i])
            for i in range(n + 1):
                forward[i] -= reflection * earlier[i]
            error *= 1 - (reflection.real**2 + reflection.imag**2)
            step, solution[n] = (solution[n] - reached) / error, 0
            for i in range(n + 1):
                solution[i] += step * np.conj(forward[n - i])
