"""The camera's noise law."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Camera:
    """variance = gain * intensity + constant, in the image's units. White noise has no gain."""

    gain: float
    background: float
    """The level of the darkest parts: the camera's offset, plus any even glow."""
    background_variance: float
    floor: float
    """The lowest level that the scene can plausibly take, which the sharp prior enforces."""

    @property
    def constant(self) -> float:
        return self.background_variance - self.gain * self.background

    def variance(self, above_background: np.ndarray) -> np.ndarray:
        return self.background_variance + self.gain * np.maximum(above_background, 0)

    def in_units_of(self, unit: float) -> "Camera":
        """The same camera, for (intensity - background) / unit."""
        floor = (self.floor - self.background) / unit
        return Camera(self.gain / unit, 0.0, self.background_variance / unit**2, floor)
