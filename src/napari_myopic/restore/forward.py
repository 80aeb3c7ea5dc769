"""The blur from a result to the data that it predicts.

The verdict, the residual layer and the measurements all use this one. The solver's own operator is
a fast approximation of the same kernels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np
from scipy import fft, ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import Corner, Shape, fast_shape, half_shape, transfer_of
from napari_myopic.model.operators import Convolution, Operator, padding_around
from napari_myopic.runtime.machine import cores

_LEAST_GAIN = 0.1
"""Of the blur that is left in. Below this it is no longer divided out of the PSF."""


@dataclass(frozen=True, eq=False)
class ForwardBlur(Operator):
    """The PSF, less the Gaussian that the result still has. Arrays are (z, y, x), and a 2-D PSF
    acts on each plane alone. The scene is mirrored beyond the frame."""

    fit: ChannelFit
    corner: Corner
    kernels: Sequence[np.ndarray]
    """One for each depth at which the fit has a PSF."""
    left_in: np.ndarray
    is_periodic: bool
    undoes_all_haze: bool
    """Then mirrored objects would shine far into the stack, so the planes beyond its ends are
    taken to be even."""
    _otfs: dict[Shape, np.ndarray] = field(default_factory=dict, init=False)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self._applied(scene, is_adjoint=False)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Exact only away from the frame."""
        return self._applied(image, is_adjoint=True)

    def adjoint_on_patches(
        self, spectra: np.ndarray, shape: Shape, middles: np.ndarray
    ) -> np.ndarray:
        """Of small, periodic patches around the `middles`, from their orthonormal half spectra."""
        back = partial(fft.irfftn, s=shape, axes=(1, 2, 3), norm="ortho", workers=cores())
        middles = middles + self.corner
        if not self.fit.operator(self.corner, shape):
            otfs = self._of_the_kernels(shape)
            if len(otfs) > 1:
                otfs = np.tensordot(self.fit.shares(middles[:, 0]), otfs, (0, 0))
            return back(spectra * otfs.conj())
        patches = zip(back(spectra), np.round(middles - np.subtract(shape, 1) / 2), strict=True)
        return np.array([self._blurred(patch, tuple(corner), True) for patch, corner in patches])

    def _applied(self, scene: np.ndarray, is_adjoint: bool) -> np.ndarray:
        sides = np.max([kernel.shape for kernel in self.kernels], axis=0)
        # Beyond half the frame, the mirror images on either side are one and the same.
        margin = np.minimum(sides // 2, np.add(scene.shape, 1) // 2) * (not self.is_periodic)
        grid = fast_shape(tuple(scene.shape + 2 * margin)) if margin.any() else scene.shape
        frame = tuple(map(slice, margin, margin + scene.shape))
        padded = np.pad(scene, padding_around(frame, grid), "symmetric")
        if self.undoes_all_haze:
            padded[: frame[0].start] = padded[frame[0].stop :] = np.median(scene.flat[::7])
        blurred = self._blurred(padded, tuple(self.corner - margin), is_adjoint)
        return blurred[frame].astype(scene.dtype)

    def _blurred(self, scene: np.ndarray, corner: Corner, is_adjoint: bool) -> np.ndarray:
        if own := self.fit.operator(corner, scene.shape):
            sharpened = Convolution(self._undoing_left_in(scene.shape)).forward
            return sharpened(own.adjoint(scene)) if is_adjoint else own.forward(sharpened(scene))
        shares = self.fit.shares(corner[0] + np.arange(len(scene)))[:, :, None, None]
        layers = zip(map(Convolution, self._of_the_kernels(scene.shape)), shares, strict=True)
        each = (h.adjoint(scene) * s if is_adjoint else h.forward(scene * s) for h, s in layers)
        return reduce(np.add, each)

    def _of_the_kernels(self, grid: Shape) -> np.ndarray:
        """Without the light that lands beyond `grid`."""
        if grid not in self._otfs:
            otfs = []
            for kernel in self.kernels:
                cuts = np.maximum(np.subtract(kernel.shape, grid) + 1, 0) // 2
                otfs.append(transfer_of(kernel[tuple(map(slice, cuts, kernel.shape - cuts))], grid))
            self._otfs[grid] = np.multiply(otfs, self._undoing_left_in(grid))
        return self._otfs[grid]

    def _undoing_left_in(self, grid: Shape) -> np.ndarray:
        ones = np.ones(half_shape(grid), np.float32)
        left = ndimage.fourier_gaussian(ones, self.left_in, grid[-1])
        return (1 + _LEAST_GAIN**2) * left / (left**2 + _LEAST_GAIN**2)
