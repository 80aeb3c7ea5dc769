"""The blur from a result to the data that it predicts.

The verdict, the residual layer and the measurements all use this one. The solver's own operator is
a fast approximation of the same kernels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from napari_myopic.model.frequencies import Shape, fast_shape, transfer_of
from napari_myopic.restore.problem.operators import Convolution, Operator, padding_around

_LEAST_GAIN = 0.1
"""Of the blur that is left in. Below this it is no longer divided out of the PSF."""


@dataclass(frozen=True, eq=False)
class ForwardBlur(Operator):
    """The PSF, less the Gaussian that the result still has. Arrays are (z, y, x), and a 2-D PSF
    acts on each plane alone. The scene is mirrored beyond the frame."""

    kernels: Sequence[np.ndarray]
    """One for each depth at which the fit has a PSF."""
    shares: Callable[[np.ndarray], np.ndarray]
    """(kernel, plane), for some planes of the block."""
    left_in: np.ndarray
    is_periodic: bool
    undoes_all_haze: bool
    """Then mirrored objects would shine far into the stack, so the planes beyond its ends are
    taken to be even."""
    _otfs: dict[Shape, np.ndarray] = field(default_factory=dict, init=False)

    def otf(self, grid: Shape, planes: np.ndarray) -> np.ndarray:
        """For a point in each of these `planes`, along a new first axis."""
        otfs = self._of_the_kernels(grid)
        return otfs if len(otfs) == 1 else np.tensordot(self.shares(planes), otfs, (0, 0))

    def _of_the_kernels(self, grid: Shape) -> np.ndarray:
        """Without the light that lands beyond `grid`."""
        if grid not in self._otfs:
            otfs = []
            for kernel in self.kernels:
                cuts = np.maximum(np.subtract(kernel.shape, grid) + 1, 0) // 2
                otfs.append(transfer_of(kernel[tuple(map(slice, cuts, kernel.shape - cuts))], grid))
            left = ndimage.fourier_gaussian(np.ones_like(otfs[0].real), self.left_in, grid[-1])
            self._otfs[grid] = np.multiply(
                otfs, (1 + _LEAST_GAIN**2) * left / (left**2 + _LEAST_GAIN**2)
            )
        return self._otfs[grid]

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self._applied(scene, is_adjoint=False)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Exact only away from the frame."""
        return self._applied(image, is_adjoint=True)

    def _applied(self, scene: np.ndarray, is_adjoint: bool) -> np.ndarray:
        sides = np.max([kernel.shape for kernel in self.kernels], axis=0)
        # Beyond half the frame, the mirror images on either side are one and the same.
        margin = np.minimum(sides // 2, np.add(scene.shape, 1) // 2) * (not self.is_periodic)
        grid = fast_shape(tuple(scene.shape + 2 * margin)) if margin.any() else scene.shape
        frame = tuple(map(slice, margin, margin + scene.shape))
        padded = np.pad(scene, padding_around(frame, grid), "symmetric")
        if self.undoes_all_haze:
            padded[: frame[0].start] = padded[frame[0].stop :] = np.median(scene.flat[::7])
        shares = self.shares(np.arange(grid[0]) - frame[0].start)[:, :, None, None]
        total = np.zeros_like(scene)
        for otf, share in zip(self._of_the_kernels(grid), shares, strict=True):
            if is_adjoint:
                total += (Convolution(otf.conj(), grid).forward(padded) * share)[frame]
            else:
                total += Convolution(otf, grid, frame).forward(padded * share)
        return total
