"""A fit says when the data cannot tell, and is quiet when they can."""

import numpy as np
import pytest
from scenes import (
    FWHM,
    both_priors,
    cells,
    gain_db,
    gaussian,
    half_widths,
    kinds,
    needs_data,
    observed,
    public,
    reference,
    said,
    two_blurs,
    width,
)
from scipy import ndimage
from skimage import data as photographs

from napari_myopic import GaussianPSF, Interval, Optics, deconvolve, samples


@both_priors
def test_good_data_draw_no_warning(prior):
    result = reference(prior)
    assert result.warnings == []
    assert gain_db(result.image, cells()[1], cells()[0]) > 1
    assert width(result) == pytest.approx(FWHM * 1.8, rel=0.12)
    assert result.psf.sum() == pytest.approx(1)
    assert np.unravel_index(result.psf.argmax(), result.psf.shape) == tuple(
        (n - 1) / 2 for n in result.psf.shape
    )


def test_error_bars_cover_a_blur_that_differs_between_regions():
    data = np.hstack([cells((256, 128), (1.5, 1.5))[1], cells((256, 128), (2.1, 2.1), seed=1)[1]])
    estimate = deconvolve(data).parameters["width_x"]
    assert estimate.std > 0.07 * estimate.mean


def test_doubt_about_the_width_is_a_caution_only_if_it_would_change_the_result():
    faint, bright = deconvolve(cells(brightness=8)[1]), deconvolve(two_blurs())
    assert faint.parameters["width_x"].std > 0.2 * width(faint) and faint.warnings == []
    assert said(bright, "not determined", "optics", "bead")


@needs_data
def test_an_image_without_fine_detail_is_not_called_sharp():
    found = kinds(deconvolve(public("formats-more/airyscan.tif")))
    assert not {"already_sharp", "denoised_only"} & set(found)


@both_priors
@pytest.mark.parametrize(
    ("image", "words"),
    [
        (photographs.camera()[100:356, 100:356], "already sharp"),
        (np.random.default_rng(0).normal(50, 3, (128, 128)), "nothing but noise"),
    ],
)
def test_sharp_images_and_noise_come_back_unharmed(image, words, prior):
    result = deconvolve(image, prior=prior)
    np.testing.assert_array_equal(result.image, image.astype(np.float32))
    assert said(result, words)


@needs_data
def test_the_pixel_size_alone_bounds_the_psf():
    result = deconvolve(public("sdeconv/celegans.tif"), spacing=(0.0426, 0.0426))
    assert result.fit.family != "none" and width(result) > 0.08
    assert not said(result, "pixel size")


@pytest.mark.parametrize(
    ("known", "wanted"),
    [
        ({}, "the optics (NA, wavelength and pixel size) or"),
        ({"spacing": (0.05, 0.05), "optics": Optics(wavelength=0.5)}, "the NA or"),
        ({"optics": Optics(1.2, 0.5)}, "the pixel size or"),
    ],
)
def test_only_what_is_missing_is_asked_for(known, wanted):
    assert said(deconvolve(two_blurs(), **known), f"Give {wanted} an image of a bead")


def test_a_doubt_of_a_fraction_of_a_pixel_is_no_caution():
    data = np.hstack([cells((256, 128), (0.6, 0.6))[1], cells((256, 128), (1, 1), seed=1)[1]])
    result = deconvolve(data)
    assert result.parameters["width_x"].std > 0.2 * width(result)
    assert result.warnings == []


def test_optics_alone_never_draw_talk_of_intervals():
    result = deconvolve(cells(sigmas=(4, 4))[1], spacing=(0.1, 0.1), optics=Optics(1.4, 0.5))
    assert not any(said(result, words) for words in ("fwhm", "interval"))
    pressed = deconvolve(cells()[1], GaussianPSF(Interval(2, 3), Interval(2, 3), 0))
    assert kinds(pressed) == ["at_bound"]


@both_priors
def test_a_noisy_image_with_no_blur_is_denoised(prior):
    truth = photographs.camera()[100:356, 100:356].astype(float)
    data = truth + np.random.default_rng(0).normal(0, 15, truth.shape)
    result = deconvolve(data, prior=prior)
    assert gain_db(result.image, data, truth) > 1.5
    assert all(finding.weight == "note" for finding in result.findings)


def test_channels_share_a_family_and_bound_each_others_width():
    rng, kernel = np.random.default_rng(0), gaussian((1.8, 1.8))
    soft = ndimage.gaussian_filter(samples.puncta(rng, (144, 144), 60), 3.5)
    diffuse = observed(2e5 * soft, kernel, rng)[1]
    result = deconvolve(np.stack([cells()[1], diffuse]), axes="CYX")
    assert len(set(result.fit.family)) == 1
    assert width(result)[1] < 1.65 * width(result)[0]
    np.testing.assert_array_equal(result.image[0], reference("smooth").image)


@needs_data
def test_a_real_widefield_image_comes_closer_to_super_resolution():
    result = deconvolve(public("biosr-pairs/factin1_widefield.tif"))
    sim = ndimage.shift(public("biosr-pairs/factin1_sim.tif"), (0.35, 0.3), mode="nearest")
    assert (
        np.corrcoef(result.image[16:-16, 16:-16].ravel(), sim[16:-16, 16:-16].ravel())[0, 1] > 0.915
    )
    assert (result.fit.family, result.warnings) == ("widefield", [])


@needs_data
def test_a_real_bead_gives_its_own_width():
    result = deconvolve(public("measured-beads/janelia_wideFieldPSF_560_z100nm.tif"), axes="ZYX")
    np.testing.assert_allclose(half_widths(result.psf), (10.9, 3.3, 3.4), rtol=0.1)
    assert (result.fit.family, kinds(result)) == ("widefield", [])
