"""How far the PSF moves when the image region or the prior on the spectrum changes.

The posterior's own width does not show this, because it trusts the model. The shifts found here
are added to the draws, so that error bars and the restoration both feel them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from napari_myopic.inference import tuning
from napari_myopic.inference.sampling.mode import Mode, levelled, maximise
from napari_myopic.inference.survey.periodogram import Periodogram
from napari_myopic.model.priors import Normal
from napari_myopic.model.spectrum import LearnedSpectrum
from napari_myopic.runtime.progress import checkpoint

CLEAR_EVIDENCE = 5.0
"""A smaller difference in log evidence does not tell two families apart. It is a Bayes factor of
150, "very strong" for Kass and Raftery (1995)."""


def _log_width_jacobian(mode: Mode) -> np.ndarray:
    """How each axis' log width changes with each coordinate (coordinate, axis)."""
    posterior, step = mode.posterior, 1e-3
    points = np.vstack([mode.point, mode.point + step * np.eye(posterior.size)])
    logs = np.log(posterior.psf.widths(posterior.values(points), posterior.grid.spacing))
    return (logs[1:] - logs[0]) / step


def log_width_variance(mode: Mode) -> np.ndarray:
    jacobian = _log_width_jacobian(mode)
    return np.einsum("ia,ij,ja->a", jacobian, mode.covariance, jacobian)


def _regional_variance(mode: Mode, regions: Sequence[Periodogram]) -> np.ndarray:
    """The scatter of the log widths among the regions that have signal, beyond their own errors."""
    squares, own = [], log_width_variance(mode)
    for data in regions:
        checkpoint("Checking the blur on parts of the image")
        posterior = replace(mode.posterior, data=data)
        regional = maximise(
            posterior, levelled(posterior, mode.point[None])[0], tuning.ROUGH_TOLERANCE
        )
        if regional.has_signal:
            expected = np.maximum(log_width_variance(regional) - own, 0) / 2
            squares.append(np.log(regional.widths / mode.widths) ** 2 - expected)
    return np.maximum(np.mean(squares, axis=0), 0) if squares else np.zeros_like(own)


def _spectral_variance(mode: Mode) -> np.ndarray:
    """The scatter of the log widths when a firm prior pulls the spectrum's exponent either way."""
    posterior = mode.posterior
    exponent = mode.values["spectrum_slope"][0]
    index, squares = posterior.names.index("spectrum_slope"), []
    for shift in (-tuning.EXPONENT_ERROR, tuning.EXPONENT_ERROR):
        prior = Normal(exponent + shift, tuning.EXPONENT_ERROR / 10)
        start = mode.point.copy()
        start[index] = -shift / prior.spread
        pulled = maximise(
            replace(posterior, spectrum=LearnedSpectrum(prior)), start, tuning.ROUGH_TOLERANCE
        )
        squares.append(np.log(pulled.widths / mode.widths) ** 2)
    return np.mean(squares, axis=0)


def systematic_spread(mode: Mode, regions: Sequence[Periodogram]) -> np.ndarray:
    """The standard deviation of each axis' log width that the posterior leaves out."""
    regional = _regional_variance(mode, regions)
    checkpoint("Checking the blur on parts of the image")
    return np.sqrt(regional + _spectral_variance(mode))


def widened(
    mode: Mode, draws: np.ndarray, spread: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Add `spread` to the log widths of `draws`.

    The move is made in the coordinates, so the user's bounds still hold.
    """
    posterior, jacobian = mode.posterior, _log_width_jacobian(mode)
    groups = [[-2, -1]] + ([[0]] if posterior.grid.ndim == 3 else [])
    for axes in groups:
        gradient = jacobian[:, axes].mean(axis=1)
        if gradient @ gradient > 1e-12:
            move = gradient / (gradient @ gradient) * np.sqrt(np.mean(spread[axes] ** 2))
            move /= max(abs(move).max(), 1)
            # Shuffled quantiles, unlike random numbers, cannot shift the mean width by chance.
            count = draws[..., 0].size
            normal = ndtri((rng.permutation(count) + 0.5) / count)
            draws = draws + normal.reshape(*draws.shape[:-1], 1) * move
    return draws
