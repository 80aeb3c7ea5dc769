"""The haze that comes from beyond the frame, where the specimen is taken to go on as its mirror
image.

The scene's rim is too narrow to hold the sources of a haze, and beyond it the grid wraps around.
This light is smooth, so it is worked out on cells.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_myopic.model.frequencies import Box, Shape, fast_shape, transfer_of
from napari_myopic.model.operators import Convolution, padding_around
from napari_myopic.restore import tuning
from napari_myopic.restore.filters import cell_means, enlarged

_SIDE = tuning.LEAST_RIM * 2 // 3


@dataclass(frozen=True, eq=False)
class OutsideHaze:
    frame: Box
    """In the scene's grid: the imaged planes, and the cells that lie in the frame."""
    blur: Convolution
    shape: Shape
    """Of the larger grid of cells on which `blur` acts."""
    inside: Box
    """Where the scene's cells lie in that grid."""
    cell: Shape = (1, _SIDE, _SIDE)

    @classmethod
    def of(cls, kernel: np.ndarray, grid: Shape, frame: Box) -> "OutsideHaze":
        # The kernel is summed over an odd number of cells, with its centre in the middle one.
        halves = np.array(kernel.shape[1:]) // 2
        before = _SIDE // 2 - halves % _SIDE
        kernel = np.pad(kernel, [(0, 0), *((max(n, 0), _SIDE) for n in before)])
        first, count = np.maximum(-before, 0), 2 * (halves // _SIDE) + 1
        kernel = kernel[:, *map(slice, first, first + _SIDE * count)]
        kernel = _SIDE**2 * cell_means(kernel, cls.cell)
        cells = -(-np.array(grid) // cls.cell)
        reach = np.minimum(np.array(kernel.shape) // 2, (cells[0], *kernel.shape[1:]))
        kernel = kernel[len(kernel) // 2 - reach[0] :][: 2 * reach[0] + 1]
        inside = slice(0, cells[0]), *map(slice, reach[1:], reach[1:] + cells[1:])
        shape = fast_shape(tuple(cells + reach * (1, 2, 2)))
        frame = frame[0], *(slice(span.start // _SIDE, span.stop // _SIDE) for span in frame[1:])
        return cls(frame, Convolution(transfer_of(kernel, shape)), shape, inside)

    def on_cells(self) -> "OutsideHaze":
        """For a scene on cells of 2 x 2 pixels."""
        return replace(self, cell=(1, _SIDE // 2, _SIDE // 2))

    def light(self, scene: np.ndarray) -> np.ndarray:
        """b: what H misses in the imaged planes."""
        cells, frame = cell_means(scene, self.cell), self.frame[1:]
        beyond, *around = padding_around(self.inside, self.shape)
        rims = padding_around(frame, cells.shape[1:])
        missed = np.pad(cells[:, *frame], [(0, 0), *np.add(around, rims)], "symmetric")
        missed -= np.pad(cells, [(0, 0), *around], "wrap")
        missed[:, *self.inside[1:]] *= np.float32(tuning.MIRRORED_RIM)
        haze = self.blur.forward(np.pad(missed, [beyond, (0, 0), (0, 0)]))[self.inside]
        # Taking light away would ripple a dark side, where the smooth background does the same job.
        haze = np.maximum(haze[self.frame[0]], 0)
        return enlarged(haze, self.cell, (len(haze), *scene.shape[1:]))
