"""A few objects so bright that they would stand for the whole image in its spectrum."""

import numpy as np
from scipy import ndimage

from napari_myopic.inference.survey import tuning
from napari_myopic.inference.survey.noise import block_means
from napari_myopic.runtime.threads import as_volume


def find_specks(tile: np.ndarray, noise: float) -> np.ndarray | None:
    """The pixels around a bead or a speck of dust, through all planes. None unless the rest of the
    tile, which has NaN at unknown pixels, has structure of its own to fit."""
    cells, side = block_means(as_volume(tile), (1, 2, 2)), tuning.SPECK_BLOCK // 2
    rows, columns = (n // side for n in cells.shape[1:])
    if not rows * columns:
        return None
    highest, lowest = (
        extreme(
            extreme(cells, axis=0)[: rows * side, : columns * side].reshape(
                rows, side, columns, side
            ),
            axis=(1, 3),
        )
        for extreme in (np.fmax.reduce, np.fmin.reduce)
    )
    contrast = np.nan_to_num(highest - lowest).astype(float)
    common, bright = np.quantile(contrast, tuning.SPECK_QUANTILES)
    # The expected range of so many means of four pixels.
    of_noise = noise * np.sqrt(2 * np.log(len(cells) * side**2))
    is_speck = contrast > tuning.SPECK_CONTRAST * bright
    rules = np.sum(contrast[is_speck] ** 2) > np.sum(contrast[~is_speck] ** 2) / 4
    if common < 2 * of_noise or not rules:
        return None
    blocks = ndimage.binary_propagation(is_speck, np.ones((3, 3)), contrast > 2 * bright)
    mask = blocks.repeat(2 * side, 0).repeat(2 * side, 1)
    mask = np.pad(
        mask, [(0, n - m) for n, m in zip(tile.shape[-2:], mask.shape, strict=True)], "edge"
    )
    return np.broadcast_to(ndimage.maximum_filter(mask, side + 1), tile.shape).copy()
