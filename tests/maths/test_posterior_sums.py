"""Sums over regions, and samples, against dense posterior covariances."""

import numpy as np
import pytest
from matrices import dense, draw, learned_prior, penalty, pinned
from scenes import circulant, gaussian

from napari_myopic import deconvolve
from napari_myopic.restore.problem.regulariser import PerturbedRegulariser

SHAPE, NOISE, SMOOTHNESS = (30, 32), 3, 0.7
KERNEL = gaussian((1.0, 1.3), centre=(0.2, 0))
LABELS = np.zeros(SHAPE, np.uint8)
LABELS[6:12, 5:9], LABELS[20, 22], LABELS[8:10, 12:26], LABELS[17:25, 6:8] = 1, 2, 3, 4
REGIONS = np.array([(label == LABELS).ravel() for label in range(1, 5)], float)


def restored(prior, boundary):
    data = draw(SHAPE)
    fit = deconvolve(data, KERNEL, prior=prior, boundary="periodic").fit
    fit = pinned(fit, noise_precision=NOISE, prior_precision=SMOOTHNESS)
    return deconvolve(data, fit=fit, boundary=boundary)


def covariance(prior, rim):
    """Over the frame, of a scene that goes on unseen for `rim` pixels."""
    grid = tuple(np.add(SHAPE, 2 * rim))
    seen = np.pad(np.ones(SHAPE, bool), rim).ravel()
    blur = circulant(KERNEL, grid)[seen]
    return np.linalg.inv(NOISE * blur.T @ blur + SMOOTHNESS * penalty(prior, grid))[seen][:, seen]


@pytest.mark.parametrize(
    ("boundary", "rim", "tolerance"), [("periodic", 0, 0.02), ("open", 6, 0.05)]
)
@pytest.mark.parametrize("prior", ["laplacian", "gradient"])
def test_error_bars_are_the_posteriors(prior, boundary, rim, tolerance):
    result, exact = restored(prior, boundary), covariance(prior, rim)
    table = result.measure(LABELS)
    np.testing.assert_allclose(table["sum"], REGIONS @ result.image.ravel(), atol=1e-3)
    expected = np.sqrt(np.diag(REGIONS @ exact @ REGIONS.T))
    np.testing.assert_allclose(table["sum_std"], expected, rtol=tolerance)
    assert not table["shared_std"].any()
    # The control: pixels are not independent.
    assert abs(np.sqrt(REGIONS @ np.diag(exact)) / expected - 1).max() > 0.15


def test_the_net_error_bar_is_that_of_its_own_weights():
    result = restored("laplacian", "periodic")
    image, before = result.image.copy(), result.measure(LABELS)
    # The net value is linear in the image, so a change to each pixel reveals its weights.
    weights = np.zeros((4, *SHAPE))
    for pixel in np.ndindex(20, 18):
        result.image[:] = image
        result.image[pixel] += 100
        weights[:, *pixel] = (result.measure(LABELS)["net"] - before["net"]) / 100
    own = weights[0].ravel()
    assert own.sum() == pytest.approx(0, abs=1e-3)
    assert abs(weights[0][LABELS > 1]).max() < 1e-5
    expected = np.sqrt(own @ covariance("laplacian", 0) @ own)
    assert before["net_std"][0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("boundary", "rim"), [("periodic", 0), ("open", 6)])
def test_samples_are_posterior_draws(boundary, rim):
    result, exact, count = restored("laplacian", boundary), covariance("laplacian", rim), 150
    errors = (result.samples(count) - result.image).reshape(count, -1).astype(float)
    whitened = np.linalg.solve(np.linalg.cholesky(exact), errors.T)
    assert whitened.std() == pytest.approx(1, abs=0.02 if rim == 0 else 0.06)
    assert np.sqrt(count) * whitened.mean(axis=1).std() == pytest.approx(1, abs=0.1)
    sums = (errors @ REGIONS.T).std(axis=0) / np.sqrt(np.diag(REGIONS @ exact @ REGIONS.T))
    np.testing.assert_allclose(sums, 1, atol=0.2)


@pytest.mark.parametrize("shape", [(1, 9, 12), (5, 6, 7)])
def test_the_sharp_priors_perturbation_has_its_covariance(shape):
    prior = learned_prior(np.random.default_rng(0), shape)

    def pull(normals):
        each = iter(normals)
        return PerturbedRegulariser(prior, lambda _: next(each)).pull

    def product(scene):
        prior.add_gradient(total := np.zeros_like(scene), scene)
        return total

    root = dense(pull, (5, *shape))
    np.testing.assert_allclose(root @ root.T, dense(product, shape), atol=1e-4)
