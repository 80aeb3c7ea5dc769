"""The traces that processing leaves, told from what raw data show by chance."""

import numpy as np
import pytest
from scenes import cells
from scipy import ndimage

from napari_myopic.survey.processing import has_copied_pixels


@pytest.mark.parametrize("brightness", [400, 4000, 40_000])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_median_filter_is_told_from_raw_data(brightness, seed):
    raw = cells((160, 160), brightness=brightness, seed=seed)[1].astype(np.float32)
    assert not has_copied_pixels(raw)
    assert all(has_copied_pixels(ndimage.median_filter(raw, side)) for side in (3, 5))


@pytest.mark.parametrize("noise", [0.2, 0.4, 0.6, 1])
def test_coarse_grey_levels_are_no_median_filter(noise):
    rng = np.random.default_rng(0)
    levels = np.round(np.linspace(0, 12, 200) + rng.normal(0, noise, (200, 200)))
    assert not has_copied_pixels(levels)
    assert not has_copied_pixels(np.round(4.25 * levels))
