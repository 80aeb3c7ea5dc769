"""A first guess at unknown pixels, smooth enough to add no false detail."""

from itertools import product

import numpy as np
from scipy import ndimage

from napari_myopic.inference.survey import tuning

_SPARSE = 0.002
"""Below this share of unknown pixels, visiting each beats filtering the whole image."""


def _from_neighbours(image: np.ndarray, unknown: np.ndarray) -> np.ndarray | None:
    """None unless every unknown pixel has a known neighbour."""
    places = np.unravel_index(np.flatnonzero(unknown), image.shape)
    total, weights = np.zeros((2, len(places[0])))
    for step in product((-1, 0, 1), repeat=image.ndim):
        beside = tuple(
            np.clip(p + s, 0, n - 1) for p, s, n in zip(places, step, image.shape, strict=True)
        )
        weight = (
            np.exp(-np.sum(np.divide(step, tuning.FILL_SIGMAS[-image.ndim :]) ** 2) / 2)
            * ~unknown[beside]
        )
        total += weight * np.where(unknown[beside], 0, image[beside])
        weights += weight
    if not weights.all():
        return None
    filled = image.copy()
    filled[places] = total / weights
    return filled


def roughly_filled(image: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Fill `unknown` pixels from their nearest known ones, through a pyramid for large holes."""
    if (
        np.count_nonzero(unknown) < _SPARSE * image.size
        and (filled := _from_neighbours(image, unknown)) is not None
    ):
        return filled
    known = (~unknown).astype(np.float32)
    values = np.where(unknown, np.float32(0), image)
    sigma = tuning.FILL_SIGMAS[-image.ndim :]
    total, weight = (ndimage.gaussian_filter(a, sigma, truncate=2) for a in (values, known))
    estimate = total / np.maximum(weight, 1e-20)
    far = weight == 0
    if far.any() and not far.all():
        halved = (slice(None, None, 2),) * image.ndim
        if far[halved].all():
            coarse = np.full(far[halved].shape, estimate[~far].mean(), np.float32)
        else:
            coarse = roughly_filled(estimate[halved], far[halved])
        estimate[far] = ndimage.map_coordinates(
            coarse, np.array(np.nonzero(far)) / 2, order=1, mode="nearest"
        )
    return np.where(unknown, estimate, image)
