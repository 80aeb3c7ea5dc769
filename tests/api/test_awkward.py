"""Ordinary acquisitions that are easy to misread come back nearer the truth, with their light."""

import numpy as np
import pytest
from scenes import (
    FWHM,
    both_priors,
    cells,
    gain_db,
    gaussian,
    kinds,
    needs_data,
    observed,
    public,
    rms,
    said,
    width,
)
from scipy import ndimage
from skimage import data as pictures

from napari_myopic import Optics, WidefieldPSF, deconvolve, load_fit, save_fit

STACK = (20, 64, 96), (1.6, 1.5, 1.5), 8000


def improves(result, data, truth, by=0.5, light=None):
    assert gain_db(result.image, data, truth) > by
    light = light or data.sum(dtype=float)
    assert result.image.sum(dtype=float) == pytest.approx(light, rel=0.04)
    assert "do not measure" not in [finding.weight for finding in result.findings]


@both_priors
def test_a_thin_stack_with_no_haze_gets_the_plain_family(prior):
    rng = np.random.default_rng(5)
    scene = (ndimage.gaussian_filter(rng.normal(size=(25, 110, 110)), 4) > 0.01) + 30.0 * (
        rng.random((25, 110, 110)) < 0.0005
    )
    scene = 1500 * ndimage.gaussian_filter(scene, 0.6)
    truth, data = observed(scene, gaussian((1.8, 1.7, 1.7)), rng)
    result = deconvolve(data, prior=prior)
    assert result.fit.family == "gaussian"
    improves(result, data, truth)


@both_priors
@pytest.mark.parametrize("shear", [(0, 2), (-1.5, 0)])
def test_a_stage_scan_gets_a_sheared_psf(shear, prior, tmp_path):
    rng, (truth, _) = np.random.default_rng(0), cells((20, 128, 128), *STACK[1:])
    truth, clean = (
        np.stack([ndimage.shift(plane, np.multiply(shear, z - 10))[24:-24, 24:-24]
                  for z, plane in enumerate(volume)])
        for volume in (truth, ndimage.gaussian_filter(truth, STACK[1]))
    )  # fmt: skip
    data = rng.poisson(np.maximum(clean - 100, 0).round(6)) + rng.normal(100, 2, clean.shape)
    result = deconvolve(data, prior=prior)
    found = [result.parameters[f"shear_{axis}"].mean for axis in "yx"]
    np.testing.assert_allclose(found, shear, atol=0.15)
    centres = [ndimage.center_of_mass(result.psf[len(result.psf) // 2 + z]) for z in (-1, 1)]
    np.testing.assert_allclose(np.diff(centres, axis=0)[0] / 2, shear, atol=0.2)
    improves(result, data, truth)
    save_fit(result.fit, tmp_path / "fit.json")
    again = deconvolve(data, prior=prior, fit=load_fit(tmp_path / "fit.json"))
    np.testing.assert_array_equal(again.image, result.image)


def test_an_upright_stack_is_neither_sheared_nor_split():
    result = deconvolve(cells(*STACK)[1])
    assert result.psf.ndim == 3 and "shear_x" not in result.parameters


@pytest.mark.parametrize("psf", [None, WidefieldPSF(1.4, 0.6)])
def test_optics_that_the_data_contradict_are_set_aside(psf):
    (truth, data), optics = cells(), None if psf else Optics(1.4, 0.6)
    result = deconvolve(data, psf, spacing=(0.02, 0.02), optics=optics)
    assert kinds(result) == ["optics_set_aside"]
    assert width(result) == pytest.approx(0.02 * FWHM * 1.8, rel=0.2)
    improves(result, data, truth)
    assert kinds(deconvolve(data, psf, spacing=(0.06, 0.06), optics=optics)) == []


@needs_data
def test_a_real_sted_image_is_not_held_to_the_diffraction_limit():
    data = public("sted/imdecorr_test_image.tif")
    result = deconvolve(data, spacing=(0.015, 0.015), optics=Optics(1.4, 0.6))
    assert kinds(result) == ["optics_set_aside"] and width(result) < 0.08


@both_priors
def test_a_black_level_clipped_to_zero_stays_dark(prior):
    z, y, x = np.indices((12, 44, 44))
    truth = 2000.0 * ((2.5 * (z - 6)) ** 2 + (y - 20) ** 2 + (x - 25) ** 2 < 60)
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, (0.7, 1.4, 1.4)) / 8)
    data = np.maximum(8 * counts - 50, 0)
    result = deconvolve(data, prior=prior)
    assert "zeros" not in kinds(result)
    improves(result, data, truth)


@both_priors
@pytest.mark.parametrize("case", ["mosaic", "wedge", "hole"])
def test_gaps_are_left_out_and_stay_zero(case, prior):
    truth, data = cells(*STACK) if case == "wedge" else cells()
    *z, y, x = np.indices(data.shape)
    gaps = {
        "mosaic": lambda: (y % 45 > 40) | (x % 50 > 43),
        "wedge": lambda: (x < z[0]) | (x > 76 + z[0]),
        "hole": lambda: np.hypot(y - 50, x - 70) < 15,
    }[case]()
    truth, data = truth * ~gaps, data * ~gaps
    result = deconvolve(data, prior=prior)
    assert not result.image[gaps].any() and said(result, f"{gaps.sum()} pixel(s)", "still zero")
    # The data lack the light that the blur carried into the gaps.
    improves(result, data, truth, light=truth.sum())


@both_priors
def test_single_photons_are_not_hot_pixels(prior):
    rng = np.random.default_rng(0)
    rate = 0.02 + 0.4 * (ndimage.gaussian_filter(rng.normal(size=(192, 192)), 7) > 0.05)
    data = rng.gamma(2 * rng.poisson(rate) + 1e-9, 5).round()
    result = deconvolve(data, prior=prior)
    assert "hot" not in kinds(result)
    improves(result, data, 10 * rate, by=8)
    data[50, 50] = 4000
    assert said(deconvolve(data, prior=prior), "1 hot pixel")


@both_priors
@pytest.mark.parametrize("lazy", [False, True])
def test_every_frame_of_a_bleaching_series_improves(prior, lazy):
    pairs = [cells(brightness=brightness) for brightness in (3000, 600, 120, 25)]
    truth, data = np.stack(pairs, axis=1)
    result = deconvolve(data, axes="TYX", prior=prior, lazy=lazy)
    assert result.psf.ndim == 2
    frames = zip(*map(np.asarray, (result.image, result.std)), data, truth, strict=True)
    for frame, std, seen, true in frames:
        assert gain_db(frame, seen, true) > 0.8
        assert 0.4 < rms(std) / rms(frame - true) < 3


@pytest.mark.parametrize("shape", [(32, 32), (21, 24)])
@pytest.mark.parametrize("axes", [(0, 1), (1,)])
def test_a_psf_in_fft_order_is_recognised(shape, axes):
    centred = gaussian((1.8, 1.8), [side // 2 for side in shape])[: shape[0], : shape[1]]
    result = deconvolve(cells()[1], np.fft.ifftshift(centred, axes))
    assert said(result, "FFT order")
    assert rms(result.image - deconvolve(cells()[1], gaussian((1.8, 1.8))).image) < 5


@both_priors
def test_a_psf_wider_than_the_images_points_is_called_out(prior):
    result = deconvolve(cells()[1], gaussian((3, 3)), prior=prior)
    assert (result.findings[0].kind, result.findings[0].weight) == (
        "psf_too_wide",
        "do not measure",
    )
    assert said(result, "Do not measure", "PSF", "pixel size")
    assert kinds(deconvolve(cells()[1], gaussian((1.9, 1.9)), prior=prior)) == []


def test_unrelated_planes_are_restored_one_by_one():
    truth, data = np.stack([cells(seed=seed) for seed in range(6)], axis=1)
    result = deconvolve(data)
    assert kinds(result) == ["unrelated_planes"] and result.psf.ndim == 2
    improves(result, data, truth)
    assert deconvolve(data, planewise=False).psf.ndim == 3


@pytest.mark.parametrize(
    "image",
    [
        pictures.binary_blobs(96, rng=0) * 200.0,
        pictures.binary_blobs(32, n_dim=3, rng=0) * 200.0,
        pictures.shepp_logan_phantom()[::2, ::2],
        100.0 * (np.add.outer(np.arange(96), 2 * np.arange(96)) % 23 == 0),
    ],
    ids=["mask", "3-D mask", "phantom", "lines"],
)
def test_a_crisp_image_with_no_noise_is_left_alone(image):
    result = deconvolve(image, spacing=(0.05,) * image.ndim)
    np.testing.assert_array_equal(result.image, image.astype(np.float32))
    assert "already_sharp" in kinds(result)
