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

from napari_myopic.model.operators import Operator
from napari_myopic.restore.filters import gaussian_filter, gaussian_gain
from napari_myopic.runtime.threads import compiled, over_rows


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

    def gradient(self, scene: np.ndarray) -> np.ndarray:
        """A' Q (A x - y)."""

        return self.operator.adjoint_of_changed(
            scene, lambda some, planes: self._times_q(some, planes, self.data[some])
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
def _subtract_and_weigh(
    first: int, last: int, out: np.ndarray, other: np.ndarray, weight: np.ndarray
) -> None:
    _, height, width = out.shape
    for row in range(first, last):
        z, y = row // height, row % height
        for x in range(width):
            out[z, y, x] = weight[z, y, x] * (out[z, y, x] - other[z, y, x])


@compiled
def _subtract_weighted(
    first: int, last: int, out: np.ndarray, other: np.ndarray, weight: np.ndarray
) -> None:
    _, height, width = out.shape
    for row in range(first, last):
        z, y = row // height, row % height
        for x in range(width):
            out[z, y, x] -= weight[z, y, x] * other[z, y, x]
