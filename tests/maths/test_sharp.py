"""The sharp prior: what it must preserve, and what it must not invent."""

import numpy as np
import pytest
from scenes import cells, gain_db, gaussian, observed, reference, rms
from scipy import ndimage
from skimage.restoration import richardson_lucy

from napari_myopic import ConfocalPSF, WidefieldPSF, deconvolve, samples


def spots(offset):
    rng, scene = np.random.default_rng(0), np.zeros((218, 218))
    places = [
        (y + rng.integers(-3, 4), x + rng.integers(-3, 4))
        for y in range(24, 200, 28)
        for x in range(24, 200, 28)
    ]
    fluxes = rng.permutation(np.geomspace(5e3, 5e4, len(places)))
    scene[tuple(np.transpose(places))] = fluxes
    return (*observed(scene, gaussian((2, 2)), rng, offset), np.subtract(places, 9), fluxes)


@pytest.mark.parametrize("offset", [0, 500])
def test_intensity_is_kept_and_spots_stay_proportional(offset):
    truth, data, places, fluxes = spots(offset)
    image = deconvolve(data, prior="sharp").image
    assert image.min() >= 0
    assert (image - offset).sum() == pytest.approx((data - offset).sum(), rel=0.01)
    sums = [(image[y - 6 : y + 7, x - 6 : x + 7] - offset).sum() for y, x in places]
    np.testing.assert_allclose(sums, fluxes, rtol=0.05)
    assert gain_db(image, data, truth) > 5


def test_the_gentlest_result_keeps_every_spot():
    _, data, places, fluxes = spots(500)
    image = deconvolve(data, prior="sharp", strength=0.01).image - 500
    sums = [image[y - 6 : y + 7, x - 6 : x + 7].sum() for y, x in places]
    np.testing.assert_allclose(sums, fluxes, rtol=0.05)
    assert image.max() < 3 * (data.max() - 500)


def test_it_beats_richardson_lucy_told_the_psf():
    truth, data = cells()
    padded = np.pad(np.maximum(data - 100, 0), 16, "symmetric")
    peers = [
        richardson_lucy(padded, gaussian((1.8, 1.8)), n, clip=False)[16:-16, 16:-16] + 100
        for n in (10, 30, 90)
    ]
    ours = deconvolve(data, gaussian((1.8, 1.8)), prior="sharp").image
    assert gain_db(ours, data, truth) > max(gain_db(peer, data, truth) for peer in peers)
    assert (reference("sharp").image - 100).sum() == pytest.approx((data - 100).sum(), rel=0.01)


def test_small_objects_are_not_shrunk_to_points():
    rng = np.random.default_rng(0)
    truth, data = observed(1e5 * samples.puncta(rng, (200, 200), 90), gaussian((1.9, 1.9)), rng)
    images = (deconvolve(data, prior="sharp", rng=seed).image for seed in range(5))
    assert np.mean([gain_db(image, data, truth) for image in images]) > 6


def test_a_ramp_does_not_become_a_staircase():
    rng, ramp = np.random.default_rng(0), np.linspace(200, 2000, 146) * np.ones((146, 1))
    scene = ramp.copy()
    scene[:60] += cells((60, 146))[0] * 2
    truth, data = observed(scene, gaussian((2, 2)), rng)
    image = deconvolve(data, gaussian((2, 2)), prior="sharp").image
    slopes = np.diff(image[80:], axis=1)
    assert np.mean(abs(slopes) < 0.1 * np.diff(ramp).mean()) < 0.15
    assert rms((image - truth)[80:]) < rms((data - truth)[80:])


def test_a_darker_image_is_not_clipped_by_a_reused_fit():
    darker = cells()[1] - 60
    image = deconvolve(darker, fit=reference("sharp").fit, prior="sharp").image
    assert image.mean() == pytest.approx(darker.mean(), rel=0.01)


def parallel_lines(rng):
    y, x = np.indices((176, 176))
    paths = [row + 5 * np.sin(x / 30 + row) + 0.1 * x for row in (30, 62, 94, 126)]
    scene = sum(np.exp(-((y - path) ** 2) / 1.5) for path in paths)
    places = [(path[0, 20:-20] - 13, x[0, 20:-20] - 13) for path in paths]
    return observed(300 * scene, gaussian((3, 3)), rng)[1], places


def test_even_filaments_get_a_round_psf_and_no_beads():
    data, places = parallel_lines(np.random.default_rng(0))
    result = deconvolve(data, prior="sharp")
    widths = [result.parameters[f"width_{axis}"].mean for axis in "xy"]
    assert max(widths) < 1.3 * min(widths)
    across = ndimage.uniform_filter1d(result.image - 100, 7, axis=0)
    ridges = np.array([ndimage.map_coordinates(across, place) for place in places])
    assert ridges.std() < 0.07 * ridges.mean()


@pytest.mark.parametrize("sigma", [1.0, 2.5])
@pytest.mark.parametrize("flux", [1e5, 1e8])
def test_very_bright_points_stay_single_and_keep_their_light(flux, sigma):
    rng, scene, kernel = np.random.default_rng(0), np.zeros((150, 150)), gaussian((sigma, sigma))
    scene[35:120:25, 35:120:27] = flux * rng.uniform(0.3, 1, (4, 4))
    truth, data = observed(scene, kernel, rng)
    image = deconvolve(data, kernel, prior="sharp").image - 100
    for y, x in np.argwhere(truth > 100):
        around = image[y - 6 : y + 7, x - 6 : x + 7]
        assert around.sum() == pytest.approx(truth[y, x], rel=0.03)
        assert around.argmax() == around.size // 2
        assert around[4:9, 4:9].sum() > 0.9 * around.sum()


def test_bright_points_in_a_stack_do_not_swing():
    rng, spacing = np.random.default_rng(1), (0.2, 0.07, 0.07)
    psf = ConfocalPSF(1.3, 0.61, 1.52, 0, 0.06, 0.1, pinhole=1.5)
    scene = samples.puncta(rng, (56, 168, 168), 400)
    kernel = samples.kernel_of_psf(psf, spacing, (25, 41, 41))
    truth, data = samples.photograph(scene, kernel, 1000, rng)
    image = deconvolve(data, prior="sharp", axes="ZYX", spacing=spacing).image
    true, found = (
        ndimage.uniform_filter(part - 100, 5)[4:-4, 6:-6, 6:-6] for part in (truth, image)
    )
    ratios = (found / true.clip(1e-9))[truth[4:-4, 6:-6, 6:-6] > 0.2 * truth.max()]
    np.testing.assert_allclose(ratios, np.median(ratios), rtol=0.15)


def test_single_photons_in_the_dark_do_not_become_spots():
    rng, kernel = np.random.default_rng(0), gaussian((2, 2))
    scene = np.pad(cells((128, 64))[0] - 100, [(0, 0), (0, 96)]) / 20 + 0.03
    data = rng.poisson(ndimage.convolve(scene, kernel))
    dark = deconvolve(data, kernel, prior="sharp").image[:, 85:]
    assert data[:, 85:].max() >= 2 and dark.max() < 1


def test_a_specimen_that_the_stack_cuts_through_is_not_darkened_at_the_cut():
    rng, kernel = np.random.default_rng(0), gaussian((1.2, 1.2, 1.2), (12, 12, 12))
    kernel = 0.8 * kernel + 0.2 * gaussian((4, 4, 4), (12, 12, 12))
    scene = 500 * np.exp(8 * ndimage.gaussian_filter(rng.normal(size=(44, 72, 72)), 2))
    truth, data = observed(scene, kernel, rng)
    image = deconvolve(data, kernel, prior="sharp").image
    np.testing.assert_allclose(image.mean(axis=(1, 2)), truth.mean(axis=(1, 2)), rtol=0.15)


def test_in_three_dimensions():
    truth, data = cells((20, 56, 56), (1.8, 1.4, 1.4), 4000)
    result = deconvolve(data, gaussian((1.8, 1.4, 1.4)), prior="sharp")
    assert result.image.min() >= 0
    assert gain_db(result.image, data, truth) > 4


@pytest.mark.parametrize("scene", ["puncta", "filaments"])
def test_more_light_gives_no_worse_a_result(scene):
    psf = samples.kernel_of_psf(WidefieldPSF(1.3, 0.52, blur=0.08), (0.05, 0.05), (45, 45))
    errors = []
    for photons in (100, 1000, 10_000):
        rng = np.random.default_rng(1)
        objects = getattr(samples, scene)(rng, (220, 220), 110 if scene == "puncta" else 18)
        truth, data = samples.photograph(objects, psf, photons, rng)
        errors.append(rms(deconvolve(data, prior="sharp").image - truth) / truth.std())
    assert errors == sorted(errors, reverse=True)
