"""The 2-D Fourier transforms of a volume's planes, and a grid half as fine to make them on.

Halving is exact enough for what a wide blur lets through. Its filter is binomial, and all but
removes the finest detail, which halving would mistake for the coarsest. What it does to the rest,
`halving_response`, is for the caller to undo.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np

from napari_myopic.model.operators import PlaneChange
from napari_myopic.runtime.compiling import Volume, compiled
from napari_myopic.runtime.machine import cores
from napari_myopic.runtime.threads import PIXELS_AT_ONCE, by_planes, in_runs, in_shares, over_rows

_REACH = 4
"""Of the binomial filter, which then passes 6% at the coarser grid's Nyquist frequency."""
_TAPS = np.array([comb(2 * _REACH, k) / 4**_REACH for k in range(2 * _REACH + 1)], np.float32)


@dataclass(frozen=True)
class LateralTransform:
    """Unitary, between float32 planes and their half spectra. Only the first `columns` of a
    spectrum are worked out, and the others must be 0 on the way back."""

    height: int
    width: int
    columns: int

    def empty_spectra(self, depth: int) -> np.ndarray:
        return np.empty((depth, self.height, self.width // 2 + 1), np.complex64)

    @property
    def size(self) -> int:
        return self.height * self.width

    def transform(self, planes: np.ndarray, spectra: np.ndarray) -> None:
        in_runs(lambda some: self._forward(planes[some], spectra[some]), planes.shape)

    def planes_from(self, spectra: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Uses up `spectra`."""
        shape = len(spectra), self.height, self.width
        planes = np.empty(shape, np.float32) if out is None else out
        in_runs(lambda some: self._inverse(spectra[some], planes[some]), planes.shape)
        return planes

    def change_planes(self, spectra: np.ndarray, change: PlaneChange) -> None:
        """There and back, in place. The planes live only while they are in the cache."""

        def there_and_back(some: slice) -> None:
            planes = np.empty((some.stop - some.start, self.height, self.width), np.float32)
            self._inverse(spectra[some], planes)
            self._forward(change(some, planes), spectra[some])

        in_runs(there_and_back, (len(spectra), self.height, self.width))

    def _forward(self, planes: np.ndarray, spectra: np.ndarray) -> None:
        kept = spectra[..., : self.columns]
        _along(2, np.fft.rfft, self.width, planes, spectra)
        _along(1, np.fft.fft, self.height, kept, kept)

    def _inverse(self, spectra: np.ndarray, planes: np.ndarray) -> None:
        kept = spectra[..., : self.columns]
        _along(1, np.fft.ifft, self.height, kept, kept)
        _along(2, np.fft.irfft, self.width, spectra, planes)


class CroppedTransform(LateralTransform):
    """Between the lowest frequencies of larger spectra, and planes with fewer pixels than theirs.
    The other frequencies are neither read nor written."""

    def _forward(self, planes: np.ndarray, spectra: np.ndarray) -> None:
        super()._forward(planes, cropped := self.empty_spectra(len(planes)))
        self._copy(cropped, spectra)

    def _inverse(self, spectra: np.ndarray, planes: np.ndarray) -> None:
        cropped = self.empty_spectra(len(planes))
        cropped[..., self.columns :] = 0
        self._copy(spectra, cropped)
        super()._inverse(cropped, planes)

    def _copy(self, source: np.ndarray, target: np.ndarray) -> None:
        negative = self.height // 2
        for rows in (slice(self.height - negative), slice(-negative, None)):
            target[:, rows, : self.columns] = source[:, rows, : self.columns]


def _along(
    axis: int, transform: Callable[..., np.ndarray], side: int, source: np.ndarray, out: np.ndarray
) -> None:
    """NumPy's transforms, unlike SciPy's, write into `out`. Without a norm they would work in
    double precision. The lines of a large plane are shared among the cores."""
    lines, count = source.shape[3 - axis], max(min(cores(), 2 * source.size // PIXELS_AT_ONCE), 1)

    def share(n: int) -> None:
        at = (slice(None),) * (3 - axis) + (slice(lines * n // count, lines * (n + 1) // count),)
        transform(source[at], side, axis, "ortho", out[at])

    in_shares(share, count)


def filter_planes(planes: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """`gain` is on the half spectrum of one plane."""
    lateral = LateralTransform(planes.shape[1], planes.shape[2], gain.shape[1])

    def filtered(some: np.ndarray) -> np.ndarray:
        lateral.transform(some, spectra := lateral.empty_spectra(len(some)))
        spectra *= gain
        return lateral.planes_from(spectra)

    return by_planes(filtered, planes)


def halving_response(frequency: np.ndarray) -> np.ndarray:
    """Along one axis, at cycles per pixel of the fine grid."""
    return np.cos(np.pi * frequency) ** (2 * _REACH)


def halved(volume: np.ndarray) -> np.ndarray:
    """Filter a periodic float32 (z, y, x) array of even sides, and keep its even pixels."""
    planes, height, width = volume.shape
    out = np.empty((planes, height // 2, width // 2), np.float32)
    over_rows(_halve_rows, out, volume)
    return out


def doubled(volume: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The adjoint of `halved`."""
    planes, height, width = volume.shape
    out = np.empty((planes, 2 * height, 2 * width), np.float32) if out is None else out
    over_rows(_double_rows, out, volume)
    return out


@compiled
def _halve_rows(first: int, last: int, out: Volume, volume: Volume) -> None:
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
def _double_rows(first: int, last: int, out: Volume, volume: Volume) -> None:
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
