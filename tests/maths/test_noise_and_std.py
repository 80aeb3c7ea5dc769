"""The camera's law, and whether the std map tells the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import both_priors, cells, circulant, gaussian, reference, rms
from scipy import ndimage

from napari_myopic import GaussianPSF, deconvolve
from napari_myopic.model.frequencies import half_shape
from napari_myopic.pipeline.result import Fit, image_fit_of
from napari_myopic.restore.variance import VarianceCurve


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize(("gain", "brightness"), [(0.5, 3000), (2, 100), (12, 500)])
def test_gain(gain, brightness, offset):
    found = deconvolve(
        cells((256, 256), brightness=brightness, offset=offset, gain=gain)[1]
    ).parameters
    assert found["noise_gain"].mean == pytest.approx(gain, rel=0.15)
    assert found["background"].mean == pytest.approx(offset, abs=2 + 0.002 * gain * brightness)


def test_white_noise_has_no_gain():
    data = ndimage.gaussian_filter(cells()[0], 2) + np.random.default_rng(0).normal(
        0, 5, (128, 128)
    )
    found = deconvolve(data).parameters
    assert found["noise_gain"].mean == 0
    assert found["noise_constant"].mean == pytest.approx(25, rel=0.06)


@both_priors
def test_the_std_covers_the_error_and_points_at_it(prior):
    result = reference(prior)
    error = (result.image - cells()[0]).ravel()
    assert np.mean(abs(error) < 1.96 * result.std.ravel()) > 0.9
    assert 0.7 < rms(result.std) / rms(error) < 2
    fifths = np.array_split(error[result.std.argsort(None)], 5)
    assert rms(fifths[-1]) > 3 * rms(fifths[0])


@both_priors
def test_the_std_has_no_speckle_and_does_not_hang_on_the_seed(prior):
    std = reference(prior).std
    assert rms(std - ndimage.uniform_filter(std, 3)) < 0.05 * rms(std)
    assert rms(std - deconvolve(cells()[1], prior=prior, rng=5).std) < 0.1 * rms(std)


def even_texture():
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(rng.normal(0, 400, (200, 200)), 0.8) + 1000
    return ndimage.gaussian_filter(scene, 2)[20:-20, 20:-20] + rng.normal(0, 1, (160, 160))


@both_priors
def test_the_std_grows_at_the_border(prior):
    std = deconvolve(even_texture(), gaussian((2, 2)), prior=prior).std
    assert std[[0, -1]].mean() > 1.03 * std[20:-20].mean()


@both_priors
def test_the_std_includes_the_doubt_about_the_psf(prior):
    data = even_texture()
    fit = deconvolve(data, GaussianPSF(4.7, 4.7)).fit
    channel = image_fit_of(fit).channels[0]
    draws = channel.chains.draws
    factor = np.random.default_rng(0).uniform(0.8, 1.2, draws["fwhm_a"].shape)
    doubted = draws | {
        name: factor * draws[name] for name in ("fwhm_a", "fwhm_b", "width_x", "width_y")
    }
    doubtful = replace(channel, chains=replace(channel.chains, draws=doubted))
    unsure = Fit(replace(image_fit_of(fit), channels=(doubtful,)))
    sure_std, unsure_std = (deconvolve(data, fit=f, prior=prior).std.mean() for f in (fit, unsure))
    assert unsure_std > 1.03 * sure_std


def test_the_local_variance_against_exact_sampling():
    """Perturb-and-optimise draws, under noise and detail that both vary across the image."""
    rng, shape = np.random.default_rng(0), (36, 36)
    y, x = np.indices(shape) * 2 * np.pi / 36
    noise, detail = np.exp(1.5 * np.sin(y)), 30 * np.exp(1.5 * np.sin(x))
    kernel = gaussian((1.3, 1.3))
    steps = [circulant(k, shape) for k in (np.array([[1.0, -1]]), np.array([[1.0], [-1]]))]
    rows = np.vstack([circulant(kernel, shape) / np.sqrt(noise).reshape(-1, 1)]
                     + [step / np.sqrt(detail).reshape(-1, 1) for step in steps])  # fmt: skip
    draws = np.linalg.solve(rows.T @ rows, rows.T @ rng.normal(size=(len(rows), 2000)))
    fy, fx = np.meshgrid(np.fft.fftfreq(36), np.fft.rfftfreq(36), indexing="ij")
    scene = 1 / (4 - 2 * np.cos(2 * np.pi * fy) - 2 * np.cos(2 * np.pi * fx) + 1e-12)
    gain = np.exp(-4 * np.pi**2 * 1.3**2 * (fy**2 + fx**2)).reshape(half_shape(shape))
    approximate = np.sqrt(
        detail * VarianceCurve.of(scene, gain, shape)((detail / noise).astype(np.float32))
    )
    ratio = approximate / draws.std(axis=1).reshape(shape)
    assert ratio.min() > 0.85 and ratio.max() < 1.15
