"""A fit says when the data cannot tell, and is quiet when they can."""

import numpy as np
import pytest
from scenes import (
    FWHM,
    both_priors,
    cells,
    gain_db,
    half_widths,
    needs_data,
    public,
    reference,
    said,
    width,
)
from scipy import ndimage
from skimage import data as photographs

from napari_myopic import deconvolve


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


def test_a_faint_image_is_flagged():
    assert said(deconvolve(cells(brightness=8)[1]), "not determined", "optics", "bead")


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
@pytest.mark.parametrize(
    "name",
    [
        "mpicbg-confocal-beads-lines/Bead_Image1_crop.tif",
        "sdeconv/celegans.tif",
        "neubias/xyz_8bit__chromosomes.tif",
    ],
)
def test_hard_real_images_are_flagged(name):
    assert said(deconvolve(public(name)), "not determined", "bead")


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
    result = deconvolve(public("measured-beads/janelia_wideFieldPSF_560_z100nm.tif"))
    np.testing.assert_allclose(half_widths(result.psf), (10.9, 3.3, 3.4), rtol=0.1)
    assert result.warnings == []
