"""Linear maps from a scene to its image."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import Box, Shape, inverse_transform
from napari_myopic.runtime.cores import cores

PlaneChange = Callable[[slice, np.ndarray], np.ndarray]
"""Takes some planes' place and values, which it may overwrite, and gives new values."""


class Operator(ABC):
    """A. No method changes its arguments or the operator."""

    @abstractmethod
    def forward(self, scene: np.ndarray) -> np.ndarray:
        """A x."""

    @abstractmethod
    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """A' r."""

    def adjoint_of_changed(self, scene: np.ndarray, change: PlaneChange) -> np.ndarray:
        """A' of A x, after `change` to that. A subclass may fuse the steps."""
        return self.adjoint(change(slice(None), self.forward(scene)))


@dataclass(frozen=True, eq=False)
class Convolution(Operator):
    """A periodic convolution on `grid`, of which only `frame` is seen."""

    otf: np.ndarray
    """The optical transfer function (OTF): the kernel's half spectrum on `grid`."""
    grid: Shape
    frame: Box = ()

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self._times(self.otf, scene)[self.frame]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.grid, image.dtype)
        padded[self.frame] = image
        return self._times(self.otf.conj(), padded)

    def _times(self, gain: np.ndarray, image: np.ndarray) -> np.ndarray:
        return inverse_transform(fft.rfftn(image, workers=cores()) * gain, self.grid)


def padding_around(frame: Box, grid: Shape) -> list[tuple[int, int]]:
    return [(span.start, side - span.stop) for span, side in zip(frame, grid, strict=True)]
