"""Small random inputs, and dense matrices of linear functions."""

from dataclasses import replace

import numpy as np
from scenes import circulant
from scipy import sparse

from napari_myopic.inference.fit import ImageFit
from napari_myopic.pipeline.result import Fit, image_fit_of
from napari_myopic.restore.problem.regulariser import Regulariser, Setting
from napari_myopic.restore.problem.stationary import Penalty

LAPLACIAN = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]]) / 8
OWN_KERNEL = np.array([[1, 2, 1], [2, -12, 2], [1, 2, 1]]) / 16


def lopsided_kernel(rng, shape):
    """Peaked, so that it passes every frequency."""
    kernel = rng.random((min(shape[0], 3), 3, 3))
    kernel[len(kernel) // 2, 1, 1] = kernel.sum()
    return kernel / kernel.sum()


def uniform(rng, shape, low=0.2, high=2):
    return rng.uniform(low, high, shape).astype(np.float32)


def dense(function, shape):
    basis = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    return np.array([function(pixel).ravel() for pixel in basis]).T


def penalty(prior, shape):
    kernels = {
        "laplacian": [LAPLACIAN],
        "gradient": [np.array([[1.0, -1]]), np.array([[1.0], [-1]])],
        "kernel": [OWN_KERNEL],
    }[prior]
    matrices = [sparse.csr_array(circulant(kernel, shape)) for kernel in kernels]
    return sum(matrix.T @ matrix for matrix in matrices).toarray()


def draw(shape):
    rng = np.random.default_rng(0)
    return (np.cumsum(rng.normal(size=shape), 0) + np.cumsum(rng.normal(size=shape), 1) + 1).astype(
        np.float32
    )


def pinned(fit, **precisions):
    """`fit` with its precisions known, so that the posterior of the image is one Gaussian."""
    channel = image_fit_of(fit).channels[0]
    draws = channel.chains.draws
    draws = draws | {name: np.full_like(draws[name], value) for name, value in precisions.items()}
    chains, noise = replace(channel.chains, draws=draws), precisions["noise_precision"] ** -0.5
    return Fit(ImageFit((replace(channel, chains=chains, noise_std=noise),), ()))


def learned_prior(rng, shape):
    prior = Regulariser(Penalty(0.05, 0.1, 0.4 * (shape[0] > 1), 0.2, 2.0), shape, Setting())
    ridge = uniform(rng, shape) + 4 * (np.indices(shape)[1:].sum(axis=0) % 5 == 0)
    prior.reweight(ridge.astype(np.float32))
    return prior
