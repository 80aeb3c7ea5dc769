"""Skipping the frequencies that a filter does not pass changes nothing."""

import numpy as np
import pytest
from scenes import cells, reference, rms

from napari_myopic import deconvolve
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.restore.smooth import restorer as smooth
from napari_myopic.restore.smooth.transforms import from_band, to_band


@pytest.mark.parametrize("shape", [(9, 11), (500, 301), (5, 101, 280)])
@pytest.mark.parametrize("share", [0.2, 0.5])
def test_against_whole_transforms(shape, share):
    image = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    columns, box = int(share * shape[-1]) + 1, tuple(slice(1, side - 2) for side in shape)
    whole = np.fft.rfftn(image.astype(float))
    band = to_band(image, columns)
    np.testing.assert_allclose(band, whole[..., :columns], atol=2e-3)
    whole[..., columns:] = 0
    expected = np.fft.irfftn(whole, shape, range(len(shape)))[box]
    np.testing.assert_allclose(from_band(band, shape[-1], box), expected, atol=1e-5)


def test_the_restoration_is_that_of_all_frequencies(monkeypatch):
    banded = reference("smooth")
    assert smooth.SmoothRestorer(image_fit_of(banded.fit).channels[0], False).design.band < 0.4
    monkeypatch.setattr(smooth.SmoothRestorer, "_columns", lambda _, shape: shape[-1] // 2 + 1)
    whole = deconvolve(cells()[1], fit=banded.fit)
    assert rms(banded.image - whole.image) < 0.005 * rms(whole.std)
    np.testing.assert_allclose(banded.std, whole.std, rtol=0.01)
