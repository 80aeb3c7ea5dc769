"""The blur H, made fast: only the lateral frequencies that matter are transformed.

If they fit on a grid half as fine, the image is computed at every other pixel of each plane.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from napari_myopic.model.cores import cores
from napari_myopic.model.frequencies import Shape
from napari_myopic.model.threads import in_shares
from napari_myopic.restore.problem.axial import AxialConvolution
from napari_myopic.restore.problem.halving import doubled, halved, response
from napari_myopic.restore.problem.operators import Operator, PlaneChange

_PIXELS_AT_ONCE = 2**17
"""So many stay in the processor's cache while planes are transformed."""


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
        self.shape, self.planes = shape, planes
        down, across = fft.fftfreq(shape[1])[:, None], fft.rfftfreq(shape[2])
        rows, columns = np.nonzero(band)
        is_wide = max(abs(down[rows]).max(), across[columns].max()) < 1 / 4
        self.stride = 2 if is_wide and shape[1] % 2 == shape[2] % 2 == 0 else 1
        """Between the pixels of a plane at which the image is computed."""
        height, width = self._grid = shape[1] // self.stride, shape[2] // self.stride
        kept = np.ix_(fft.fftfreq(height, 1 / height).round().astype(int), range(width // 2 + 1))
        self._halving = np.ones((height, width // 2 + 1), np.float32)
        if self.stride == 2:
            self._halving = (response(down) * response(across))[kept].astype(np.float32)
        self._columns = int(columns.max()) + 1
        fine_rows, some_columns = kept[0].ravel(), slice(self._columns)
        gain = (band[kept] / self._halving)[:, some_columns]

        def taps_at(some: slice) -> np.ndarray:
            lines = np.array([otf[:, fine_rows[some], some_columns] for otf in otfs], np.complex64)
            return fft.ifft(lines * gain[some], axis=1, overwrite_x=True)

        self._along_z = AxialConvolution(taps_at, height, shares, planes, negligible)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self._planes_from(self._blurred_bands(scene)[self.planes])

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return self._scene_from(self._bands_of(image, self.planes.start))

    def adjoint_of_changed(self, scene: np.ndarray, change: PlaneChange) -> np.ndarray:
        """Fused: a few planes of the image live only while they are in the processor's cache."""
        bands = self._blurred_bands(scene)
        imaged = bands[self.planes]

        def through_the_image(some: slice) -> None:
            self._to_bands(change(some, self._from_bands(imaged[some])), imaged[some])

        _in_runs(through_the_image, (len(imaged), *self._grid))
        return self._scene_from(bands)

    def resampled(self, planes: np.ndarray) -> np.ndarray:
        """Data, at the pixels that `forward` computes."""
        return planes if self.stride == 1 else filter_planes(halved(planes), 1 / self._halving)

    def at_every_pixel(self, image: np.ndarray) -> np.ndarray:
        """An output of `forward`, interpolated."""
        return image if self.stride == 1 else doubled(filter_planes(image, 4 / self._halving))

    def _sampled(self, volume: np.ndarray) -> np.ndarray:
        return halved(volume) if self.stride == 2 else volume

    def _spread(self, volume: np.ndarray) -> np.ndarray:
        """The adjoint of `_sampled`."""
        return doubled(volume) if self.stride == 2 else volume

    def _to_bands(self, planes: np.ndarray, bands: np.ndarray) -> None:
        workers = _workers(self.shape)
        rows = fft.rfft(planes, workers=workers)[..., : self._columns]
        bands[:] = fft.fft(rows, axis=1, overwrite_x=True, workers=workers)

    def _from_bands(self, bands: np.ndarray) -> np.ndarray:
        workers = _workers(self.shape)
        halves = np.empty((*bands.shape[:2], self._grid[1] // 2 + 1), np.complex64)
        halves[..., self._columns :] = 0
        kept = halves[..., : self._columns]
        kept[:] = bands
        kept[:] = fft.ifft(kept, axis=1, overwrite_x=True, workers=workers)
        return fft.irfft(halves, self._grid[1], workers=workers)

    def _bands_of(self, planes: np.ndarray, first: int) -> np.ndarray:
        """A spectrum for each plane of the scene, of which those from `first` on are filled."""
        bands = np.empty((self.shape[0], self._grid[0], self._columns), np.complex64)
        _in_runs(lambda some: self._to_bands(planes[some], bands[first:][some]), planes.shape)
        return bands

    def _planes_from(self, bands: np.ndarray) -> np.ndarray:
        return _from_runs(lambda some: self._from_bands(bands[some]), (len(bands), *self._grid))

    def _blurred_bands(self, scene: np.ndarray) -> np.ndarray:
        bands = self._bands_of(self._sampled(scene), 0)
        self._along_z.forward(bands)
        return bands

    def _scene_from(self, bands: np.ndarray) -> np.ndarray:
        """Uses up `bands`."""
        self._along_z.adjoint(bands)
        return self._spread(self._planes_from(bands))


def _workers(shape: Shape) -> int:
    """For the transform of one plane. A stack's planes are themselves shared among the cores."""
    return cores() if shape[0] == 1 else 1


def _in_runs(work: Callable[[slice], None], shape: Shape) -> None:
    """On every core, over runs of a volume's planes. Small planes alone would cost more in calls
    than in arithmetic."""
    depth = shape[0]
    count = min(-(-math.prod(shape) // _PIXELS_AT_ONCE), depth)
    in_shares(lambda n: work(slice(depth * n // count, depth * (n + 1) // count)), count)


def _from_runs(planes_at: Callable[[slice], np.ndarray], shape: Shape) -> np.ndarray:
    if shape[0] == 1:
        return planes_at(slice(0, 1)).astype(np.float32, copy=False)
    volume = np.empty(shape, np.float32)
    _in_runs(lambda some: volume.__setitem__(some, planes_at(some)), shape)
    return volume


def filter_planes(planes: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """`gain` is on the half spectrum of one plane."""
    shape, workers = planes.shape, _workers(planes.shape)

    def filtered(some: slice) -> np.ndarray:
        halves = fft.rfft2(planes[some], workers=workers) * gain
        return fft.irfft2(halves, shape[1:], workers=workers)

    return _from_runs(filtered, shape)
