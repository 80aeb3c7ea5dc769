"""What is decided for each image: the size of its objects, the prior, and what to ask."""

import numpy as np
import pytest
from scenes import (
    both_priors,
    cells,
    gain_db,
    gaussian,
    half_widths,
    kinds,
    needs_data,
    observed,
    public,
    rms,
)
from scipy import ndimage

from napari_myopic import Optics, WidefieldPSF, deconvolve, samples
from napari_myopic.restore.sharp.validation import least_at

STACK = (20, 56, 56), (1.8, 1.4, 1.4), 4000
SPACING, LENS = (0.25, 0.08, 0.08), (1.3, 0.52, 1.52)


def balls(rng, shape, radius, count):
    centres = np.zeros(shape, bool)
    centres[tuple(rng.integers(0, shape, (count, len(shape))).T)] = True
    return 1.0 * (ndimage.distance_transform_edt(~centres, (2, 1, 1)[-len(shape) :]) < radius)


def widefield(scene, photons, rng):
    psf = WidefieldPSF(*LENS, spherical_aberration=0, blur=0, blur_z=0, haze_depth=12)
    kernel = samples.kernel_of_psf(psf, SPACING, (25, 49, 49))
    return *samples.photograph(scene, kernel, photons, rng), kernel


def test_known_optics_hold_the_psf_among_objects_of_its_size():
    rng = np.random.default_rng(0)
    _, data, kernel = widefield(balls(rng, (44, 112, 112), 2.6, 250), 2000, rng)
    result = deconvolve(data, spacing=SPACING, optics=Optics(*LENS), lazy=True)
    np.testing.assert_allclose(half_widths(result.psf), half_widths(kernel), rtol=0.15)
    assert result.parameters["object_size"].mean > 0.1


def test_filled_objects_stay_filled():
    rng, kernel = np.random.default_rng(0), gaussian((1.8, 1.8))
    truth, data = observed(400 * balls(rng, (170, 170), 6, 25), kernel, rng)
    image = deconvolve(data, kernel, prior="sharp").image - 100
    depth = ndimage.distance_transform_edt(truth > 100)
    middle, rim = image[depth > 4].mean(), image[(depth > 1.5) & (depth < 3)].mean()
    assert middle == pytest.approx(400, rel=0.05) and rim < 1.08 * middle


def test_one_bright_speck_leaves_distant_structure_alone():
    data, speck = cells((200, 200), brightness=100)[1], np.zeros((200, 200))
    speck[25, 25] = 6e5
    specked = data + np.random.default_rng(0).poisson(ndimage.gaussian_filter(speck, 1.9))
    plain, beside = (deconvolve(each, prior="sharp") for each in (data, specked))
    assert rms((plain.image - beside.image)[:, 80:]) < 0.15 * rms(plain.std[:, 80:])


@needs_data
def test_a_faint_real_frame_beats_any_gaussian_filter():
    faint, bright = (public(f"low-light/w2s_010_0_{k}.tif") for k in ("faint", "bright"))

    def best(image):
        softer = (ndimage.gaussian_filter(image.astype(float), s) for s in np.arange(0, 3, 0.25))
        return max(np.corrcoef(x.ravel(), bright.ravel())[0, 1] for x in softer)

    result = deconvolve(faint, prior="sharp")
    assert best(result.image) > best(faint) and "undetermined" not in kinds(result)


@pytest.mark.parametrize(("least", "found"), [(0.3, 0.3), (-1.4, -1.4), (5, 2)])
def test_the_search_finds_a_parabolas_vertex_within_its_limits(least, found):
    def error(place):
        return (place - least) ** 2

    assert least_at(error, 0, (-2, 2)) == pytest.approx(found)


def test_a_guess_that_the_planes_are_depths_is_a_caution():
    data = cells(*STACK)[1]
    assert "stack_assumed" in kinds(deconvolve(data, lazy=True))
    for told in ({"axes": "ZYX"}, {"axes": "TYX"}, {"spacing": SPACING}):
        assert "stack_assumed" not in kinds(deconvolve(data, lazy=True, **told))


@pytest.mark.parametrize("shift", [0, 0.3, 1])
def test_planes_that_jitter_need_registering(shift):
    rng = np.random.default_rng(0)
    data = [ndimage.shift(p, rng.normal(0, shift, 2), mode="nearest") for p in cells(*STACK)[1]]
    found = deconvolve(np.array(data), axes="ZYX", lazy=True).findings
    shifts = [finding.details["shift"] for finding in found if finding.kind == "planes_jitter"]
    assert shifts == ([pytest.approx(shift, rel=0.4)] if shift else [])


def test_a_stack_with_smoothed_noise_is_a_stack_and_is_denoised():
    rng, kernel = np.random.default_rng(0), gaussian((1.2, 2.5, 2.5))
    truth, data = observed(3000 * balls(rng, (22, 180, 180), 7, 60), kernel, rng)
    noise = ndimage.gaussian_filter(rng.normal(0, 2000, data.shape), (0, 0.7, 0.7))
    result = deconvolve(data + noise, axes="ZYX")
    assert result.psf.ndim == 3 and gain_db(result.image, data + noise, truth) > 4


def test_few_grey_levels_are_said_and_do_not_widen_the_psf():
    rng = np.random.default_rng(0)
    _, data, kernel = widefield(samples.filaments(rng, (48, 128, 128), 60), 5000, rng)
    stored = np.round(15 * (data - data.min()) / np.ptp(data)).astype(np.uint8)
    result = deconvolve(stored, axes="ZYX", lazy=True)
    assert "few_levels" in kinds(result)
    assert (half_widths(result.psf) < 1.1 * half_widths(kernel)).all()


@both_priors
def test_a_faint_single_bead_does_no_harm(prior):
    """With 350 photons, a bead's width is known only to about a tenth."""
    (truth, data), gains = cells(), []
    for seed in range(10):
        bead = np.random.default_rng(seed).poisson(350 * gaussian((1.8, 1.8), (20, 20)))
        bead = bead + np.random.default_rng(seed).normal(100, 2, bead.shape)
        gains.append(gain_db(deconvolve(data, bead, prior=prior).image, data, truth))
    assert min(gains) > 0.5 and np.median(gains) > 1
