"""What the manual says is safe to measure."""

import numpy as np
import pytest
from scipy import ndimage

from napari_myopic import ConfocalPSF, deconvolve, samples


@pytest.mark.parametrize("ndim", [2, 3])
def test_spots_keep_their_places_and_the_ratios_of_their_light(ndim):
    rng, scene = np.random.default_rng(0), np.zeros((40, 130, 130)[-ndim:])
    places = [(20, y, x)[-ndim:] for y in range(30, 110, 24) for x in range(30, 110, 24)]
    scene[tuple(np.transpose(places))] = rng.uniform(0.3, 1, len(places))
    psf = ConfocalPSF(1.3, 0.52, 1.52, 0, 0.06, 0.1, 0.488, 1)
    kernel = samples.kernel_of_psf(psf, (0.15, 0.06, 0.06)[-ndim:], (17, 25, 25)[-ndim:])
    truth, data = samples.photograph(ndimage.gaussian_filter(scene, 0.8), kernel, 1000, rng)
    restored = deconvolve(data, prior="sharp").image
    gains = []
    for place in np.subtract(places, np.array(kernel.shape) // 2):
        box = tuple(slice(at - 8, at + 9) for at in place)
        ours, true = (image[box] - samples.CAMERA_OFFSET for image in (restored, truth))
        gains.append(ours.sum() / true.sum())
        np.testing.assert_allclose(*map(ndimage.center_of_mass, (ours, true)), atol=0.2)
    assert np.mean(gains) == pytest.approx(1, abs=0.16)
    assert np.std(gains) < 0.04
