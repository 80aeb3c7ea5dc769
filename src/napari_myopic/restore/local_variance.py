"""The posterior variance of a model that changes slowly across the image.

Each pixel is given the variance that it would have if the whole image shared its noise level, its
amount of detail and its share of known neighbours.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from napari_myopic.model.frequencies import Shape, multiplicity
from napari_myopic.model.psf.base import FWHM_PER_SIGMA

_LOG_RATIOS = np.linspace(-18, 14, 65)
COVERAGE_POWER = 7
"""Data on one side only fix a pixel far worse than half the data on both sides would. This power
of the known share matches exact variances at borders and holes (see the tests)."""


@dataclass(frozen=True, eq=False)
class VarianceCurve:
    """mean_f S / (1 + r |h|^2 S) against r, the detail's scale over the noise's variance."""

    log_values: np.ndarray

    @classmethod
    def of(cls, scene: np.ndarray, gain: np.ndarray, shape: Shape) -> "VarianceCurve":
        """From S and |h|^2 on the half spectrum of `shape`."""
        weight = (scene * multiplicity(shape)).ravel()[1:] / np.prod(shape)
        level = np.clip(np.log((gain * scene).ravel()[1:] + 1e-30), -40, 40)
        sums, edges = np.histogram(level, 320, (-40, 40), weights=weight)
        centres = (edges[1:] + edges[:-1]) / 2
        return cls(
            np.log((sums / (1 + np.exp(_LOG_RATIOS[:, None] + centres))).sum(axis=1) + 1e-30)
        )

    def __call__(self, ratio: np.ndarray) -> np.ndarray:
        place = (np.log(ratio + np.float32(1e-20)) - _LOG_RATIOS[0].item()) * 2
        place = np.clip(place, 0, len(_LOG_RATIOS) - 1.001)
        below, table = place.astype(np.int8), self.log_values.astype(np.float32)
        return np.exp(table[below] + (place - below) * np.diff(table)[below])


def known_share(
    shape: Shape, stride: Shape, widths: np.ndarray, unknown: np.ndarray | None, has_edges: bool
) -> np.ndarray:
    """For each cell of `stride` pixels, the share of its PSF that falls on known pixels."""
    sigmas = np.maximum(widths / FWHM_PER_SIGMA, 0.5)
    profiles = []
    for side, step, sigma in zip(shape, stride, sigmas, strict=True):
        centre = np.minimum((np.arange(-(-side // step)) + 0.5) * step, side - 0.5)
        inside = (
            ndtr(centre / sigma) - ndtr((centre - side) / sigma) if has_edges else 1 + 0 * centre
        )
        profiles.append(inside.astype(np.float32))
    share = reduce(np.multiply.outer, profiles)
    if unknown is not None:
        lost = ndimage.gaussian_filter(
            cell_means(unknown.astype(np.float32), stride), sigmas / stride
        )
        share = share * np.maximum(1 - lost, 0)
    return share


def variance_from_gaps(
    curve: VarianceCurve, detail: np.ndarray, noise: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """What the unknown outside and masked pixels add."""
    extra, near = np.zeros_like(detail), share < 0.999
    share, noise = share[near], noise[near]
    # Deep in a hole nothing shows how much detail there is, so the image's average is assumed.
    scale = np.maximum(detail[near], np.clip(1 - 2.5 * share, 0, 1))
    whole = detail[near] * curve(detail[near] / noise)
    extra[near] = np.maximum(scale * curve(scale / noise * share**COVERAGE_POWER) - whole, 0)
    return extra


def cell_means(image: np.ndarray, stride: Shape) -> np.ndarray:
    """Average over cells of `stride` pixels; a last, partial cell repeats the edge."""
    for axis, step in enumerate(stride):
        if step > 1:
            lines = np.moveaxis(image, axis, 0)
            total = lines[::step].copy(order="K")
            for start in range(1, step):
                part = lines[start::step]
                total[: len(part)] += part
                total[len(part) :] += lines[-1]
            total /= step
            image = np.moveaxis(total, 0, axis)
    return image


def enlarged(cells: np.ndarray, stride: Shape, shape: Shape) -> np.ndarray:
    """Interpolate linearly from cells of `stride` pixels back to `shape`."""
    for axis in reversed(range(cells.ndim)):
        if (step := stride[axis]) > 1:
            place = np.clip((np.arange(shape[axis]) + 0.5) / step - 0.5, 0, cells.shape[axis] - 1)
            below = place.astype(int)
            fraction = (
                (place - below).astype(np.float32).reshape(-1, *[1] * (cells.ndim - 1 - axis))
            )
            rise = np.diff(cells, axis=axis, append=cells.take([-1], axis)).take(below, axis)
            rise *= fraction
            cells = np.add(rise, cells.take(below, axis), out=rise)
    return cells
