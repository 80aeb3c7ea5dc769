"""Whether two channels coincide: spot by spot, and pixel by pixel."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
from scipy.spatial import KDTree
from skimage import filters

from napari_myopic.model.frequencies import Box, Shape
from napari_myopic.runtime.progress import counted, share

_TRIALS = 200
_DISPLACED = 2, 5
"""Distances. So far a spot is moved to meet partners by chance alone."""
_FEWEST_PARTS, _PART_VOXELS, _SAMPLED = 5, 2**23, 2**22
PartReader = Callable[[Box], tuple[np.ndarray, np.ndarray]]
"""Gives both channels' light above their backgrounds, in a box (y, x) through all planes."""


def partners(places: np.ndarray, others: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each place, the row of the nearest other one within the ellipsoid `reach`, or -1."""
    distances, rows = KDTree(others / reach).query(places / reach, distance_upper_bound=1 + 1e-9)
    return np.where(np.isfinite(distances), rows, -1)


def are_inside(places: np.ndarray, region: np.ndarray) -> np.ndarray:
    """`region` is a mask (y, x), which holds in every plane."""
    pixels = places[:, -2:].round().astype(int)
    found = np.asarray(((pixels >= 0) & (pixels < region.shape)).all(axis=1))
    found[found] = region[*pixels[found].T]
    return found


def partnered_share(
    places: np.ndarray, others: np.ndarray, reach: np.ndarray, region: np.ndarray
) -> tuple[float, float, float]:
    """Of the places in the region: the share with a partner, its std, and the share by chance.

    For the last, each spot is moved a short way in its plane. It so stays in its own part of the
    cell, and two stains that merely fill the same cells do not seem to coincide.
    """
    if not (count := len(places := places[are_inside(places, region)])):
        return math.nan, math.nan, math.nan
    hits = int((partners(places, others, reach) >= 0).sum())
    eased = (hits + 1) / (count + 2)  # So that none, or all, of a few spots is no certainty.
    rng, trials = np.random.default_rng(0), max(min(_TRIALS, 10**6 // count), 1)
    moved = np.repeat(places, trials, axis=0)
    turns, lengths = rng.uniform(0, 2 * np.pi, len(moved)), rng.uniform(*_DISPLACED, len(moved))
    moved[:, -2:] += np.c_[np.sin(turns), np.cos(turns)] * lengths[:, None] * reach[-2:]
    by_chance = partners(moved[are_inside(moved, region)], others, reach) >= 0
    chance = float(by_chance.mean()) if by_chance.size else math.nan
    return hits / count, math.sqrt(eased * (1 - eased) / count), chance


def coefficients(read: PartReader, shape: Shape, region: np.ndarray) -> np.ndarray:
    """Pearson's r, and Manders' share of each channel's light that lies where the other is above
    its Otsu threshold. A row for the values, and one for their stds: from a jackknife that leaves
    out one part of the field at a time."""
    spans = [np.flatnonzero(region.any(axis=1 - axis)) for axis in (0, 1)]
    if not spans[0].size:
        return np.full((2, 3), np.nan)
    count = max(_FEWEST_PARTS, math.ceil(math.sqrt(math.prod(shape) / _PART_VOXELS)))
    edges = [np.unique(np.linspace(s[0], s[-1] + 1, count + 1).astype(int)) for s in spans]
    boxes = product(*([slice(*pair) for pair in pairwise(along)] for along in edges))
    parts = [box for box in boxes if region[box].any()]

    def pixels(box: Box) -> np.ndarray:
        return np.array([channel[..., region[box]].ravel() for channel in read(box)], float)

    step = math.prod(shape) // _SAMPLED | 1
    with share(0, 0.5):
        sample = np.hstack([pixels(box)[:, ::step] for box in counted(parts, "Comparing")])
    thresholds = np.array([filters.threshold_otsu(channel) for channel in sample])
    with share(0.5, 1):
        sums = np.array([_sums(pixels(box), thresholds) for box in counted(parts, "Comparing")])
    whole = sums.sum(axis=0)
    stds = _from_sums(whole - sums).std(axis=0) * math.sqrt(len(sums) - 1)
    return np.array([_from_sums(whole[None])[0], stds])


def _sums(pixels: np.ndarray, thresholds: np.ndarray) -> list[float]:
    (a, b), light = pixels, np.maximum(pixels, 0)
    overlapping = (light * (pixels > thresholds[:, None])[::-1]).sum(axis=1)
    return [a.size, a.sum(), b.sum(), a @ a, b @ b, a @ b, *light.sum(axis=1), *overlapping]


def _from_sums(sums: np.ndarray) -> np.ndarray:
    n, a, b, aa, bb, ab = sums.T[:6]
    with np.errstate(divide="ignore", invalid="ignore"):
        pearson = (n * ab - a * b) / np.sqrt((n * aa - a * a) * (n * bb - b * b))
        return np.column_stack([pearson, sums[:, 8:] / sums[:, 6:8]])
