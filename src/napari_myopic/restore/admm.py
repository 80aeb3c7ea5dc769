"""Minimise, over x >= 0 and by the alternating direction method of multipliers,

    sum w (H x - y)^2 + sum (a0 x^2 + a1 |grad x|^2 + a2 (laplacian x)^2) / scale

where `scale` is a field that the caller may relearn from x as the iterations go.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_myopic.model.frequencies import Shape, inverse_transform
from napari_myopic.model.threads import as_volume, over_rows
from napari_myopic.restore import sharp_loops as loops

DATA_PENALTY = 0.3
LEVEL_PENALTY = 1e-3
"""ADMM's penalties, for data in units of the noise. They set its speed, not its answer."""


@dataclass(frozen=True)
class Penalty:
    level: float
    slope: float
    bend: float
    depth: float
    """The weight of a squared step along z against one in the plane; 0 in 2-D."""

    def laplacian_gain(self, shape: Shape) -> np.ndarray:
        *leading, last = (1, *shape)[-3:]
        z, y, x = (
            (2 - 2 * np.cos(2 * np.pi * f)).astype(np.float32)
            for f in (*map(fft.fftfreq, leading), fft.rfftfreq(last))
        )
        gain = np.float32(self.depth) * z[:, None, None] + y[:, None] + x
        return gain if len(shape) == 3 else gain[0]

    def precision(self, shape: Shape) -> np.ndarray:
        gain = self.laplacian_gain(shape)
        return self.level + gain * (self.slope + self.bend * gain)


class Solver:
    """Takes over `start`, `data` and `weight`, which are float32 and of one shape."""

    def __init__(
        self,
        start: np.ndarray,
        data: np.ndarray,
        weight: np.ndarray,
        transfer: np.ndarray,
        penalty: Penalty,
    ) -> None:
        self.shape, self.depth = start.shape, np.float32(penalty.depth)
        self.data, self.transfer = as_volume(data), as_volume(transfer)
        self.trust = as_volume(np.divide(weight, weight + np.float32(DATA_PENALTY), out=weight))
        self.weights = np.array([penalty.level, penalty.slope, penalty.bend], np.float32)
        # Everything is divided by the data's penalty, which then drops out of the loops.
        self.rho = (self.weights + np.array([LEVEL_PENALTY, 0, 0], np.float32)) / np.float32(
            DATA_PENALTY
        )
        self.stiffness = np.array([penalty.level / (penalty.level + LEVEL_PENALTY), 1], np.float32)
        total = abs(transfer) ** 2 + (penalty.precision(self.shape) + LEVEL_PENALTY) / DATA_PENALTY
        self.inverse = as_volume(np.reciprocal(total, out=total))

        start = as_volume(start)
        self.scale = np.full(start.shape, 1e12, np.float32)
        self.states = np.zeros((len(self.shape) + 2, *start.shape), np.float32)
        over_rows(loops.update_prior, start, self.states, self.scale, self.stiffness, self.depth)
        self.states /= loops.RELAXATION
        self.fitted = self.data.copy()
        self.pull = self.data.copy()

    def step(self) -> None:
        image = np.empty_like(self.scale)
        over_rows(
            loops.gather_prior, image, self.states, self.scale, self.stiffness, self.rho, self.depth
        )
        prior = self._transform(image)
        del image
        data = self._transform(self.pull)
        del self.pull
        over_rows(loops.solve, prior, data, self.transfer, self.inverse)
        image = self._image(prior)
        del prior
        over_rows(loops.update_prior, image, self.states, self.scale, self.stiffness, self.depth)
        del image
        self.pull = self._image(data)
        over_rows(loops.update_data, self.fitted, self.pull, self.data, self.trust)

    def _transform(self, volume: np.ndarray) -> np.ndarray:
        return as_volume(fft.rfftn(volume.reshape(self.shape), workers=-1))

    def _image(self, transform: np.ndarray) -> np.ndarray:
        return as_volume(
            inverse_transform(transform[0] if len(self.shape) == 2 else transform, self.shape)
        )

    @property
    def image(self) -> np.ndarray:
        image = np.maximum(self.states[0], 0)
        image *= self.scale / (self.scale + self.stiffness[0])
        return image.reshape(self.shape)

    @property
    def blurred(self) -> np.ndarray:
        """H times `image`."""
        return self._image(self._transform(self.image) * self.transfer).reshape(self.shape)

    def roughness(self) -> np.ndarray:
        """a1 |grad x|^2 + a2 (laplacian x)^2 at each pixel."""
        out = np.empty_like(self.scale)
        over_rows(
            loops.roughness, out, self.states, self.scale, self.stiffness, self.weights, self.depth
        )
        return out.reshape(self.shape)

    def rescale(self, scale: np.ndarray) -> None:
        over_rows(loops.rescale, self.scale, as_volume(scale), self.states, self.stiffness)


def softened(image: np.ndarray, sigmas: tuple[float, ...]) -> np.ndarray:
    """A periodic Gaussian filter for sigmas up to about one pixel."""
    widths = np.maximum(np.array((0.0, *sigmas)[-3:]), 1e-3)[:, None]
    taps = np.exp(-np.minimum((np.arange(-2, 3) / widths) ** 2 / 2, 50))
    out = np.empty_like(image)
    taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
    over_rows(loops.smooth_rows, as_volume(out), as_volume(image), taps)
    return out
