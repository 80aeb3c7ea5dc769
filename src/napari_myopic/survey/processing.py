"""Signs that an image is not a detector's raw record of light: processing, or a colour mosaic."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_myopic.survey import tuning
from napari_myopic.survey.defects import grey_step, pixel_noise, some_rows
from napari_myopic.survey.noise import fourth_difference, local_mean, of_even_variance, some_planes

_MOST_PIXELS = 2**16
"""It bounds the time on a large image."""


def has_light_in_its_finest_detail(tile: np.ndarray) -> bool:
    """As with coarse pixels. Specks of light point up, but noise is as often down as up."""
    planes = some_planes(tile, _MOST_PIXELS)
    for _ in range(2):
        planes = -ndimage.laplace(planes, axes=(1, 2))
    detail = of_even_variance(planes)
    return bool(np.mean(detail**3) > tuning.SKEW_OF_LIGHT * np.mean(detail**2) ** 1.5)


def is_mosaic(tile: np.ndarray) -> bool:
    """Whether the four pixels of each 2 x 2 cell differ by more than their noise, and always in the
    same way, as under a colour camera's filters."""
    planes = some_planes(tile, _MOST_PIXELS)
    if min(planes.shape[1:]) < 16:
        return False
    noise = np.mean([pixel_noise(planes[:, y::2, x::2]) for y in (0, 1) for x in (0, 1)])
    cells = sliding_window_view(planes, (3, 3), (1, 2))[:, ::2, ::2]
    # The amplitude of an alternation along y, x or both, which a slope of the scene leaves at 0.
    alternating, even = np.array([[1, -2, 1], [1, 2, 1]]) / 4
    for down, across in ((alternating, even), (even, alternating), (alternating, alternating)):
        waves = cells @ across @ down
        if abs(waves.mean()) > max(noise, tuning.SIGNIFICANT * waves.std() / np.sqrt(waves.size)):
            return True
    return False


def looks_restored(tile: np.ndarray) -> bool:
    """Whether the background is black, and what is dim is far smoother than photons could be.
    Iterative deconvolution leaves an image so. A black level that was merely clipped does not."""
    planes, (black_share, quieter) = some_planes(tile, 4 * _MOST_PIXELS), tuning.RESTORED_DARK
    above = planes - np.fmin.reduce(planes, axis=None)
    if np.mean(above == 0) < black_share or min(planes.shape[1:]) < 16:
        return False
    squares = fourth_difference(above) ** 2
    is_lit = (ndimage.minimum_filter(above, (1, 3, 3))[:, 2:-2, 2:-2] > 0) & np.isfinite(squares)
    if np.count_nonzero(is_lit) < 100 * tuning.LEAST_PER_LEVEL:
        return False
    level, squares = local_mean(above)[is_lit], squares[is_lit]
    tenths = np.array_split(level.argsort(), 10)
    dim, bright = (squares[some].mean() / level[some].mean() for some in (tenths[0], tenths[-2]))
    return bool(bright > quieter * dim)


def is_crisp(tile: np.ndarray, may_be_photons: bool) -> bool:
    """Whether flat areas meet in steps or lines of one pixel, as in a drawing or a mask. Through a
    lens no step is so steep, and from a camera no area is so flat."""
    rows = some_rows(tile, 2**16)
    if rows.shape[1] < 8 or not np.isfinite(rows).all():
        return False
    steps = np.diff(rows)
    least = tuning.CRISP_STEP * np.ptp(rows)
    if np.ptp(rows) > tuning.MASK_LEVELS * (step := grey_step(rows)):
        least = max(least, 1.5 * step)  # A step of one level is a contour of any smooth image.
    near = sliding_window_view(steps, 7, axis=1)[abs(steps[:, 3:-3]) > least]
    own, around = abs(near[:, 3]), abs(near[:, [0, 1, 5, 6]]).sum(axis=1)
    is_lasting = abs(near.sum(axis=1)) > 0.9 * own if may_be_photons else True
    return bool(len(near) >= 8 and np.mean((around < 1e-4 * own) & is_lasting) > tuning.CRISP_SHARE)


def has_traces(tile: np.ndarray) -> bool:
    """Of processing that can leave the noise's floor flat."""
    return has_block_edges(tile) or has_copied_pixels(tile)


def has_block_edges(tile: np.ndarray) -> bool:
    """Whether steps differ along a grid of 8 pixels in both directions, as JPEG leaves them."""
    plane = tile if tile.ndim == 2 else tile[len(tile) // 2]
    if min(plane.shape) < 96:
        return False
    for lines in (plane[:256, :257], plane[:257, :256].T):
        steps = abs(np.diff(lines)).mean(axis=0)
        cells = steps[: len(steps) // 8 * 8].reshape(-1, 8)
        cells = cells / (cells.mean(axis=1, keepdims=True) + 1e-30) - 1
        chance = 4 * cells.std(axis=0) / np.sqrt(len(cells))
        if not np.any(cells.mean(axis=0) > tuning.BLOCK_EDGE + chance):
            return False
    return True


def has_copied_pixels(tile: np.ndarray) -> bool:
    """Whether neighbours are equal too often for chance, as a median filter leaves them.

    Its noise can have a flat floor. Steps are counted in grey levels that occur, and on the
    brighter half, away from the ties of a dark or clipped background.
    """
    rows = some_rows(tile)
    if not (finite := rows[np.isfinite(rows)]).size:
        return False
    bright = (rows > np.median(finite)) & (rows < finite.max())
    steps = abs(np.diff(np.searchsorted(np.unique(finite), rows)))[bright[:, 1:] & bright[:, :-1]]
    counts = np.bincount(steps, minlength=3)
    ties, beside = counts[0], counts[1:].max() / 2
    # Noise that spans under one level also ties, but then steps of two levels are rare.
    is_resolved = counts[2] >= tuning.RESOLVED_NOISE * counts[1]
    most = max(tuning.TIES_PER_STEP * beside, tuning.LEAST_TIES * steps.size, 50)
    return bool(is_resolved and ties > most)
