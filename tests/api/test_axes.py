"""Channels, time, depth and colour, in any order."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import FWHM, both_priors, cells, gain_db, gaussian, reference, said

from napari_myopic import GaussianPSF, Interval, Optics, WidefieldPSF, deconvolve
from napari_myopic.inference.fit import ImageFit
from napari_myopic.pipeline.result import Fit, image_fit_of


def two_channels():
    return np.stack([cells()[1], cells(sigmas=(2.6, 2.6), seed=1)[1]])


def test_each_channel_gets_the_fit_it_would_get_alone():
    result = deconvolve(two_channels(), axes="CYX")
    np.testing.assert_array_equal(result.image[0], reference("smooth").image)
    estimate = result.parameters["width_x"]
    np.testing.assert_array_equal(result.image[1], deconvolve(two_channels()[1]).image)
    assert estimate.mean[0] == pytest.approx(FWHM * 1.8, rel=0.12)
    # So small a field tells the wider blur to about a tenth, and must say so.
    assert abs(estimate.mean[1] - FWHM * 2.6) < 3 * estimate.std[1] < 0.3 * estimate.mean[1]
    assert estimate.mean[1] > 1.2 * estimate.mean[0]
    assert estimate[1].mean == estimate.mean[1]
    assert estimate.interval.shape == (2, 2)
    np.testing.assert_allclose(result.psf.sum(axis=(1, 2)), 1)


def test_a_channels_estimate_ignores_the_length_of_other_chains():
    fit = reference("smooth").fit
    channel = image_fit_of(fit).channels[0]
    draws = {name: values[:, :47] for name, values in channel.chains.draws.items()}
    short = replace(channel, chains=replace(channel.chains, draws=draws))
    estimate = Fit(ImageFit((channel, short), (2,))).parameters["width_x"]
    assert estimate.mean[1] == estimate[1].mean == pytest.approx(draws["width_x"].mean(), rel=1e-12)
    assert estimate.std[1] == pytest.approx(draws["width_x"].std(), rel=1e-9)
    assert estimate[1].interval == tuple(np.quantile(draws["width_x"], [0.025, 0.975]))


def test_each_channel_may_have_its_own_psf_or_wavelength():
    result = deconvolve(two_channels(), [gaussian((1.8, 1.8)), GaussianPSF(6, 6)], axes="CYX")
    assert result.fit.family == ["measured", "gaussian"]
    assert result.parameters["fwhm_a"].mean[1] == 6
    again = deconvolve(two_channels(), result.psf, axes="CYX")
    np.testing.assert_allclose(again.psf, result.psf)
    optics = [Optics(1.3, 0.45), Optics(1.3, 0.9)]
    widths = deconvolve(two_channels(), axes="CYX", spacing=(0.05, 0.05), optics=optics).parameters[
        "width_x"
    ]
    assert widths.samples[1].min() > 0.5 * 0.9 / 1.3 > widths.mean[0]


def test_time_points_share_a_fit_unless_asked():
    assert deconvolve(two_channels(), axes="TYX").psf.ndim == 2
    each = deconvolve(two_channels(), axes="TYX", fit_each_time=True)
    assert each.psf.shape[0] == 2
    assert each.parameters["width_x"].mean[1] > 1.25 * each.parameters["width_x"].mean[0]


@pytest.mark.parametrize("order", ["XYZCT", "YTCXZ", "ZCTYX"])
def test_any_order_of_five_axes(order):
    volume = cells((8, 32, 36), (1.2, 1.6, 1.3), 4000)[1]
    data = np.stack([[volume, volume[::-1]], [volume[:, ::-1], volume[..., ::-1]]])
    sizes, psf = {"Z": 0.3, "Y": 0.1, "X": 0.12}, GaussianPSF(0.37, 0.36, 0, 0.85)
    plain = deconvolve(data, psf, axes="TCZYX", spacing=tuple(sizes.values()))
    moves, spatial = (
        ["TCZYX".index(axis) for axis in order],
        [axis for axis in order if axis in sizes],
    )
    moved = deconvolve(
        data.transpose(moves), psf, axes=order, spacing=[sizes[axis] for axis in spatial]
    )
    np.testing.assert_array_equal(moved.image, plain.image.transpose(moves))
    np.testing.assert_array_equal(
        moved.psf, plain.psf.transpose(0, *(1 + "ZYX".index(a) for a in spatial))
    )


def test_a_stack_uses_its_anisotropic_spacing():
    truth, data = cells((28, 80, 80), (1.8, 1.6, 1.6), 6000)
    result = deconvolve(data, spacing=(0.25, 0.08, 0.08))
    assert result.parameters["width_z"].mean == pytest.approx(FWHM * 1.8 * 0.25, rel=0.2)
    assert result.parameters["width_x"].mean == pytest.approx(FWHM * 1.6 * 0.08, rel=0.2)
    assert gain_db(result.image, data, truth) > 1


def test_a_range_of_apertures_is_judged_by_its_longest_focus():
    stack, told = cells((12, 48, 48), (1.2, 1.4, 1.4), 4000)[1], {"spacing": (1.5, 0.1, 0.1)}
    wide, high = (WidefieldPSF(Interval(least, 1.4), 0.52, 1.52) for least in (0.6, 1.3))
    assert deconvolve(stack, wide, axes="ZYX", **told).psf.ndim == 3
    assert deconvolve(stack, high, axes="ZYX", **told).psf.ndim == 2


def test_a_coarse_stack_goes_plane_by_plane():
    stack = np.stack([cells((64, 64), seed=seed)[1] for seed in range(5)])
    result = deconvolve(stack, spacing=(3, 0.08, 0.08))
    assert said(result, "plane by plane", "z step")
    assert result.psf.ndim == 2
    asked = deconvolve(stack, spacing=(0.2, 0.08, 0.08), planewise=True)
    np.testing.assert_array_equal(asked.image, result.image)
    assert not said(asked, "plane by plane")


@both_priors
def test_colours_are_channels_and_alpha_is_kept(prior):
    alpha = np.random.default_rng(0).integers(0, 255, (128, 128))
    image = np.stack([*two_channels(), cells(seed=2)[1], alpha], axis=-1)
    result = deconvolve(image, prior=prior)
    np.testing.assert_array_equal(result.image[..., 0], reference(prior).image)
    np.testing.assert_array_equal(result.image[..., 3], alpha)
    assert len(result.psf) == 3


@both_priors
@pytest.mark.parametrize(
    ("axes", "words"), [("CYX", "Channel 1: The image is empty"), ("TYX", "1 frame(s) are empty")]
)
def test_an_empty_channel_or_frame_among_good_ones(axes, words, prior):
    result = deconvolve(np.stack([cells()[1], np.zeros((128, 128))]), axes=axes, prior=prior)
    assert gain_db(result.image[0], cells()[1], cells()[0]) > 1
    assert not result.image[1].any()
    assert said(result, words)
    assert np.isfinite(result.std).all() and np.isfinite(result.psf).all()


def test_a_fit_is_reused_and_questioned_on_other_noise():
    fit = reference("smooth").fit
    truth, data = cells(seed=4)
    result = deconvolve(data, fit=fit)
    assert result.fit is fit and result.warnings == []
    assert gain_db(result.image, data, truth) > 1
    assert said(deconvolve(10 * data, fit=fit), "times as noisy")
    with pytest.raises(ValueError, match="holds 1 channel"):
        deconvolve(two_channels(), axes="CYX", fit=fit)


@pytest.mark.parametrize(
    "blank", [np.zeros((64, 64)), np.random.default_rng(0).normal(100, 2, (64, 64))]
)
def test_the_fit_of_a_blank_image_serves_only_blank_ones(blank):
    fit = deconvolve(blank).fit
    np.testing.assert_array_equal(deconvolve(blank.T, fit=fit).image, blank.T.astype(np.float32))
    with pytest.raises(ValueError, match="no signal"):
        deconvolve(cells()[1], fit=fit)


def test_a_prior_that_contradicts_the_fit_is_refused():
    with pytest.raises(ValueError, match="another prior"):
        deconvolve(cells()[1], fit=reference("smooth").fit, prior="laplacian")
