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
from napari_myopic.restore import tuning
from napari_myopic.restore.filters import cell_means

_LOG_RATIOS = np.linspace(-18, 14, 65)
"""Of noise to scale, two to a unit. The variance is smooth in them, and is interpolated."""


@dataclass(frozen=True, eq=False)
class VarianceCurve:
    """mean_f S / (1 + r |h|^2 S) against r, the detail's scale over the noise's variance."""

    log_values: np.ndarray

    @classmethod
    def of(cls, spectrum: np.ndarray, gain: np.ndarray, shape: Shape) -> "VarianceCurve":
        """From S and |h|^2 on the half spectrum of `shape`."""
        weight = (spectrum * multiplicity(shape)).ravel()[1:] / np.prod(shape)
        level = np.clip(np.log((gain * spectrum).ravel()[1:] + 1e-30), -40, 40)
        sums, edges = np.histogram(level, 320, (-40, 40), weights=weight)
        centres = (edges[1:] + edges[:-1]) / 2
        values = (sums / (1 + np.exp(_LOG_RATIOS[:, None] + centres))).sum(axis=1)
        return cls(np.log(values + 1e-30))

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
        inside = ndtr(centre / sigma) - ndtr((centre - side) / sigma)
        inside = inside if has_edges else np.ones_like(inside)
        profiles.append(inside.astype(np.float32))
    share = reduce(np.multiply.outer, profiles)
    if unknown is not None:
        cells = cell_means(unknown.astype(np.float32), stride)
        lost = ndimage.gaussian_filter(cells, sigmas / stride)
        share = share * np.maximum(1 - lost, 0)
    return share


def variance_from_gaps(
    curve: VarianceCurve, detail: np.ndarray, noise: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """What the unknown outside and masked pixels add."""
    extra, near = np.zeros_like(detail), share < 0.999
    share, noise = share[near], noise[near]
    # Where most is unknown, nothing shows how much detail there is, so the average is assumed.
    scale = np.maximum(detail[near], 1 - 2 * share)
    whole = detail[near] * curve(detail[near] / noise)
    extra[near] = np.maximum(scale * curve(scale / noise * share**tuning.COVERAGE_POWER) - whole, 0)
    return extra
