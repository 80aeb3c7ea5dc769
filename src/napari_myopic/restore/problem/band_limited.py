"""The blur H, made fast: only the lateral frequencies that matter are transformed.

If they fit on a grid half as fine, the scene is halved first. The image is computed on the coarsest
grid that holds them.

The convolution along z is made directly on the planes' lateral spectra. A defocused slice of the
PSF passes only low lateral frequencies, and the slices of a symmetric PSF have real spectra. So
most taps are negligible, and the rest cost less than an FFT along z would.
"""

import math
import threading
from collections.abc import Callable

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import Shape, signed_indices
from napari_myopic.model.operators import Operator, PlaneChange
from napari_myopic.restore.filters import interpolated_at
from napari_myopic.restore.problem.lateral import (
    CroppedTransform,
    LateralTransform,
    doubled,
    halved,
    halving_response,
)
from napari_myopic.runtime.compiling import compiled
from napari_myopic.runtime.threads import in_shares

_FEWEST_CROPPED = 2**16
"""Pixels in a plane. Smaller planes cost little, and cross-validation hides single pixels in them,
which a coarser grid would skip."""
_LAGS = 4
"""Taken in one pass over a row, since loads and stores cost more than the arithmetic."""
_AT_ONCE = 2**18
"""Taps in one share of the work."""
_STEP = 32
"""Floats that a SIMD loop takes at once. A remainder would cost as much as the rest."""


class BandLimitedConvolution(Operator):
    """From a float32 scene (z, y, x) of `shape` to the `planes` of it that were imaged.

    It is periodic in the plane. Along z its period is that of the OTFs, which may be longer than
    the scene, so that no light wraps around.

    A PSF that changes with depth is interpolated between a few: H x = sum of h_k * (s_k x), where
    the shares s_k depend on z alone and sum to 1 (C. Preza and J.-A. Conchello, JOSA A 21(9), 1593,
    2004). All the layers then share one transform of each plane.
    """

    def __init__(
        self,
        otfs: list[np.ndarray],
        shares: np.ndarray,
        shape: Shape,
        planes: slice,
        band: np.ndarray,
        negligible: float = 0.0,
    ) -> None:
        """`otfs` are half spectra, `shares` are (OTF, plane of the scene), and `band` marks the
        lateral frequencies to keep. A slice of the PSF is skipped where its gain is negligible."""
        self.shape, self.planes, self._thread = shape, planes, threading.local()
        down, across = fft.fftfreq(shape[1])[:, None], fft.rfftfreq(shape[2])
        rows, columns = np.nonzero(band)
        is_wide = max(abs(down[rows]).max(), across[columns].max()) < 1 / 4
        self._is_halved = is_wide and shape[1] % 2 == shape[2] % 2 == 0
        height, width = (side // (1 + self._is_halved) for side in shape[1:])
        kept = np.ix_(signed_indices(height), np.arange(width // 2 + 1))
        self._halving = np.ones((height, width // 2 + 1), np.float32)
        if self._is_halved:
            self._halving[:] = (halving_response(down) * halving_response(across))[kept]
        self._lateral = LateralTransform(height, width, int(columns.max()) + 1)
        self._coarse = _coarsest(self._lateral, round(abs(down[rows]).max() * shape[1]))
        self._scale = np.float32(math.sqrt(self._coarse.size / self._lateral.size))
        self.steps = shape[1] / self._coarse.height, shape[2] / self._coarse.width
        fine_rows, some_columns = kept[0].ravel(), slice(self._lateral.columns)
        gain = (band[kept] * self._scale / self._halving)[:, some_columns]

        def taps_at(some: slice) -> np.ndarray:
            lines = np.array([otf[:, fine_rows[some], some_columns] for otf in otfs], np.complex64)
            return fft.ifft(lines * gain[some], axis=1, overwrite_x=True)

        self._axial = AxialConvolution(taps_at, height, shares, planes, negligible)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self._coarse.planes_from(self._blurred_spectra(scene)[self.planes])

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        spectra = np.zeros_like(self._lateral.empty_spectra(self.shape[0]))
        self._coarse.transform(image, spectra[self.planes])
        return self._scene_from(spectra)

    def adjoint_of_changed(
        self, scene: np.ndarray, change: PlaneChange, spare: np.ndarray | None = None
    ) -> np.ndarray:
        spectra = self._blurred_spectra(scene)
        self._coarse.change_planes(spectra[self.planes], change)
        return self._scene_from(spectra, spare)

    def resampled(self, planes: np.ndarray) -> np.ndarray:
        if self.steps == (1, 1):
            return planes
        spectra = self._lateral.empty_spectra(len(planes))
        self._lateral.transform(halved(planes) if self._is_halved else planes, spectra)
        spectra[..., self._lateral.columns :] = 0
        spectra *= self._scale / self._halving
        return self._coarse.planes_from(spectra)

    def interpolated(self, planes: np.ndarray) -> np.ndarray:
        if self.steps == (1, 1):
            return planes
        y, x = np.arange(self._coarse.height), np.arange(self._coarse.width)
        z = np.arange(len(planes), dtype=float)
        return interpolated_at(planes, z, y * self.steps[0], x * self.steps[1])

    def at_every_pixel(self, image: np.ndarray) -> np.ndarray:
        if self.steps == (1, 1):
            return image
        spectra = np.zeros_like(self._lateral.empty_spectra(len(image)))
        self._coarse.transform(image, spectra)
        spectra[..., self._lateral.columns :] = 0
        spectra *= (4 if self._is_halved else 1) / self._scale / self._halving
        planes = self._lateral.planes_from(spectra)
        return doubled(planes) if self._is_halved else planes

    def _blurred_spectra(self, scene: np.ndarray) -> np.ndarray:
        """They last until this thread's next call, since fresh memory is slow to fill."""
        if (spectra := getattr(self._thread, "spectra", None)) is None:
            spectra = self._thread.spectra = self._lateral.empty_spectra(self.shape[0])
        self._lateral.transform(halved(scene) if self._is_halved else scene, spectra)
        self._axial.forward(spectra)
        return spectra

    def _scene_from(self, spectra: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Uses up `spectra`."""
        self._axial.adjoint(spectra)
        if self._is_halved:
            return doubled(self._lateral.planes_from(spectra), out)
        return self._lateral.planes_from(spectra, out)


def _coarsest(fine: LateralTransform, highest_row: int) -> LateralTransform:
    height = min(fft.next_fast_len(2 * highest_row + 2, real=True), fine.height)
    width = min(fft.next_fast_len(2 * fine.columns, real=True), fine.width)
    if fine.size < _FEWEST_CROPPED or height * width == fine.size:
        return fine
    return CroppedTransform(height, width, fine.columns)


class AxialConvolution:
    """out[p] = sum over layers k and planes q of  taps[k, (p - q) mod period] shares[k, q] in[q].

    It works in place on complex64 spectra (z, y, x), and `planes` are those of the image.
    """

    def __init__(
        self,
        taps_at: Callable[[slice], np.ndarray],
        height: int,
        shares: np.ndarray,
        planes: slice,
        negligible: float,
    ) -> None:
        """`taps_at` gives some rows' taps, as (layer, lag, y, x)."""
        self._shares, self._planes = shares.astype(np.float32), planes
        row = taps_at(slice(0, 1))
        self._period, rows = row.shape[1], max(_AT_ONCE // (_LAGS * row.shape[3] + row.size), 1)
        starts = range(0, height, rows)
        self._strips = [slice(start, min(start + rows, height)) for start in starts]
        self._packed = in_shares(
            lambda n: _pack(taps_at(self._strips[n]).view(np.float32), negligible), len(starts)
        )

    def forward(self, spectra: np.ndarray) -> None:
        """From every plane to those of the image. The others are left undefined."""
        self._convolve(spectra, is_adjoint=False)

    def adjoint(self, spectra: np.ndarray) -> None:
        self._convolve(spectra, is_adjoint=True)

    def _convolve(self, spectra: np.ndarray, is_adjoint: bool) -> None:
        floats, imaged = spectra.view(np.float32), (self._planes.start, self._planes.stop)
        common = self._shares, imaged, self._period, is_adjoint

        def convolve(n: int) -> None:
            _convolve_rows(floats, self._strips[n].start, *self._packed[n], *common)

        in_shares(convolve, len(self._strips))


@compiled
def _pack(taps: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """From taps whose real and imaginary parts alternate along x, to runs of those that matter.

    `lengths` (y, layer, part, group of lags) say how many floats of a row each group acts on. In
    `values`, each tap stands twice, to line up with both parts of a complex number.
    """
    layers, period, rows, width = taps.shape
    lengths = np.zeros((rows, layers, 2, -(-period // _LAGS)), np.int64)
    for y, layer, part, lag in np.ndindex(rows, layers, 2, period):
        line, length = taps[layer, lag, y], width
        while length > lengths[y, layer, part, lag // _LAGS]:
            if abs(line[length - 2 + part]) > negligible:
                lengths[y, layer, part, lag // _LAGS] = min(-(-length // _STEP) * _STEP, width)
            length -= 2
    values, start = np.zeros(_LAGS * lengths.sum(), np.float32), 0
    for (y, layer, part, group), length in np.ndenumerate(lengths):
        for lag in range(group * _LAGS, (group + 1) * _LAGS):
            for x in range(length if lag < period else 0):
                values[start + x] = taps[layer, lag, y, x - x % 2 + part]
            start += length
    return lengths, values


@compiled
def _convolve_rows(
    spectra: np.ndarray,
    first_row: int,
    lengths: np.ndarray,
    values: np.ndarray,
    shares: np.ndarray,
    imaged: tuple[int, int],
    period: int,
    is_adjoint: bool,
) -> None:
    depth, _, width = spectra.shape
    sources, targets = (imaged, (0, depth)) if is_adjoint else ((0, depth), imaged)
    # A row of each plane, and the same times i, or -i in the adjoint.
    lines = np.zeros((2, depth, width), np.float32)
    at, weights = np.empty(_LAGS, np.int64), np.empty(_LAGS, np.float32)
    sign, start = -1 if is_adjoint else 1, 0
    for row in range(len(lengths)):
        y, longest, is_complex = first_row + row, lengths[row].max(), lengths[row, :, 1].any()
        for plane in range(*sources):
            for x in range(longest):
                lines[0, plane, x] = spectra[plane, y, x]
            for x in range(longest // 2 if is_complex else 0):
                lines[1, plane, 2 * x] = -sign * lines[0, plane, 2 * x + 1]
                lines[1, plane, 2 * x + 1] = sign * lines[0, plane, 2 * x]
        for plane in range(*targets):
            for x in range(width):
                spectra[plane, y, x] = 0
        for (layer, part, group), length in np.ndenumerate(lengths[row]):
            if not length:
                continue
            taps = values[start : start + _LAGS * length].reshape(_LAGS, length)
            start += taps.size
            for plane in range(*targets):
                for n in range(_LAGS):
                    source = plane - sign * (group * _LAGS + n)
                    source += period * ((source < 0) - (source >= period))
                    is_there = sources[0] <= source < sources[1]
                    at[n] = source * is_there
                    weights[n] = shares[layer, plane if is_adjoint else at[n]] * is_there
                u, v, w, t = weights[0], weights[1], weights[2], weights[3]
                a, b, c, d = at[0], at[1], at[2], at[3]
                for x in range(length if u + v + w + t else 0):
                    spectra[plane, y, x] += (
                        u * taps[0, x] * lines[part, a, x]
                        + v * taps[1, x] * lines[part, b, x]
                        + w * taps[2, x] * lines[part, c, x]
                        + t * taps[3, x] * lines[part, d, x]
                    )
