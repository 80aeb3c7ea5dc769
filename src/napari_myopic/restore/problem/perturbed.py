"""A regulariser whose weights are frozen, and whose prior mean is drawn from the prior itself.

With noise added to the data too, the problem's minimum is a draw from its Gaussian posterior, but
for the floor (F. Orieux, O. Féron and J.-F. Giovannelli, IEEE Signal Processing Letters 19(5), 251,
2012). The draw enters the gradient as a vector b, whose covariance is P.
"""

from collections.abc import Callable

import numpy as np

from napari_myopic.model.frequencies import Shape
from napari_myopic.restore.problem.regulariser import Regulariser


class PerturbedRegulariser(Regulariser):
    """x' P x / 2 - b' x."""

    def __init__(self, frozen: Regulariser, normal: Callable[[Shape], np.ndarray]) -> None:
        self.penalty, self.setting, self.factor = frozen.penalty, frozen.setting, frozen.factor
        self.weight, self.tensor = frozen.weight, frozen.tensor
        self.pull = self._of_the_penalty(normal) + self._of_the_tensor(normal)

    def value(self, scene: np.ndarray) -> float:
        return super().value(scene) - float(np.sum(scene * self.pull, dtype=float)) / 2

    def add_gradient(self, total: np.ndarray, scene: np.ndarray) -> None:
        super().add_gradient(total, scene)
        total -= self.pull

    def reweight(self, scene: np.ndarray) -> None:
        """The weights stay as they were."""

    def _of_the_penalty(self, normal: Callable[[Shape], np.ndarray]) -> np.ndarray:
        weight, (identity, gradient, axial) = self.weight, self.penalty.terms
        pull = np.sqrt(identity * weight) * normal(weight.shape)
        for axis, factor in enumerate((axial * (len(weight) > 1), 1, 1)):
            between = (weight + np.roll(weight, -1, axis)) * (factor * gradient / 2)
            flux = np.sqrt(between) * normal(weight.shape)
            pull += np.roll(flux, 1, axis) - flux
        return pull

    def _of_the_tensor(self, normal: Callable[[Shape], np.ndarray]) -> np.ndarray:
        """T has rank one, so a single normal number serves both diagonal differences."""
        _, height, width = shape = self.weight.shape
        pp, qq, pq = self.tensor.repeat(2, 2).repeat(2, 3)[..., :height, :width]
        along = normal(shape)
        p, q = np.sqrt(abs(pp)) * along, np.copysign(np.sqrt(abs(qq)), pq) * along
        return np.roll(p, (1, 1), (1, 2)) - p + np.roll(q, 1, 1) - np.roll(q, 1, 2)
