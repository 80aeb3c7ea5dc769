"""A diagonal that bounds the data term's Hessian, A' Q A, for use as a preconditioner.

A Gaussian filter K whose gain is nowhere lower stands in for the blur and the high-pass filter. It
has no negative entries, so for any x > 0 the diagonal K(v x) / x bounds it (A. R. De Pierro, IEEE
Transactions on Medical Imaging 14(1), 132, 1995). As in Richardson-Lucy, a pixel that is brighter
than its neighbours may then move further, so points sharpen quickly. The bound is approximate where
the inverse variance v changes quickly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_myopic.restore import tuning
from napari_myopic.restore.filters import CELL, cell_means, gaussian_filter, repeat_twice
from napari_myopic.restore.problem.lateral import filter_planes
from napari_myopic.runtime.threads import compiled, over_rows


@dataclass(frozen=True, eq=False)
class Gains:
    """The largest gain of the blur and the high-pass filter together."""

    lateral: np.ndarray
    """At each lateral frequency."""
    axial: np.ndarray
    """At each axial frequency."""

    @property
    def norm(self) -> float:
        return float(self.lateral.max())


@dataclass(frozen=True, eq=False)
class DataCurvature:
    weight: np.ndarray
    """For each cell of each imaged plane: v, averaged over the image of a point there."""
    first_plane: int
    sigmas: np.ndarray
    """Of K."""
    gain: float

    @classmethod
    def of(cls, gains: Gains, inverse_variance: np.ndarray, first_plane: int) -> "DataCurvature":
        """`inverse_variance` is given at every pixel of the imaged planes, and masks none."""
        # The image of a bright point has faint rings, which reach dark data of far greater weight.
        square = fft.irfft2(gains.lateral, inverse_variance.shape[1:]) ** 2
        weight = filter_planes(inverse_variance, fft.rfft2(square / square.sum()).real)
        np.maximum(weight, inverse_variance.min(), out=weight)
        gain = tuning.HEADROOM * gains.norm**2
        lateral = gains.lateral.max(axis=1), gains.lateral.max(axis=0)
        frequencies = (
            *map(fft.fftfreq, (len(gains.axial), weight.shape[1])),
            fft.rfftfreq(weight.shape[2]),
        )
        sigmas = [
            _widest_above(profile**2 / gain, at)
            for profile, at in zip((gains.axial, *lateral), frequencies, strict=True)
        ]
        return cls(cell_means(weight, CELL), first_plane, np.array(sigmas), gain)

    def at(self, scene: np.ndarray) -> np.ndarray:
        weighted, least = np.empty_like(scene), np.float32(tuning.LEAST_LIGHT)
        over_rows(_weigh, weighted, scene, self.weight, self.first_plane, least)
        curvature = gaussian_filter(weighted, self.sigmas)
        over_rows(_divide, curvature, scene, np.float32(self.gain), least)
        return curvature


def _widest_above(profile: np.ndarray, frequency: np.ndarray) -> float:
    """The largest sigma of a Gaussian whose gain is nowhere under `profile`, where that matters."""
    matters = (frequency != 0) & (profile > tuning.NEGLIGIBLE_GAIN)
    squares = -np.log(profile[matters]) / (2 * (np.pi * frequency[matters]) ** 2)
    return float(np.sqrt(squares.min())) if squares.size else 0.0


@compiled
def _weigh(
    first: int,
    last: int,
    out: np.ndarray,
    scene: np.ndarray,
    weight: np.ndarray,
    first_plane: int,
    least: np.float32,
) -> None:
    """(scene + least) times the weight in the nearest imaged plane."""
    _, height, width = scene.shape
    by_pixel = np.empty(width + 1, np.float32)
    for row in range(first, last):
        z, y = row // height, row % height
        total, here = out[z, y], scene[z, y]
        repeat_twice(weight[min(max(z - first_plane, 0), len(weight) - 1), y // 2], by_pixel)
        for x in range(width):
            total[x] = by_pixel[x] * (here[x] + least)


@compiled
def _divide(
    first: int, last: int, out: np.ndarray, scene: np.ndarray, gain: np.float32, least: np.float32
) -> None:
    _, height, width = scene.shape
    for row in range(first, last):
        total, here = out[row // height, row % height], scene[row // height, row % height]
        for x in range(width):
            total[x] *= gain / (here[x] + least)
