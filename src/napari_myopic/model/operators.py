"""Linear maps from a scene to its image.

A PSF family whose blur is no convolution subclasses `Operator`, and returns it from its `operator`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import Box, Shape, inverse_transform
from napari_myopic.runtime.machine import cores

PlaneChange = Callable[[slice, np.ndarray], np.ndarray]
"""Takes some planes' place and values, which it may overwrite, and gives new values."""


class Operator(ABC):
    """A. No method changes its arguments or the operator.

    A subclass needs only `forward` and `adjoint`. The rest is for one that saves time by fusing
    them, or by computing its image on a coarser grid.
    """

    steps: tuple[float, float] = (1, 1)
    """Pixels along y and x, between the places at which the image is computed."""

    @abstractmethod
    def forward(self, scene: np.ndarray) -> np.ndarray:
        """A x."""

    @abstractmethod
    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """A' r."""

    def adjoint_of_changed(
        self, scene: np.ndarray, change: PlaneChange, spare: np.ndarray | None = None
    ) -> np.ndarray:
        """A' of A x, after `change` to that. The result may be written into `spare`."""
        return self.adjoint(change(slice(None), self.forward(scene)))

    def resampled(self, planes: np.ndarray) -> np.ndarray:
        """Data, at the places that `forward` computes."""
        return planes

    def interpolated(self, planes: np.ndarray) -> np.ndarray:
        """Weights, at those places. They stay positive."""
        return planes

    def at_every_pixel(self, image: np.ndarray) -> np.ndarray:
        """An output of `forward`, interpolated."""
        return image


@dataclass(frozen=True, eq=False)
class Convolution(Operator):
    """Periodic."""

    otf: np.ndarray
    """The optical transfer function (OTF): the kernel's half spectrum on the scene's grid."""

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return inverse_transform(fft.rfftn(scene, workers=cores()) * self.otf, scene.shape)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return Convolution(self.otf.conj()).forward(image)


@dataclass(frozen=True, eq=False)
class Cropped(Operator):
    """Of a blur's image of a scene on `grid`, only `frame` is seen."""

    blur: Operator
    grid: Shape
    frame: Box

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self.blur.forward(scene)[self.frame]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.grid, image.dtype)
        padded[self.frame] = image
        return self.blur.adjoint(padded)


def padding_around(frame: Box, grid: Shape) -> list[tuple[int, int]]:
    return [(span.start, side - span.stop) for span, side in zip(frame, grid, strict=True)]
