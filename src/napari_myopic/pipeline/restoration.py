"""What a run hands on for a whole image. Users see it through `result`'s classes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.judge.outcome import Outcome
from napari_myopic.layout import Layout
from napari_myopic.pipeline.tiles import Origin
from napari_myopic.restore.block import Tally


class RestoredArrays(NamedTuple):
    image: Any
    std: Any
    tallies: list[Tally]
    """One for each of the fit's channels."""


@dataclass(frozen=True, eq=False)
class Restoration(Outcome):
    image: Any
    std: Any
    psf: np.ndarray
    psf_axes: str
    origin: Origin | None = None


def stacked_psf(fit: ImageFit, layout: Layout, by_depth: bool = False) -> tuple[np.ndarray, str]:
    """With its axes. `by_depth` shows a PSF that changes with depth at several depths."""
    kernels = [layout.to_input_order(_column(c) if by_depth else c.kernel) for c in fit.channels]
    sides = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = [np.pad(each, np.outer((sides - each.shape) // 2, [1, 1])) for each in kernels]
    leading = ("T" if fit.is_per_time else "") + ("C" if layout.channels[0] else "")
    lengths = [layout.size("T") if axis == "T" else len(layout.channels) for axis in leading]
    spatial = "".join(axis for axis in layout.axes if axis in layout.blurred)
    return np.reshape(padded, (*lengths, *sides)), leading + spatial


def _column(fit: ChannelFit) -> np.ndarray:
    """As deep as the stack: the image of a point in the middle of each of some equal parts."""
    if not fit.layer_kernels:
        return fit.kernel
    sides = np.min([kernel.shape for kernel in fit.layer_kernels], axis=0)
    odd_depth = fit.grid.shape[0] - 1 + fit.grid.shape[0] % 2
    column = np.zeros((odd_depth, *sides[1:]), np.float32)
    for planes in np.array_split(np.arange(len(column)), len(fit.layer_kernels)):
        middle = planes[len(planes) // 2]
        for share, kernel in zip(fit.shares(middle), fit.layer_kernels, strict=True):
            _, y, x = (kernel.shape - sides) // 2
            near = planes[abs(planes - middle) <= len(kernel) // 2]
            own = kernel[near - middle + len(kernel) // 2, y : y + sides[1], x : x + sides[2]]
            column[near] += share * own
    return column
