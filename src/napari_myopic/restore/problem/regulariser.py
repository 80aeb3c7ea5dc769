"""P: a penalty whose weight, and whose favoured direction, are estimated at each pixel.

    x' P x = sum over pixels of  w (a0 x^2 + a1 |grad x|^2)  +  d' T d

a0 and a1 are the `Penalty`. The weight w is low where the scene has much detail, which spares edges
and spots. d holds the two diagonal differences in the plane, and the tensor T penalises the
derivative along a filament, but not that across it.

w is the penalty's local energy to the power -3/4, where total variation would have -1/2. That
energy is estimated in one of two ways:

textured  A pixel's detail is mostly predicted from its brightness. That suits spots, filaments and
          grainy stains, but lets a filled object overshoot inside its rim.
even      It is measured on the pixel and its nearest neighbours. Filled objects then stay flat.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_myopic.model.frequencies import Shape
from napari_myopic.restore import tuning
from napari_myopic.restore.filters import CELL, cell_means, gaussian_filter
from napari_myopic.restore.problem import stencils
from napari_myopic.restore.problem.stationary import Penalty
from napari_myopic.runtime.threads import by_planes, over_rows


@dataclass(frozen=True)
class Setting:
    is_even: bool = False
    strength: float = 1.0
    """w is divided by this."""
    wanted: float = 1.0
    """The strength that hidden pixels asked for, which may be more. The solver does not use it."""


class Regulariser:
    """`reweight` sets w and T, and must be called first."""

    def __init__(self, penalty: Penalty, shape: Shape, setting: Setting) -> None:
        self.penalty, self.setting = penalty, setting
        textured = tuning.TEXTURED_WEIGHT[2 if shape[0] == 1 else 3]
        self.factor = (tuning.EVEN_WEIGHT if setting.is_even else textured) / setting.strength
        """On the weights."""
        self.weight = np.empty(shape, np.float32)
        self.tensor = np.empty((3, shape[0], -(-shape[1] // 2), -(-shape[2] // 2)), np.float32)

    def value(self, scene: np.ndarray) -> float:
        product = np.zeros_like(scene)
        self.add_gradient(product, scene)
        return float(np.sum(scene * product, dtype=float)) / 2

    def add_gradient(self, total: np.ndarray, scene: np.ndarray) -> None:
        """Add P x."""
        over_rows(stencils.add_product, total, scene, self.weight, self.tensor, self.penalty.terms)

    def add_curvature(self, total: np.ndarray) -> None:
        """Add a diagonal that bounds P."""
        over_rows(stencils.add_bound, total, self.weight, self.tensor, self.penalty.terms)

    def reweight(self, scene: np.ndarray) -> None:
        self._estimate_weight(scene)
        self._estimate_tensor(scene)

    def _window(self, size: float) -> np.ndarray:
        """Sigmas in cells, for a `size` in radians of the finest detail in the data."""
        in_plane = size * self.penalty.cutoff**-0.5
        return np.divide((0, in_plane, in_plane), CELL)

    def _estimate_weight(self, scene: np.ndarray) -> None:
        """w = 1 / s, for the prior variance s that makes the penalty's local energy likeliest.

        That energy is s times the share of frequencies that the data resolve, which itself grows
        about as the cube root of s. So s is the energy to the power 3/4.
        """
        penalty, own = self.penalty, np.empty_like(scene)
        over_rows(stencils.gradient_energy, own, scene, penalty.terms)
        nearby = gaussian_filter(own, np.array([0, 1, 1]) * tuning.ENERGY_WINDOW, self.weight)
        contrast = np.full(self.tensor.shape[1:], penalty.identity, np.float32)
        factor, measured = self.factor * penalty.resolved**0.75, 1.0
        if not self.setting.is_even:
            contrast += np.float32(tuning.BY_BRIGHTNESS) * self._contrast(scene, own)
            own, measured = nearby, 1 - tuning.BY_BRIGHTNESS
        numbers = map(np.float32, (measured, tuning.LEAST_ENERGY * penalty.resolved, factor))
        over_rows(stencils.to_weight, nearby, own, scene, contrast, *numbers)

    def _contrast(self, scene: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """By cells: the local mean of `energy`, which is used up, over that of x^2."""
        window = self._window(tuning.CONTRAST_WINDOW)
        contrast = gaussian_filter(cell_means(energy, CELL), window)
        light = gaussian_filter(cell_means(by_planes(np.square, scene, out=energy), CELL), window)
        light += np.float32(1e-9)
        return np.divide(contrast, light, out=contrast)

    def _estimate_tensor(self, scene: np.ndarray) -> None:
        """From the structure tensor: the local mean of d d'."""
        penalty, products = self.penalty, np.empty_like(self.tensor)
        over_rows(stencils.difference_products, *products, scene)
        for product, mean in zip(products, self.tensor, strict=True):
            gaussian_filter(product, self._window(tuning.DIRECTION_WINDOW), mean)
        # The identity penalty has no part in it, or spots would be drawn out into dashes.
        gradient = penalty.gradient
        unresolved = penalty.resolved / (gradient + penalty.identity / penalty.cutoff)
        along_lines = tuning.ALONG_LINES * gradient / 2
        numbers = along_lines, tuning.LEAST_UNEVENNESS, tuning.UNRESOLVED_SHARE * unresolved
        over_rows(stencils.to_tensor, *self.tensor, self.weight, *map(np.float32, numbers))


class PerturbedRegulariser(Regulariser):
    """A regulariser whose weights are frozen, and whose prior mean is drawn from the prior itself.

    With noise added to the data too, the problem's minimum is a draw from its Gaussian posterior,
    but for the floor (F. Orieux, O. Féron and J.-F. Giovannelli, IEEE Signal Processing Letters
    19(5), 251, 2012). The draw enters the gradient as a vector b, whose covariance is P.

    So the penalty is x' P x / 2 - b' x.
    """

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
