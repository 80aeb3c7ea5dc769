"""A fit, optics or a PSF that do not suit an image draw a caution, and suitable ones do not."""

from functools import cache

import numpy as np
import pytest
from scenes import both_priors, cells, gaussian, kinds, needs_data, public, said
from scipy import ndimage

from napari_myopic import Optics, deconvolve


def spots(sigma, seed=0, light=3000):
    rng, scene = np.random.default_rng(seed), np.zeros((160, 160))
    scene[tuple(rng.integers(0, 160, (2, 70)))] = light * rng.uniform(0.3, 1, 70)
    return rng.poisson(ndimage.gaussian_filter(scene, sigma) + 20) + 100


@cache
def fit_of(scene):
    return deconvolve(scene(1.6, seed=0)).fit


def tissue(sigma, seed):
    return cells((160, 160), (sigma, sigma), seed=seed)[1]


@pytest.mark.parametrize("scene", [spots, tissue])
@pytest.mark.parametrize(
    ("sigma", "due"), [(0.8, {"less_blurred"}), (1.5, set()), (1.9, set()), (3.8, {"more_blurred"})]
)
def test_a_reused_fit_is_compared_with_each_image(scene, sigma, due):
    result = deconvolve(scene(sigma, seed=1), fit=fit_of(scene), prior="sharp")
    assert set(kinds(result)) & {"less_blurred", "more_blurred", "no_signal"} == due


def test_another_specimen_is_no_other_blur():
    for one, other in ((spots, tissue), (tissue, spots)):
        found = kinds(deconvolve(one(1.6, seed=2), fit=fit_of(other), prior="sharp"))
        assert not {"less_blurred", "more_blurred"} & set(found)


@needs_data
def test_real_images_of_one_microscope_share_a_fit():
    names = "microtubules1", "microtubules4", "mitochondria1", "mitochondria2"
    first, *others = (public(f"real-pairs/{name}_data.tif") for name in names)
    fit = deconvolve(first, lazy=True).fit
    for image in others:
        assert not {"less_blurred", "more_blurred"} & set(kinds(deconvolve(image, fit=fit)))


@both_priors
def test_noise_alone_is_said_under_a_reused_fit(prior):
    blank = np.random.default_rng(0).poisson(np.full((160, 160), 20.0)) + 100
    result = deconvolve(blank, fit=fit_of(spots), prior=prior)
    assert kinds(result) == ["no_signal"] and said(result, "nothing but noise")


@pytest.mark.parametrize(
    ("pixel", "is_due"), [(0.06, False), (0.1, False), (0.24, True), (6.5, True)]
)
def test_a_wrong_pixel_size_is_noticed(pixel, is_due):
    optics = Optics(1.3, 0.52, 1.515, modality="widefield")
    result = deconvolve(spots(1.45), optics=optics, spacing=(pixel, pixel), prior="sharp")
    assert ("wider_than_optics" in kinds(result)) == is_due == said(result, "in the specimen")


@pytest.mark.parametrize("factor", [2.8, 4])
def test_bright_spots_under_far_too_wide_a_psf_are_not_called_noise(factor):
    result = deconvolve(spots(1.4, light=1e5), gaussian((1.4 * factor,) * 2), prior="sharp")
    assert "only_noise" not in kinds(result) and "psf_too_wide" in kinds(result)
