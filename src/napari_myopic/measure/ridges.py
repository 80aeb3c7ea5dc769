"""Tell a spot from a piece of a filament or of an edge, on a map of fitted heights."""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_myopic.measure import tuning

_TURNS, _BENDS = 16, 5
"""Near a spot, a ridge is sought in so many directions, of which so many count as straight on."""
_FAR_TURNS, _TILTS = 24, np.array([-0.6, -0.25, 0, 0.25, 0.6])
"""The directions in which it is followed further."""


def interpolated(image: np.ndarray, places: np.ndarray, beyond: Any = "nearest") -> np.ndarray:
    return ndimage.map_coordinates(image, places.T, order=1, mode=beyond).astype(float)


def _directions(turns: int, tilts: np.ndarray) -> np.ndarray:
    """(tilt, turn, axis): unit vectors (z, y, x). A tilt is in radians, out of the plane."""
    tilt, turn = np.meshgrid(tilts, np.arange(turns) * 2 * np.pi / turns, indexing="ij")
    return np.stack([np.sin(tilt), np.cos(tilt) * np.sin(turn), np.cos(tilt) * np.cos(turn)], -1)


def ridge_heights(heights: np.ndarray, places: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """The height of the highest ridge that runs through each place and on to both sides of it."""
    ways = _directions(_TURNS, np.array([-0.6, 0, 0.6] if heights.ndim == 3 else [0]))
    ends = places[:, None, None] + tuning.LINE_REACH * sigmas * ways[..., -heights.ndim :]
    ahead = interpolated(heights, ends.reshape(-1, heights.ndim)).reshape(ends.shape[:-1])
    behind = np.roll(ahead[:, ::-1], _TURNS // 2, axis=2)
    behind = ndimage.maximum_filter1d(behind, _BENDS, axis=2, mode="wrap")
    return np.minimum(ahead, behind).max(axis=(1, 2), initial=0)


def are_extended(heights: np.ndarray, places: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Whether each spot lies on a ridge that runs on without a gap: a filament, or an edge."""
    tilts = _TILTS if heights.ndim == 3 else np.zeros(1)
    steps = _directions(_FAR_TURNS, tilts)[..., -heights.ndim :] * sigmas * tuning.LINE_STEP
    runs = np.zeros((len(places), *steps.shape[:2]), int)
    spot, tilt, turn = np.nonzero(runs == 0)
    highest = abs(interpolated(heights, places))[spot]
    for count in range(1, tuning.LINE_STEPS + 1):
        found = interpolated(heights, places[spot] + count * steps[tilt, turn], "constant")
        goes_on = found > tuning.LINE_SHARE * highest
        spot, tilt, turn = spot[goes_on], tilt[goes_on], turn[goes_on]
        runs[spot, tilt, turn], highest = count, np.maximum(highest, found)[goes_on]
    behind = np.roll(runs[:, ::-1], _FAR_TURNS // 2, axis=2)
    behind = ndimage.maximum_filter1d(behind, 3, axis=2, mode="wrap")
    return (runs + behind).max(axis=(1, 2)) >= tuning.LINE_STEPS
