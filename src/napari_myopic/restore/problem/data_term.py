"""How far a scene is from explaining the data: r' Q r / 2, for the residual r = A x - y.

With v the noise's inverse variance, which is 0 beyond the frame and nearly 0 at masked pixels,

    r' Q r = sum over pixels of  v r^2  -  (1 - c) G(v r)^2 / G(v),

where G is a Gaussian filter in the plane. The first term is the usual one. The second takes away
most of the residual's local mean, so that detail much coarser than G counts only by the share c.
The data hold such detail in excess, and no PSF's haze is known well enough to use all of it.
Without it, a gradient step moves fine detail as fast as coarse. The local mean is weighted by v
too, so nothing is assumed of the data beyond the frame.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import float32
from scipy import fft

from napari_myopic.model.operators import Operator
from napari_myopic.restore import tuning
from napari_myopic.restore.filters import (
    CELL,
    cell_means,
    gaussian_filter,
    gaussian_gain,
    repeat_twice,
)
from napari_myopic.restore.problem.lateral import filter_planes
from napari_myopic.runtime.compiling import Volume, compiled
from napari_myopic.runtime.threads import over_rows


@dataclass(frozen=True)
class HighPass:
    sigma: float
    """Of G, in pixels."""
    coarse_share: float
    """c."""

    def power_gain(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Of Q where v is 1, at these frequencies along y and x."""
        smooth = gaussian_gain(self.sigma, down) * gaussian_gain(self.sigma, across)
        return 1 - (1 - self.coarse_share) * smooth**2


@dataclass(frozen=True, eq=False)
class DataTerm:
    """Arrays have the shape of the operator's output."""

    operator: Operator
    data: np.ndarray
    inverse_variance: np.ndarray
    """v, which is also the mask."""
    high_pass: HighPass

    def value(self, scene: np.ndarray) -> float:
        residual = self.operator.forward(scene) - self.data
        weighted = self._times_q(slice(None), residual.copy())
        return float(np.sum(residual * weighted, dtype=float)) / 2

    def gradient(self, scene: np.ndarray, spare: np.ndarray | None = None) -> np.ndarray:
        """A' Q (A x - y). It may be written into `spare`."""
        return self.operator.adjoint_of_changed(
            scene, lambda some, planes: self._times_q(some, planes, self.data[some]), spare
        )

    def hessian_product(self, direction: np.ndarray) -> np.ndarray:
        return self.operator.adjoint_of_changed(direction, self._times_q)

    def __post_init__(self) -> None:
        _ = self._mean_factor  # Before several threads ask for it at once.

    @cached_property
    def _mean_factor(self) -> np.ndarray:
        """(1 - c) / G(v)."""
        factor = self._smoothed(self.inverse_variance)
        factor += np.float32(1e-20)
        return np.divide(np.float32(1 - self.high_pass.coarse_share), factor, out=factor)

    def _smoothed(self, planes: np.ndarray) -> np.ndarray:
        steps = np.array([np.inf, *self.operator.steps])
        return gaussian_filter(planes, self.high_pass.sigma / steps)

    def _times_q(
        self, some: slice, planes: np.ndarray, data: np.ndarray | None = None
    ) -> np.ndarray:
        """v (r - (1 - c) G(G(v r) / G(v))) for r = planes - data, in place."""
        weight = self.inverse_variance[some]
        if data is None:
            planes *= weight
        else:
            over_rows(_subtract_and_weigh, planes, data, weight)
        if self.high_pass.sigma:
            mean = self._smoothed(planes)
            mean *= self._mean_factor[some]
            over_rows(_subtract_weighted, planes, self._smoothed(mean), weight)
        return planes


@compiled
def _subtract_and_weigh(first: int, last: int, out: Volume, other: Volume, weight: Volume) -> None:
    _, height, width = out.shape
    for row in range(first, last):
        z, y = row // height, row % height
        for x in range(width):
            out[z, y, x] = weight[z, y, x] * (out[z, y, x] - other[z, y, x])


@compiled
def _subtract_weighted(first: int, last: int, out: Volume, other: Volume, weight: Volume) -> None:
    _, height, width = out.shape
    for row in range(first, last):
        z, y = row // height, row % height
        for x in range(width):
            out[z, y, x] -= weight[z, y, x] * other[z, y, x]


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
    """A diagonal that bounds the Hessian A' Q A, for use as a preconditioner.

    A Gaussian filter K whose gain is nowhere lower stands in for the blur and the high-pass filter.
    It has no negative entries, so for any x > 0 the diagonal K(v x) / x bounds it (A. R. De Pierro,
    IEEE Transactions on Medical Imaging 14(1), 132, 1995). As in Richardson-Lucy, a pixel that is
    brighter than its neighbours may then move further, so points sharpen quickly. The bound is
    approximate where the inverse variance v changes quickly.
    """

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
        squares = (profile**2 / gain for profile in (gains.axial, *lateral))
        sigmas = list(map(_widest_above, squares, frequencies))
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
    out: Volume,
    scene: Volume,
    weight: Volume,
    first_plane: int,
    least: float32,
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
    first: int, last: int, out: Volume, scene: Volume, gain: float32, least: float32
) -> None:
    _, height, width = scene.shape
    for row in range(first, last):
        total, here = out[row // height, row % height], scene[row // height, row % height]
        for x in range(width):
            total[x] *= gain / (here[x] + least)
