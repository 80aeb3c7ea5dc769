"""The camera's noise law, its background level and its tail, measured on the image itself."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import ndimage

from napari_myopic.model.camera import NO_TAIL, Camera, Tail
from napari_myopic.survey import tuning

_MOST_PIXELS = 2**18
"""It bounds the time, and leaves the variance right to about 1%."""
_STRIP = 32
"""Rows that are kept together where a large image is thinned."""
_LOWEST_Z, _QUANTILES_APART = 3.09, 1.81
"""In standard deviations: a normal law's lowest thousandth lies so far below its mean, and so far
below its lowest tenth."""


def some_planes(tile: np.ndarray, pixels: int) -> np.ndarray:
    """Evenly spread planes, or strips of the only one, with about so many pixels."""
    planes, stride = tile.reshape(-1, *tile.shape[-2:]), -(-tile.size // pixels)
    if len(planes) > 1:
        return planes[min(stride, len(planes)) // 2 :: stride]
    if stride > 1 and (strips := planes.shape[1] // _STRIP):
        return planes[0, : strips * _STRIP].reshape(strips, _STRIP, -1)[::stride]
    return planes


def of_even_variance(detail: np.ndarray) -> np.ndarray:
    """Over its local rms, so that bright parts count no more than dim ones. NaN becomes 0."""
    detail = np.nan_to_num(detail)
    variance = np.maximum(ndimage.uniform_filter(detail**2, (1, 15, 15)), 0)
    return detail / np.sqrt(variance + 1e-6 * variance.mean() + 1e-30)


def fourth_difference(image: np.ndarray) -> np.ndarray:
    """Passes only the spectrum's corners, which blur has emptied; keeps white noise's variance."""
    return np.diff(np.diff(image, 4, axis=-1), 4, axis=-2) / 70  # 1 + 16 + 36 + 16 + 1


def local_mean(image: np.ndarray) -> np.ndarray:
    """With nearly the weights that the pixels' variances have in `fourth_difference`."""
    rows = image[..., 1:-3] + 2 * image[..., 2:-2] + image[..., 3:-1]
    return (rows[..., 1:-3, :] + 2 * rows[..., 2:-2, :] + rows[..., 3:-1, :]) / 16


def _variance_by_level(level: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Rows of mean level, variance and count, in bins that resolve both dim and bright parts."""
    marks = np.quantile(level[:: max(level.size // 2**14, 1)], np.linspace(0, 1, 9))
    edges = np.union1d(marks[1:-1], np.linspace(marks[0], level.max(), 25)[1:-1])
    fine = np.linspace(level.min(), level.max() + 1e-6 * np.ptp(level) + 1e-30, 4097)
    cell = ((level - fine[0]) * np.float32(4095.9 / (fine[-1] - fine[0]))).astype(np.intp)
    group = np.searchsorted(edges, fine)
    by_cell = (np.bincount(cell, weights, 4096) for weights in (level, square, None))
    sums = np.array([np.bincount(group[:-1], each, len(edges) + 1) for each in by_cell])
    sums = sums[:, sums[2] >= min(tuning.LEAST_PER_LEVEL, sums[2].max())]
    return np.array([sums[0] / sums[2], sums[1] / sums[2], sums[2]])


def _gain(level: np.ndarray, variance: np.ndarray, count: np.ndarray) -> float:
    """The slope of variance against level, or 0 where it is not clearly positive."""
    if len(level) < 3 or not variance.any():
        return 0.0
    design = np.column_stack([np.ones_like(level), level - level.min()])
    # Neighbouring differences share pixels, which makes their variance the less certain.
    error = np.hypot(np.sqrt(14 / count), tuning.LAW_ERROR)
    expected, robustness = np.maximum(variance, 1e-3 * variance.mean()), np.ones_like(level)
    for _ in range(8):
        weighted = design * (robustness / (error * expected))[:, None]
        line = np.linalg.lstsq(weighted, variance * robustness / (error * expected))[0]
        least = tuning.DARKEST_SHARE * np.average(variance, weights=count)
        expected = np.maximum(design @ line, least)
        # Sharp detail leaks into some bins; those far off the line lose their say.
        surprise = (variance / expected - 1) / (tuning.LAW_OUTLIER * error)
        robustness = 1 / np.sqrt(1 + surprise**2)
    slope_error = np.sqrt(np.linalg.pinv(weighted.T @ weighted)[1, 1])
    return float(line[1]) if line[1] > 3 * slope_error else 0.0


def block_means(image: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """Over whole blocks of these `sides`."""
    for axis, side in enumerate(sides):
        whole = image[(slice(None),) * axis + (slice(0, image.shape[axis] // side * side),)]
        parts = (whole[(slice(None),) * axis + (slice(n, None, side),)] for n in range(side))
        image = reduce(np.add, parts)
    return image / math.prod(sides)


def _dark_quantiles(tiles: Sequence[np.ndarray]) -> tuple[float, float]:
    """The lowest thousandth and the lowest tenth of the means of small blocks."""
    sides = (1, tuning.DARK_BLOCK, tuning.DARK_BLOCK)[-tiles[0].ndim :]
    finite = np.concatenate([block_means(tile, sides).ravel() for tile in tiles])
    finite = finite[np.isfinite(finite)]
    if not finite.size:
        finite = np.concatenate([tile[np.isfinite(tile)] for tile in tiles])
    lowest, low = np.quantile(finite, [0.001, 0.1]).tolist()
    return lowest, low


def _dark_levels(lowest: float, low: float, noise: float) -> tuple[float, float]:
    """The background, and a level below which the scene is unlikely to go."""
    wobble = min(noise / tuning.DARK_BLOCK, (low - lowest) / _QUANTILES_APART)
    background = lowest + _LOWEST_Z * wobble
    return background, background - wobble


def estimate_camera(
    tiles: Sequence[np.ndarray], white_variance: float, is_smoothed: bool = False
) -> Camera:
    """From tiles with NaN at unknown pixels, and the mean noise variance that the fit found."""
    levels, squares = [], []
    for tile in tiles:
        planes = some_planes(tile, _MOST_PIXELS // len(tiles))
        level, square = local_mean(planes), fourth_difference(planes) ** 2
        usable = np.isfinite(square)
        levels.append(level[usable])
        squares.append(square[usable])
    level, square = np.concatenate(levels), np.concatenate(squares)
    gain, mean_level = 0.0, 0.0
    if level.size >= tuning.LEAST_PER_LEVEL and np.ptp(level) > 0:
        gain, mean_level = _gain(*_variance_by_level(level, square)), float(level.mean(dtype=float))
        measured = float(square.mean(dtype=float))
        # Beyond the fit's floor, the differences hold detail. Below it, either the noise was
        # smoothed, or that floor holds edges that no spectrum describes.
        least, most = tuning.NOISE_AGREEMENT
        if gain and not least < white_variance / measured < (most if is_smoothed else np.inf):
            gain, measured = gain * white_variance / measured, white_variance
        white_variance = measured if gain else white_variance

    def dark_variance(background: float) -> float:
        least = tuning.DARKEST_SHARE * white_variance
        return max(white_variance - gain * (mean_level - background), least)

    lowest, low = _dark_quantiles(tiles)
    background, _ = _dark_levels(lowest, low, np.sqrt(white_variance))
    background, floor = _dark_levels(lowest, low, np.sqrt(dark_variance(background)))
    return Camera(gain, background, dark_variance(background), floor)


def find_tail(tile: np.ndarray) -> Tail:
    """Of a tile with NaN at unknown pixels."""
    planes = some_planes(tile, 2**17)
    if min(planes.shape[1:]) < 16:
        return NO_TAIL
    # The specimen's finest detail is as alike in neighbours along either axis.
    excess = _correlation(planes) - _correlation(planes.swapaxes(1, 2))
    if not abs(excess) > tuning.LEAST_TAIL:
        return NO_TAIL
    share = min(abs(excess), 0.8) * _direction(planes if excess > 0 else planes.swapaxes(1, 2))
    return (0.0, share) if excess > 0 else (share, 0.0)


def _correlation(planes: np.ndarray) -> float:
    """Of neighbours along the rows, in the finest detail across them, which is mostly noise."""
    detail = of_even_variance(np.diff(planes, 4, axis=1))
    return float(np.mean(detail[..., 1:] * detail[..., :-1]) / (np.mean(detail**2) + 1e-30))


def _direction(planes: np.ndarray) -> int:
    """1 or -1 if pulses clearly rise faster than they fall, one way along the rows. A blur gives 0,
    and so does a specimen that runs along the rows."""
    by_row = (of_even_variance(np.diff(planes)) ** 3).mean(axis=-1).ravel()
    is_clear = abs(by_row.mean()) > tuning.SIGNIFICANT * by_row.std() / np.sqrt(by_row.size)
    return int(np.sign(by_row.mean())) if is_clear else 0
