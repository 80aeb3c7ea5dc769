"""The detector: the law of its noise, and its tail.

A detector has a tail if its pulses last into the next pixels of the scan line. Each pixel then
holds a share a of the one before it: y[i] = (1 - a) x[i] + a y[i - 1]. That acts on the noise as
well as the light, so undoing it makes the noise white again.
"""

from dataclasses import dataclass

import numpy as np

Tail = tuple[float, float]
"""a along y and along x. It is negative if the tail points to lower indices."""
NO_TAIL: Tail = (0.0, 0.0)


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


def without_tail(image: np.ndarray, tail: Tail) -> np.ndarray:
    """A new array if there is a tail. A pixel that follows a missing one stays as it is."""
    for axis, share in zip((-2, -1), tail, strict=True):
        if share:
            image = image.copy()
            lines = np.moveaxis(image, axis, -1)[..., :: 1 if share > 0 else -1]
            with np.errstate(invalid="ignore"):
                steps = np.nan_to_num(np.diff(lines), posinf=0, neginf=0)
            lines[..., 1:] += np.float32(abs(share) / (1 - abs(share))) * steps
    return image
