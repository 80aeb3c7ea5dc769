"""What a detector or earlier processing did to an image is found, and raw images are spared."""

import numpy as np
import pytest
from scenes import DATA, both_priors, cells, gain_db, gaussian, kinds, needs_data, public, rms, said
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

from napari_myopic import deconvolve, load_fit, samples, save_fit
from napari_myopic.files.reading import read_images
from napari_myopic.model.camera import NO_TAIL, without_tail
from napari_myopic.survey.noise import find_tail

STACK = (20, 56, 56), (1.8, 1.4, 1.4), 4000


def scanned(share, seed=0):
    """Truth and data from a photomultiplier whose pulses last into the next pixels along x."""
    rng = np.random.default_rng(seed)
    scene = 12 * samples.cells(rng, (192, 192)) + 0.1
    pulses = rng.gamma(3 * rng.poisson(ndimage.gaussian_filter(scene, 1.2)) + 1e-9, 30)
    data = signal.lfilter([1 - share], [1, -share], pulses) + rng.normal(0, 8, scene.shape)
    return 90 * scene, data.astype(np.float32)


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_a_tail_is_measured_whichever_way_it_points(share):
    data = scanned(share)[1]
    turned = (data, (0, share)), (data[:, ::-1], (0, -share)), (data.T, (share, 0))
    for image, tail in turned:
        assert find_tail(image) == pytest.approx(tail, abs=0.08)


def test_undoing_a_tail_is_its_inverse():
    image = np.random.default_rng(0).random((5, 40)).astype(np.float32)
    image[:, 0] = 0
    trailing = signal.lfilter([0.6], [1, -0.4], image)
    np.testing.assert_allclose(without_tail(trailing, (0, 0.4)), image, atol=1e-5)


def test_no_tail_is_found_in_a_plain_scan_or_in_lines_along_the_rows():
    rng = np.random.default_rng(0)
    lines = np.repeat(300 * (rng.random((192, 1)) < 0.1), 192, axis=1) * rng.random((1, 192))
    lines = rng.poisson(ndimage.gaussian_filter(lines, (0.6, 3)) + 2)
    for image in (scanned(0)[1], lines.astype(np.float32), cells()[1]):
        assert find_tail(image) == NO_TAIL


def test_a_tail_is_undone_said_and_saved(tmp_path):
    truth, data = scanned(0.45)
    result = deconvolve(data, prior="sharp")
    assert kinds(result) == ["detector_tail"]
    plain = deconvolve(scanned(0)[1], prior="sharp").image
    assert rms(result.image - truth) < 1.1 * rms(plain - truth)
    save_fit(result.fit, tmp_path / "fit.json")
    again = deconvolve(data, prior="sharp", fit=load_fit(tmp_path / "fit.json"))
    np.testing.assert_array_equal(again.image, result.image)


@both_priors
@pytest.mark.parametrize("seed", range(2))
def test_coarse_pixels_are_not_taken_for_processing(seed, prior):
    rng = np.random.default_rng(seed)
    fine = 2e4 * samples.puncta(rng, (480, 480), 2500) + 20
    truth, clean = (
        x.reshape(160, 3, 160, 3).mean(axis=(1, 3))
        for x in (fine, ndimage.gaussian_filter(fine, 1.4))
    )
    data = rng.poisson(clean)
    result = deconvolve(data, prior=prior)
    assert "not_white" not in kinds(result) and gain_db(result.image, data, truth) > -0.1


@needs_data
@pytest.mark.parametrize(("name", "least"), [("averaged_widefield", 1.5), ("origami", 4)])
def test_real_images_with_very_little_noise_are_sharpened(name, least):
    data, finer = (public(f"real-pairs/{name}_{kind}.tif") for kind in ("data", "finer"))

    def unexplained(image):
        """The finer image has a blur of its own."""
        softer = (ndimage.gaussian_filter(image, sigma, output=float) for sigma in (0, 0.7, 1.4))
        return min(1 - np.corrcoef(x.ravel(), finer.ravel())[0, 1] ** 2 for x in softer)

    restored = deconvolve(data, prior="sharp").image
    assert 10 * np.log10(unexplained(data) / unexplained(restored)) > least


def test_a_pixel_that_blinks_is_left_out_of_every_plane():
    truth, data = cells(*STACK[:2], 150)
    rng, blinking = np.random.default_rng(0), data.copy()
    y, x = np.unravel_index(
        ndimage.uniform_filter(truth.sum(axis=0), 7)[5:-5, 5:-5].argmin(), (46, 46)
    )
    blinking[:, y + 5, x + 5] += (rng.random(len(data)) < 0.7) * rng.uniform(5, 25, len(data))
    plain, result = (deconvolve(each, axes="ZYX", prior="sharp") for each in (data, blinking))
    assert "hot" not in kinds(plain) and said(result, f"{len(data)} hot pixel")
    assert abs(result.image - plain.image)[:, y + 5, x + 5].mean() < 1


def test_a_resliced_stack_is_said_and_still_gains():
    pair = cells((10, 72, 72), (0.9, 1.2, 1.2), 900)
    truth, data = (ndimage.zoom(volume, (2.5, 1, 1), order=1) for volume in pair)
    result = deconvolve(data, axes="ZYX", prior="sharp")
    assert "resliced" in kinds(result) and gain_db(result.image, data, truth) > 1
    assert "resliced" not in kinds(deconvolve(pair[1], axes="ZYX"))


def test_planes_at_one_focus_are_said():
    clean = ndimage.gaussian_filter(cells()[0] - 100, 1.5).clip(0)
    planes = np.random.default_rng(0).poisson(clean, (10, *clean.shape))
    assert "one_focus" in kinds(deconvolve(planes, axes="ZYX"))
    assert "one_focus" not in kinds(deconvolve(cells(*STACK)[1][6:14], axes="ZYX"))


@pytest.mark.parametrize("gains", [(0.3, 1, 1, 0.15), (1, 0.05, 0.05, 0.02), (0.8, 1, 1, 0.7)])
def test_a_raw_colour_mosaic_is_named_and_left_alone(gains):
    clean = ndimage.gaussian_filter(cells()[0], 1.8) * np.tile(np.reshape(gains, (2, 2)), (64, 64))
    data = np.random.default_rng(0).poisson(5 * clean)
    result = deconvolve(data, prior="sharp")
    assert kinds(result) == ["colour_mosaic"]
    np.testing.assert_array_equal(result.image, data)


def test_a_deconvolved_stack_draws_a_caution_that_says_so():
    data, psf = cells((24, 72, 72), *STACK[1:])[1] - 100, gaussian(STACK[1])
    once = richardson_lucy(np.pad(data.clip(0), 8, "reflect"), psf, 30, clip=False)
    result = deconvolve(np.round(once[8:-8, 8:-8, 8:-8]), axes="ZYX", prior="sharp")
    assert said(result, "deconvolved") and result.findings[0].weight != "note"


@needs_data
def test_a_real_deconvolved_stack_is_told_from_raw_ones_with_a_black_background():
    (image,) = read_images(next(DATA.glob("formats-labs/CellDivision*")))
    assert "looks_restored" in kinds(deconvolve(np.asarray(image.data)[0], axes="ZYX"))
    for name in ("real-pairs/origami_data", "real-pairs/synapse2B_data", "real-stacks/synapses"):
        assert "looks_restored" not in kinds(deconvolve(public(f"{name}.tif"), lazy=True))
