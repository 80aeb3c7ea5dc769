"""Measured PSFs, as people have them."""

import numpy as np
import pytest
from scenes import both_priors, cells, gain_db, gaussian, half_widths, observed, said
from scipy import ndimage

from napari_myopic import MeasuredPSF, deconvolve

CLEAN = gaussian((1.8, 1.8))


def raw_bead(sigmas, half, centre, even=False):
    kernel = gaussian(sigmas, half, centre)
    kernel = kernel[(slice(int(even), None),) * kernel.ndim]
    rng = np.random.default_rng(0)
    return (rng.poisson(8000 * kernel / kernel.max()) + rng.normal(500, 5, kernel.shape)).astype(
        np.uint16
    )


@pytest.mark.parametrize(
    "kernel", [CLEAN, gaussian((2, 2), [2, 2]), np.ones((5, 5)), np.ones((1, 7))]
)
def test_a_clean_kernel_is_used_unchanged(kernel):
    result = deconvolve(cells()[1], 7 * kernel)
    np.testing.assert_allclose(result.psf, kernel / kernel.sum())
    assert not said(result, "PSF was corrected")


def test_a_lopsided_kernel_is_convolved_not_correlated():
    kernel = gaussian((1.2, 1.2), [7, 7]) + 0.5 * gaussian((1.2, 1.2), [7, 7], (3, 2))
    truth, data = observed(cells()[0] - 100, kernel / kernel.sum(), np.random.default_rng(0))
    result = deconvolve(data, kernel)
    assert (
        gain_db(result.image, data, truth)
        > 2
        > 1
        > gain_db(deconvolve(data, np.flip(kernel)).image, data, truth)
    )
    assert said(result, "lopsided")


@both_priors
@pytest.mark.parametrize(
    "psf",
    [
        raw_bead((1.8, 1.8), [20, 20], (3.3, -2.6)),
        raw_bead((1.8, 1.8), [20, 20], (0, 0), even=True),
        gaussian((1.8, 1.8), [10, 10], (0.3, -0.4)),
        gaussian((1.8, 1.8), [10, 10])[1:, 1:],
    ],
    ids=["raw off-centre", "raw even", "clean off-centre", "clean even"],
)
def test_a_bead_does_not_move(psf, prior):
    rng, centre = np.random.default_rng(1), np.array([30.3, 33.6])
    data = rng.poisson(2e5 * gaussian((1.8, 1.8), [32, 32], tuple(centre - 32))) + rng.normal(
        100, 2, (65, 65)
    )
    result = deconvolve(data, psf, prior=prior)
    assert said(result, "PSF was corrected")
    np.testing.assert_allclose(half_widths(result.psf), 2.355 * 1.8, rtol=0.03)
    window = gaussian((4, 4), [32, 32], tuple(centre - 32))
    assert abs(ndimage.center_of_mass((result.image - 100) * window) - centre).max() < 0.1


def test_the_pedestal_and_its_noise_leave_no_floor():
    result = deconvolve(cells()[1], raw_bead((1.8, 1.8), [60, 60], (1, 1)))
    assert said(result, "subtracted a background of 500")
    assert result.psf.max() == pytest.approx(CLEAN.max(), rel=0.03)


@pytest.mark.parametrize("zoom", [0.5, 1.5])
def test_another_voxel_size_is_resampled(zoom):
    psf = MeasuredPSF(gaussian((1.8 / zoom,) * 2), (0.1 * zoom,) * 2)
    result = deconvolve(cells()[1], psf, spacing=(0.1, 0.1))
    assert said(result, "resampled")
    np.testing.assert_allclose(half_widths(result.psf), 2.355 * 1.8, rtol=0.03)


@both_priors
def test_a_psf_larger_and_deeper_than_the_image(prior):
    truth, data = cells((9, 40, 40), (1.5, 1.5, 1.5), 4000)
    result = deconvolve(data, gaussian((1.5, 1.5, 1.5), [20, 45, 45]), prior=prior)
    assert said(result, "cropped")
    assert gain_db(result.image, data, truth) > 1
