"""A haze is undone only if the user says that there is one, or the network is sure of it."""

import numpy as np
import pytest
from hazy import APERTURE, INDEX, SPACING, WAVELENGTH, hazy_slab, scalar_psf
from scenes import FWHM, cells, gaussian, half_widths, kinds, needs_data, observed, public
from scipy import fft, ndimage

from napari_myopic import GaussianPSF, Gibbs, Optics, deconvolve, load_fit, save_fit
from napari_myopic.inference import choice
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.survey.prediction import Prediction
from napari_myopic.survey.surveyor import Survey

BRIEF = Gibbs(burn_in=5, min_iterations=20, max_iterations=20)


def hazy_stack():
    return hazy_slab(0)[1][:, :, :96]


def far_light(psf):
    """In the outermost plane, over that in focus."""
    return psf[0].sum() / psf[len(psf) // 2].sum()


def fitted(stack, **options):
    return deconvolve(stack, **{"axes": "ZYX", "lazy": True} | options)


def test_a_widefield_is_recognised_and_its_fit_remembers_that(tmp_path):
    result, kernel = fitted(hazy_stack()), fft.fftshift(scalar_psf(0))
    assert far_light(result.psf) > 0.5 and "kind_unknown" not in kinds(result)
    np.testing.assert_allclose(half_widths(result.psf), half_widths(kernel), rtol=0.2)
    prediction = result.fit.diagnostics["prediction"]
    assert prediction["widefield"] > 0.9
    assert prediction["width_xy"] == pytest.approx(half_widths(kernel)[1], rel=0.25)
    save_fit(result.fit, tmp_path / "fit.json")
    assert load_fit(tmp_path / "fit.json").diagnostics["prediction"] == prediction


def test_the_user_overrules_the_network():
    result = fitted(hazy_stack(), optics=Optics(modality="confocal"))
    assert result.fit.family != "widefield" and "kind_unknown" not in kinds(result)


def test_known_optics_leave_the_network_no_say_in_the_widths():
    told = {"spacing": SPACING, "optics": Optics(APERTURE, WAVELENGTH, INDEX)}
    channel = image_fit_of(fitted(hazy_stack(), **told).fit).channels[0]
    assert channel.is_hazy and channel.prediction and not channel.chains.has_predicted_widths


def test_a_stack_that_is_wrongly_called_a_widefield_gets_one_and_a_caution():
    result = fitted(
        cells((20, 56, 56), (1.8, 1.4, 1.4), 4000)[1], optics=Optics(modality="widefield")
    )
    assert result.fit.family == "widefield" and "looks_sectioned" in kinds(result)


def test_large_filled_objects_are_not_taken_for_haze():
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=(32, 110, 110)), (4, 9, 9))
    result = fitted(observed(60.0 * (field > 0), gaussian((1.2, 1.3, 1.3)), rng)[1])
    assert result.fit.family != "widefield" and "kind_unknown" not in kinds(result)


def test_a_very_thin_stack_keeps_its_haze_until_the_user_answers():
    thin = hazy_stack()[7:13]
    result = fitted(thin)
    assert result.fit.family != "widefield" and "kind_unknown" in kinds(result)
    result = fitted(thin, optics=Optics(modality="widefield"))
    assert result.fit.family == "widefield" and "kind_unknown" not in kinds(result)


def test_a_stack_unlike_any_in_training_keeps_its_haze_and_asks():
    result = fitted(hazy_stack().max() - hazy_stack())  # Dark on bright, as in transmitted light.
    assert result.fit.diagnostics["prediction"] == {}
    assert result.fit.family != "widefield" and "kind_unknown" in kinds(result)


@pytest.mark.parametrize("options", [{"prior": "laplacian"}, {"sampler": BRIEF}])
def test_the_papers_priors_and_sampler_do_not_ask_the_network(options, monkeypatch):
    monkeypatch.setattr(Survey, "prediction", property(lambda _: pytest.fail("It was asked.")))
    result = fitted(cells((10, 32, 32), (1.2, 1.4, 1.4))[1], psf=GaussianPSF(), **options)
    assert result.fit.diagnostics["prediction"] == {}


def test_a_faint_channel_takes_its_kind_from_a_bright_one():
    bright = hazy_stack()
    faint = np.random.default_rng(0).normal(bright, 8 * bright.std())
    assert not Survey([faint.astype(np.float32)], False).prediction.is_widefield
    result = fitted(np.stack([faint, bright]), axes="CZYX")
    assert result.fit.family == ["widefield"] * 2 and "kind_unknown" not in kinds(result)


def test_images_that_share_a_fit_pool_their_evidence():
    bright = hazy_stack().astype(np.float32)
    faint = np.random.default_rng(0).normal(bright, 8 * bright.std()).astype(np.float32)
    assert Survey([faint, bright], False).prediction.is_widefield


def test_channels_that_are_fitted_again_still_ask(monkeypatch):
    monkeypatch.setattr(choice, "_shared_family", lambda *_: "confocal")
    result = fitted(np.stack([hazy_stack()[7:13, :48, :48]] * 2), axes="CZYX")
    assert result.fit.family == ["confocal"] * 2 and "kind_unknown" in kinds(result)


def test_planes_that_shake_do_not_shorten_the_psf():
    rng, steady = np.random.default_rng(0), cells((20, 56, 56), (1.8, 1.4, 1.4), 4000)[1]
    shaken = np.array([ndimage.shift(p, rng.normal(0, 0.3, 2), mode="nearest") for p in steady])
    found = fitted(shaken).parameters
    assert found["plane_shift"].mean == pytest.approx(0.3, rel=0.4)
    assert found["width_z"].mean == pytest.approx(FWHM * 1.8, rel=0.25)


def test_a_spectrum_that_contradicts_the_network_draws_a_caution(monkeypatch):
    data = cells((20, 56, 56), (1.8, 1.4, 1.4), 4000)[1]
    assert "undetermined" not in kinds(fitted(data))
    far_too_wide = Prediction(-9, np.log([4.2, 12]), np.array([0.15, 0.15]))
    monkeypatch.setattr(Survey, "prediction", far_too_wide)
    assert "undetermined" in kinds(fitted(data))


@needs_data
def test_a_real_stack_takes_the_users_answer():
    stack = public("smfish/tissue2.tif")[:, 0, :128, :128]
    for modality, is_hazy in (("widefield", True), ("confocal", False)):
        result = fitted(stack, optics=Optics(modality=modality))
        assert (far_light(result.psf) > 0.5) == is_hazy and "kind_unknown" not in kinds(result)


@needs_data
@pytest.mark.parametrize(
    ("name", "is_widefield"),
    [
        ("nuclei_20x", False),
        ("mitotic_cell", False),
        ("sheet_microtubules", False),
        ("chromosomes", True),
        ("thyroid", True),
    ],
)
def test_real_stacks_are_told_apart(name, is_widefield):
    prediction = Survey([public(f"real-stacks/{name}.tif").astype(np.float32)], False).prediction
    assert (prediction.is_widefield, prediction.is_sectioned) == (is_widefield, not is_widefield)
