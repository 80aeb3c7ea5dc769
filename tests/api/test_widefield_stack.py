"""A widefield stack, whose missing cone makes it the touchiest case."""

import numpy as np
import pytest
from scenes import gain_db, rms

from napari_myopic import WidefieldPSF, deconvolve, samples


@pytest.fixture(scope="module")
def stack():
    rng, psf = np.random.default_rng(0), WidefieldPSF(1.3, 0.52, 1.52, 0, 0.06, 0.1, haze_depth=5)
    kernel = samples.kernel_of_psf(psf, (0.2, 0.07, 0.07), (25, 41, 41))
    truth, data = samples.photograph(samples.filaments(rng, (56, 168, 168), 70), kernel, 800, rng)
    return truth, data, deconvolve(data, WidefieldPSF(), axes="ZYX")


def test_the_result_scales_with_the_image(stack):
    _, data, plain = stack
    scaled = deconvolve(data * 1e-6, WidefieldPSF(), axes="ZYX")
    assert abs(scaled.image * 1e6 - plain.image).max() < 1e-3 * plain.image.max()
    np.testing.assert_allclose(scaled.std * 1e6, plain.std, rtol=1e-3)


def test_no_blotches_come_and_go_with_the_seed(stack):
    truth, data, plain = stack
    other = deconvolve(data, WidefieldPSF(), axes="ZYX", rng=1)
    assert rms(other.image - plain.image) < 0.15 * plain.image.std()
    assert min(gain_db(result.image, data, truth) for result in (plain, other)) > 2.3
