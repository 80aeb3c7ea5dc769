"""The blur H, made fast: only the lateral frequencies that matter are transformed.

If they fit on a grid half as fine, the scene is halved first. The image is computed on the coarsest
grid that holds them.
"""

import math

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import Shape
from napari_myopic.restore.problem.axial import AxialConvolution
from napari_myopic.restore.problem.halving import doubled, halved, response
from napari_myopic.restore.problem.lateral import CroppedTransform, LateralTransform
from napari_myopic.restore.problem.operators import Operator, PlaneChange

_FEWEST_CROPPED = 2**16
"""Pixels in a plane. Smaller planes cost little, and cross-validation hides single pixels in them,
which a coarser grid would skip."""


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
        self._is_halved = is_wide and shape[1] % 2 == shape[2] % 2 == 0
        height, width = (side // (1 + self._is_halved) for side in shape[1:])
        kept = np.ix_(fft.fftfreq(height, 1 / height).round().astype(int), range(width // 2 + 1))
        self._halving = np.ones((height, width // 2 + 1), np.float32)
        if self._is_halved:
            self._halving = (response(down) * response(across))[kept].astype(np.float32)
        self._lateral = LateralTransform(height, width, int(columns.max()) + 1)
        self._coarse = _coarsest(self._lateral, round(abs(down[rows]).max() * shape[1]))
        self._scale = np.float32(math.sqrt(self._coarse.size / self._lateral.size))
        self.steps = shape[1] / self._coarse.height, shape[2] / self._coarse.width
        """Along y and x, between the places at which the image is computed."""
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

    def adjoint_of_changed(self, scene: np.ndarray, change: PlaneChange) -> np.ndarray:
        spectra = self._blurred_spectra(scene)
        self._coarse.change_planes(spectra[self.planes], change)
        return self._scene_from(spectra)

    def resampled(self, planes: np.ndarray) -> np.ndarray:
        """Data, at the places that `forward` computes."""
        if self.steps == (1, 1):
            return planes
        spectra = self._lateral.empty_spectra(len(planes))
        self._lateral.transform(halved(planes) if self._is_halved else planes, spectra)
        spectra[..., self._lateral.columns :] = 0
        spectra *= self._scale / self._halving
        return self._coarse.planes_from(spectra)

    def interpolated(self, planes: np.ndarray) -> np.ndarray:
        """Weights, at those places. Linearly, so that they stay positive."""
        sides = self._coarse.height, self._coarse.width
        for axis, side, step in zip((1, 2), sides, self.steps, strict=True):
            before, share = np.divmod(np.arange(side) * step, 1)
            near, far = (planes.take(before.astype(int) + n, axis, mode="wrap") for n in (0, 1))
            planes = near + (far - near) * np.expand_dims(share.astype(np.float32), 2 - axis)
        return planes

    def at_every_pixel(self, image: np.ndarray) -> np.ndarray:
        """An output of `forward`, interpolated."""
        if self.steps == (1, 1):
            return image
        spectra = np.zeros_like(self._lateral.empty_spectra(len(image)))
        self._coarse.transform(image, spectra)
        spectra[..., self._lateral.columns :] = 0
        spectra *= (4 if self._is_halved else 1) / self._scale / self._halving
        planes = self._lateral.planes_from(spectra)
        return doubled(planes) if self._is_halved else planes

    def _blurred_spectra(self, scene: np.ndarray) -> np.ndarray:
        spectra = self._lateral.empty_spectra(self.shape[0])
        self._lateral.transform(halved(scene) if self._is_halved else scene, spectra)
        self._axial.forward(spectra)
        return spectra

    def _scene_from(self, spectra: np.ndarray) -> np.ndarray:
        """Uses up `spectra`."""
        self._axial.adjoint(spectra)
        planes = self._lateral.planes_from(spectra)
        return doubled(planes) if self._is_halved else planes


def _coarsest(fine: LateralTransform, highest_row: int) -> LateralTransform:
    height = min(fft.next_fast_len(2 * highest_row + 2, real=True), fine.height)
    width = min(fft.next_fast_len(2 * fine.columns, real=True), fine.width)
    if fine.size < _FEWEST_CROPPED or height * width == fine.size:
        return fine
    return CroppedTransform(height, width, fine.columns)
