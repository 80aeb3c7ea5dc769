"""A PSF that changes with depth."""

import deep
import numpy as np
import pytest
from deep import OIL, SPACING, WATER, restored, stack, told
from scenes import both_priors, cells, half_widths, kinds, rms, said
from scipy import ndimage

from napari_myopic import Optics, WidefieldPSF, deconvolve, load_fit, save_fit
from napari_myopic.model.psf.base import Field, family_of
from napari_myopic.options import Options
from napari_myopic.pipeline import tiles
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.pipeline.run import run


def error(image, first_depth=0.0):
    """At the best scale, since that depends on the PSF's tails."""
    return np.sqrt(1 - np.corrcoef(image.ravel(), stack(first_depth)[1].ravel())[0, 1] ** 2)


def at_the_ends(values):
    """Of one value for each spot: the medians in the first third and in the last."""
    planes = np.argwhere(stack()[0])[:, 0]
    return np.median(values[planes < 16]), np.median(values[planes > 32])


def peaks(image):
    return at_the_ends(image[stack()[0] > 0] - 101)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("depth", [0, 5, 25])
def test_the_pupil_agrees_with_kirchhoffs_integral(depth, direction):
    lens = deep.APERTURE, deep.WAVELENGTH, OIL
    family = family_of(WidefieldPSF(*lens, 0, 0, 0), Field((20, 64, 64), SPACING, True))
    given = {"haze_depth": 12, "sample_index": WATER, "depth": depth, "depth_step": direction}
    values = {name: np.array([value], float) for name, value in (family.priors | given).items()}
    kernel = family.kernel_with_haze(family.named(values))
    core = kernel[tuple(slice(n // 2 - 12, n // 2 + 13) for n in kernel.shape)]
    expected = deep.psf(depth)[::direction]
    assert rms(core / core.sum() - expected) < 0.03 * rms(expected)
    assert depth == 0 or rms(expected[::-1] - expected) > 0.2 * rms(expected)


def test_spots_at_the_top_and_the_bottom_look_alike():
    result, plain = restored("sharp"), restored("sharp", None)
    assert error(result.image) < 0.7 * error(plain.image)
    (top, bottom), (seen_top, seen_bottom) = peaks(result.image), peaks(stack()[2])
    assert seen_bottom < 0.6 * seen_top and 0.75 < bottom / top < 1.33
    assert abs(result.parameters["first_depth"].mean) < 2.5 * result.parameters["first_depth"].std
    assert result.parameters["sample_index"].mean == pytest.approx(WATER, abs=0.025)
    assert result.psf.ndim == 3 and result.psf.sum() == pytest.approx(1)
    middle = deep.psf(23.5 * SPACING[0]) ** 2
    assert half_widths(result.psf)[0] == pytest.approx(half_widths(middle)[0], rel=0.2)
    assert said(result, "first plane is the nearest") and not said(result, "Give")
    factor = next(f.details["factor"] for f in result.findings if f.kind == "z_stretched")
    assert factor == pytest.approx(deep.source_at(14.1) / 14.1, abs=0.01)


def test_a_stack_that_starts_deep_and_runs_toward_the_coverslip():
    result = deconvolve(stack(8.0)[2][::-1], prior="sharp", **told())
    assert result.parameters["depth_step"].mean == pytest.approx(-SPACING[0])
    assert result.parameters["first_depth"].mean == pytest.approx(8 + 47 * SPACING[0], abs=4)
    assert error(result.image[::-1], 8.0) < 0.6 * error(stack(8.0)[2], 8.0)


def test_without_the_index_a_caution_asks_for_it():
    assert said(restored("sharp", None), "grow with depth", "refractive index")
    even = cells((48, 64, 64), (1.2, 1.3, 1.3))[1]
    assert "blur_grows" not in kinds(deconvolve(even, axes="ZYX"))


@pytest.mark.parametrize(("planes", "index"), [(16, OIL), (5, WATER + 0.1)])
def test_matched_indices_and_thin_stacks_restore_as_before(planes, index):
    data = stack()[2][:planes]
    result, plain = (deconvolve(data, **told(given)) for given in (index, None))
    np.testing.assert_array_equal(result.image, plain.image)
    assert ("z_stretched" in kinds(result)) == (index != OIL)


def test_an_index_that_cannot_be_used_draws_a_note():
    result = deconvolve(stack()[2][:12], spacing=SPACING, optics=Optics(1.25, sample_index=WATER))
    assert said(result, "index was not used", "the wavelength and the immersion index")
    for wrong, kind in ((133, ValueError), ("water", TypeError)):
        with pytest.raises(kind, match="sample_index"):
            Optics(sample_index=wrong)


@both_priors
def test_the_std_and_measurements_hold_at_both_ends(prior):
    numbers, truth, data = stack()
    result = restored("sharp") if prior == "sharp" else deconvolve(data, fit=restored("sharp").fit)
    table = result.measure(ndimage.maximum_filter(numbers, (5, 7, 7)))
    top, bottom = at_the_ends(table["net"][numbers[numbers > 0] - 1])
    assert bottom / top == pytest.approx(1, abs=0.12)
    # "Smooth" overstates its error on bright points, at any depth.
    first, last = (rms(result.std[p]) / rms((result.image - truth)[p]) for p in np.s_[:16, 32:])
    assert 0.5 < last / first < 2 and 0.4 < last < (2.5 if prior == "sharp" else 4)
    # Each sample has a depth of its own, and one alone lies 1.1 to 2.1 stds away.
    assert 0.2 < rms(result.samples(3) - result.image) / rms(result.std) < 2


@both_priors
def test_previews_tiles_and_saved_fits_agree(prior, tmp_path, monkeypatch):
    data = stack()[2]
    save_fit(restored("sharp").fit, tmp_path / "fit.json")
    fit = load_fit(tmp_path / "fit.json")
    whole = deconvolve(data, prior=prior, fit=restored("sharp").fit).image
    region = slice(40, 46), slice(8, 56), slice(0, 64)
    preview = run(data, Options(prior=prior, fit=image_fit_of(fit)), region).image
    assert rms(preview - whole[region]) < 0.1 * whole[region].std()
    monkeypatch.setattr(tiles, "cuts", lambda *_: [[0, 24, 48], [0, 64], [0, 64]])
    tiled = deconvolve(data, prior=prior, fit=fit, lazy=True).image.compute()
    assert rms(tiled - whole) < 0.1 * whole.std()


def test_a_fit_is_extended_to_a_deeper_stack():
    result = deconvolve(stack()[2], fit=deconvolve(stack()[2][:28], **told()).fit)
    expected = half_widths(restored("sharp").psf)[0]
    assert half_widths(result.psf)[0] == pytest.approx(expected, rel=0.2)


def test_a_stack_that_is_deeper_than_a_tile_is_fitted_whole(monkeypatch):
    monkeypatch.setattr("napari_myopic.survey.surveyor._SURVEY_TILE", {3: (20, 256, 256)})
    parameters = deconvolve(stack()[2], **told()).parameters
    assert parameters["depth_step"].mean > 0 and abs(parameters["first_depth"].mean) < 3
