"""The Fourier formulas against dense matrices, on tiny odd and even images."""

import numpy as np
import pytest
from matrices import OWN_KERNEL, draw, penalty, pinned
from scenes import circulant, gaussian, rms
from scipy import linalg, stats

from napari_myopic import Gamma, deconvolve
from napari_myopic.inference.posterior import ExactPosterior
from napari_myopic.model.psf.base import Field, family_of
from napari_myopic.model.psf.measured import KernelPSF
from napari_myopic.model.spectrum import DifferenceSpectrum
from napari_myopic.survey.periodogram import bins_for, periodogram

SHAPES = [(8, 8), (9, 9), (8, 11), (9, 10)]
LOPSIDED = np.array([[0, 1, 2], [3, 9, 1], [1, 2, 0]]) / 19
PRIORS = {"laplacian": "laplacian", "gradient": "gradient", "kernel": OWN_KERNEL}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("prior", PRIORS)
def test_mean_and_variance(shape, prior):
    data, blur = draw(shape), circulant(LOPSIDED, shape)
    fit = deconvolve(data, LOPSIDED, prior=PRIORS[prior], boundary="periodic").fit
    result = deconvolve(
        data, fit=pinned(fit, noise_precision=3, prior_precision=0.7), boundary="periodic"
    )
    covariance = np.linalg.inv(3 * blur.T @ blur + 0.7 * penalty(prior, shape))
    np.testing.assert_allclose(
        result.image.ravel(), covariance @ (3 * blur.T @ data.ravel()), atol=1e-4
    )
    np.testing.assert_allclose(result.std.ravel() ** 2, np.diag(covariance), rtol=1e-4)


def test_a_sampled_mean_level_is_shrunk():
    shape, hyperpriors = (8, 9), {"mean_precision": Gamma(2, 1)}
    data, blur = draw(shape), circulant(LOPSIDED, shape)
    fit = deconvolve(
        data, LOPSIDED, prior="laplacian", boundary="periodic", hyperpriors=hyperpriors
    ).fit
    fit = pinned(fit, noise_precision=3, prior_precision=0.7, mean_precision=2)
    precision = 3 * blur.T @ blur + 0.7 * penalty("laplacian", shape) + 2 / data.size
    expected = np.linalg.solve(precision, 3 * blur.T @ data.ravel())
    np.testing.assert_allclose(
        deconvolve(data, fit=fit, boundary="periodic").image.ravel(), expected, atol=1e-4
    )


@pytest.mark.parametrize("shape", [*SHAPES, (4, 5, 6)])
@pytest.mark.parametrize("mean_is_sampled", [False, True])
def test_marginal_likelihood(shape, mean_is_sampled):
    data, ones = draw(shape).astype(float), (1.0,) * len(shape)
    kernel = LOPSIDED if len(shape) == 2 else np.multiply.outer([0.2, 0.7, 0.1], LOPSIDED)
    found = periodogram(data, None, bins_for(shape, ones, np.inf)).rescaled(
        1, data.sum() ** 2 / data.size
    )
    posterior = ExactPosterior(
        found,
        family_of(KernelPSF(kernel), Field(shape, ones, False)),
        DifferenceSpectrum("gradient"),
        hyperpriors={"mean_precision": Gamma(1, 1)} if mean_is_sampled else {},
    )
    steps = [
        np.array([1.0, -1]).reshape(np.roll((2, *[1] * (len(shape) - 1)), a))
        for a in range(len(shape))
    ]
    roughness = sum(circulant(step, shape).T @ circulant(step, shape) for step in steps)
    blur, centring = circulant(kernel, shape), np.linalg.svd(np.ones((1, data.size)))[2][1:]
    differences = []
    for noise, smoothness, level in [(1, 1, 1), (5, 0.2, 0.01), (0.3, 4, 7)]:
        values = {"noise_precision": np.array([noise]), "prior_precision": np.array([smoothness])}
        values |= {"mean_precision": np.array([level])} if mean_is_sampled else {}
        scene = np.linalg.inv(smoothness * roughness + level / data.size)
        covariance = blur @ scene @ blur.T + np.eye(data.size) / noise
        keep = np.eye(data.size) if mean_is_sampled else centring
        dense = stats.multivariate_normal(cov=keep @ covariance @ keep.T).logpdf(
            keep @ data.ravel()
        )
        differences.append(posterior.log_likelihood(values)[0] - dense)
    assert np.ptp(differences) < 1e-8


@pytest.fixture(scope="module")
def open_frame():
    """A frame with a hole, cut from a larger field: our result and the exact posterior."""
    rng, full, inside = np.random.default_rng(1), (52, 52), (slice(11, 41),) * 2
    kernel = gaussian((1.6, 1.6))
    precision = 0.02 * penalty("gradient", full) + 1e-6 * np.eye(52 * 52)
    blur = circulant(kernel, full)
    scene = linalg.solve_triangular(linalg.cholesky(precision), rng.normal(size=52 * 52))
    data = ((blur @ scene).reshape(full) + rng.normal(size=full))[inside].astype(np.float32)
    data[12:18, 12:18] = np.nan
    fit = pinned(
        deconvolve(data, kernel, prior="gradient").fit, noise_precision=1, prior_precision=0.02
    )
    seen = np.zeros(full, bool)
    seen[inside] = np.isfinite(data)
    rows = blur[seen.ravel()]
    covariance = np.linalg.inv(rows.T @ rows + precision)
    mean = covariance @ rows.T @ data[np.isfinite(data)]
    return (
        deconvolve(data, fit=fit),
        mean.reshape(full)[inside],
        np.sqrt(np.diag(covariance)).reshape(full)[inside],
    )


def test_the_open_boundary_and_a_hole_give_the_exact_mean(open_frame):
    result, mean, std = open_frame
    assert rms((result.image - mean) / std) < 0.1


def test_the_std_follows_the_exact_one_at_borders_and_holes(open_frame):
    result, _, std = open_frame
    ratio = result.std / std
    ratio[12:18, 12:18] /= 2  # Masked pixels are flagged by doubling.
    assert ratio.min() > 0.95 and ratio.max() < 1.35
    assert result.std[0, 15] > 1.05 * result.std[6, 15]
