"""Real transforms that keep only the low frequencies along x, where a blurred image lives.

Rows are transformed a few at a time, so that they stay in the processor's cache and the whole
spectrum is never held.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from napari_myopic.runtime.cores import cores
from napari_myopic.runtime.threads import as_volume, over_rows

_ROWS_AT_ONCE = 48
"""So many stay in the processor's cache. It changes no result."""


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
