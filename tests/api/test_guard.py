"""Each restoration is checked against its own data. Here it is spoilt on purpose."""

import numpy as np
import pytest
from scenes import both_priors, cells, gaussian, kinds, needs_data, public, reference, said
from scipy import ndimage

from napari_myopic import GaussianPSF, deconvolve
from napari_myopic.findings import WEIGHT_OF, Finding
from napari_myopic.judge.sentences import sentence
from napari_myopic.options import Options
from napari_myopic.pipeline.run import run
from napari_myopic.restore.sharp.restorer import SharpRestorer
from napari_myopic.restore.smooth.restorer import SmoothRestorer

DATA = cells()[1]


def spoil(monkeypatch, change):
    for kind in (SmoothRestorer, SharpRestorer):

        def spoilt(self, block, restore=kind._restore):
            image, std = restore(self, block)
            return change(image).astype(np.float32), std

        monkeypatch.setattr(kind, "_restore", spoilt)


def without_its_brightest(image):
    """With the rest made brighter, so that the light is kept."""
    lower = np.minimum(image, np.quantile(image, 0.9))
    return lower * image.mean() / lower.mean()


def with_false_spots(image):
    spots = np.zeros(image.shape)
    spots[..., 20::30, 20::30] = 10 * np.ptp(image)
    return image + ndimage.gaussian_filter(spots, 1.5) - spots.mean()


SPOILS = {
    "brightened": (lambda image: 1.3 * image, "light_changed"),
    "moved": (lambda image: np.roll(image, 3, -1), "structured_residual"),
    "blurred": (lambda image: ndimage.gaussian_filter(image, 6), "structured_residual"),
    "softened": (lambda image: ndimage.gaussian_filter(image, 2.5), "detail_lost"),
    "erased": (without_its_brightest, "detail_lost"),
    "invented": (with_false_spots, "structured_residual"),
    "chequered": (lambda x: x + 200 * (-1) ** np.indices(x.shape).sum(axis=0), "deep_troughs"),
}


@both_priors
@pytest.mark.parametrize("how", SPOILS)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_spoilt_result_is_noticed(how, lazy, prior, monkeypatch):
    change, kind = SPOILS[how]
    spoil(monkeypatch, change)
    assert kind in kinds(deconvolve(DATA, GaussianPSF(), prior=prior, lazy=lazy))


@pytest.mark.parametrize("how", ["moved", "blurred", "erased"])
def test_a_spoilt_sharp_stack_is_noticed_and_a_cause_is_named(how, monkeypatch):
    data, psf = cells((16, 56, 56), (1.5, 1.4, 1.4), 4000)[1], gaussian((1.5, 1.4, 1.4))
    spoil(monkeypatch, SPOILS[how][0])
    result = deconvolve(data, psf, prior="sharp")
    assert said(result, "fine structure", "the PSF that was given")


def test_a_preview_is_judged_on_its_own_pixels(monkeypatch):
    options, region = Options(prior="sharp"), (slice(40, 120), slice(30, 100))
    assert not run(DATA, options, region).findings
    spoil(monkeypatch, SPOILS["moved"][0])
    assert "structured_residual" in kinds(run(DATA, options, region))


@pytest.mark.parametrize("value", [np.nan, np.inf, 3])
def test_a_broken_result_is_replaced_by_the_data_and_said(value, monkeypatch):
    spoil(monkeypatch, lambda image: np.full_like(image, value))
    result = deconvolve(DATA)
    np.testing.assert_array_equal(result.image, DATA)
    assert said(result, "Do not measure", "broke down")
    with pytest.warns(UserWarning, match="broke down"):
        deconvolve(DATA, lazy=True).image.compute(scheduler="synchronous")


def test_a_fit_from_another_microscope_is_caught():
    wide = deconvolve(cells(sigmas=(5, 5), brightness=20_000)[1], gaussian((5, 5))).fit
    assert said(deconvolve(cells(sigmas=(1, 1))[1], fit=wide, prior="sharp"), "Do not measure")


@both_priors
def test_a_good_result_passes(prior):
    assert reference(prior).findings == []
    assert deconvolve(3000 - DATA, prior=prior).findings == [], "dark objects may get darker"


def spots(background, sigma=1.6, seed=0, flux=20_000):
    rng, scene = np.random.default_rng(seed), np.zeros((128, 128))
    scene[tuple(rng.integers(8, 120, (2, 25)))] = flux
    return rng.poisson(ndimage.gaussian_filter(scene, sigma) + background)


@both_priors
def test_saturated_spots_and_a_darker_image_pass(prior):
    clipped = deconvolve(
        (spots(5, flux=6000) + spots(5, seed=1, flux=2000)).clip(0, 255), prior=prior
    )
    darker = deconvolve(spots(60, seed=1), fit=deconvolve(spots(100)).fit, prior=prior)
    assert "saturated" in kinds(clipped)
    assert "light_changed" not in kinds(clipped) + kinds(darker)


def test_undersampled_spots_are_not_taken_for_hot_pixels():
    data = spots(20, sigma=0.35)
    assert deconvolve(data, gaussian((0.35, 0.35))).image.sum() == pytest.approx(data.sum(), 0.02)


@needs_data
def test_deep_rings_are_said_and_sharp_has_none():
    data = public("real-pairs/synapse1A_data.tif")
    assert kinds(deconvolve(data)) == ["points_ring"]
    assert "ringing" in kinds(deconvolve(public("real-pairs/microtubules1_data.tif")))
    assert kinds(deconvolve(data, prior="sharp")) == []


def test_a_background_that_bleaches_stays_even():
    levels = 100, 75, 50
    series = np.stack([spots(level, seed=level) for level in levels])
    image = deconvolve(series, axes="TYX", prior="sharp").image
    np.testing.assert_allclose(np.median(image, axis=(1, 2)), levels, rtol=0.06)


@pytest.mark.parametrize("kind", sorted(WEIGHT_OF.keys() - {"other"}))
def test_every_kind_has_a_sentence(kind):
    numbers = ["found", "allowed", "given", "count", "step", "y", "x", "samples", "ratio", "share"]
    numbers += ["shift", "probability", "factor", "strength", "pixels", "left"]
    names = ["axes", "corrections", "taken", "family", "names", "name", "r_hat"]
    names += ["end", "reason", "own", "theirs", "sizes"]
    details = dict.fromkeys(numbers, 2) | dict.fromkeys(names, "a")
    details |= {"missing": "size", "nanometres": 100}
    words = sentence(Finding(kind, details))
    assert words.endswith(".") and "None" not in words and "{" not in words


@both_priors
def test_a_region_is_checked_as_the_whole_is(monkeypatch, prior):
    data, region = cells((256, 256))[1], np.s_[20:240, 30:256]
    assert "light_changed" not in kinds(run(data, Options(prior=prior), region))
    spoil(monkeypatch, lambda image: 1.5 * image)
    assert "light_changed" in kinds(run(data, Options(prior=prior), region))
