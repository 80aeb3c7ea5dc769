"""The posterior's peak, by Fisher scoring, and how far it moves with the region or the prior.

The posterior's own width does not show those shifts, because it trusts the model. They are added
to the draws, so that error bars and the restoration both feel them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from napari_myopic.inference import tuning
from napari_myopic.inference.coordinates import LOG_SPREAD
from napari_myopic.inference.posterior import ExactPosterior
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import Normal, Values
from napari_myopic.model.spectrum import LearnedSpectrum
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.periodogram import Periodogram

LEAST_SIGNAL = 15.0
"""The log likelihood by which an image must beat white noise. It is a chi-square of 30, which noise
seldom gives a few parameters."""
_DAMPING = np.array([0, 3, 30, 300, 1e4, 1e6])
"""Levenberg-Marquardt's, all tried in one batch: from a full step to next to none."""
_MOST_STEPS = 60
"""A bound on the time. The sampler goes on from wherever the search ends."""
CLEAR_EVIDENCE = 5.0
"""A smaller difference in log evidence does not tell two families apart. It is a Bayes factor of
150, "very strong" for Kass and Raftery (1995)."""


@dataclass(frozen=True, eq=False)
class Mode:
    posterior: ExactPosterior
    point: np.ndarray
    covariance: np.ndarray
    log_density: float

    @property
    def values(self) -> Values:
        return self.posterior.values(self.point[None])

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation, comparable between models of one periodogram."""
        return self.log_density + float(np.linalg.slogdet(self.covariance)[1]) / 2

    @property
    def has_signal(self) -> bool:
        """Whether this fit clearly beats white noise alone. No few bins decide, so a fit that is
        far off in some still shows that the rest hold signal."""
        posterior, data = self.posterior, self.posterior.data
        mean = np.average(data.power, weights=data.counts) + posterior.least_noise
        white = np.outer([mean, posterior.noise_guess], np.ones(posterior.counts.size))
        fitted = posterior.total_deviance(posterior.variance(self.values))[0]
        return bool(posterior.total_deviance(white).min() - fitted > 2 * LEAST_SIGNAL)

    @property
    def follows_anisotropy(self) -> bool:
        """Whether the blur is elongated in a scene that runs one way, as parallel filaments do.
        Such a scene holds no detail along that way by which to measure a blur."""
        posterior = self.posterior
        values = self.values
        is_one_way = posterior.spectrum.orientation(values)[0] > tuning.ONE_WAY
        return bool(is_one_way and posterior.psf.elongation(values)[0] > tuning.NEARLY_ROUND)

    def gain_at(self, frequency: float) -> float:
        """|h| at a lateral frequency in cycles per pixel, averaged along y and x."""
        posterior, along = self.posterior, np.array([frequency, 0])
        at = Frequencies(np.zeros(1), along, along[::-1], posterior.grid.spacing)
        return float(abs(posterior.psf.transfer(self.values, at)).mean())

    @property
    def widths(self) -> np.ndarray:
        posterior = self.posterior
        return posterior.psf.widths(self.values, posterior.grid.spacing)[0]


def _scales(posterior: ExactPosterior) -> np.ndarray:
    """The step in each coordinate that changes the model by about the same amount."""
    levels = ("noise_variance", "pivot_power", "mean_precision")
    scales = dict.fromkeys(levels, 1 / LOG_SPREAD) | posterior.spectrum.step_scales()
    return np.array([scales.get(name, 1.0) for name in posterior.names])


def _gradient_and_information(
    posterior: ExactPosterior, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the log density, and Fisher's information with the priors' added."""
    steps = 1e-3 * _scales(posterior)
    values = posterior.values(np.vstack([point, point + np.diag(steps)]))

    def jacobian(logs: np.ndarray) -> np.ndarray:
        return (logs[1:] - logs[0]) / steps[:, None]

    variance = posterior.variance(values)
    counts, power = posterior.bin_weights(variance[0]), posterior.power
    if posterior.samples_the_mean:
        null = posterior.null_variance(values)
        variance = np.column_stack([variance, null])
        counts, power = np.append(counts, 1), np.append(power, posterior.data.null_power)
    of_variance = jacobian(np.log(variance))
    gradient = of_variance @ (counts * (power / variance[0] - 1)) / 2 - point
    information = (of_variance * counts) @ of_variance.T / 2 + np.eye(len(point))
    surprise = posterior.surprise(values)
    gradient -= (of_surprise := jacobian(surprise)) @ surprise[0]
    information += of_surprise @ of_surprise.T
    for name, prior in posterior.hyperpriors.items():
        of_precision, rate = jacobian(np.log(values[name])[:, None]), values[name][0] / prior.scale
        gradient += of_precision[:, 0] * (prior.shape - rate)
        information += rate * of_precision @ of_precision.T
    return gradient, information


def maximise(posterior: ExactPosterior, start: np.ndarray, tolerance: float = 0.02) -> Mode:
    """Levenberg-Marquardt, trying several dampings at once."""
    scales = _scales(posterior)
    point, density = start, float(posterior.log_density(start[None])[0])
    for _ in range(_MOST_STEPS):
        gradient, information = _gradient_and_information(posterior, point)
        damped = information + _DAMPING[:, None, None] * np.diag(scales**-2)
        moves = np.linalg.solve(damped, gradient[:, None])[..., 0]
        moves /= np.maximum(abs(moves / scales).max(axis=1, keepdims=True), 1)
        trials = point + np.vstack([moves, moves[0] / 2, moves[0] / 5])
        densities = posterior.log_density(trials)
        rise = densities.max() - density
        if rise > 0:
            point, density = trials[densities.argmax()], float(densities.max())
        if not rise > tolerance:
            break
    return Mode(posterior, point, np.linalg.inv(information), density)


def levelled(posterior: ExactPosterior, starts: np.ndarray) -> np.ndarray:
    """Give each start the spectrum level that best suits its blur."""
    starts, level = starts.copy(), posterior.names.index("pivot_power")
    noise = posterior.noise_guess
    power = np.maximum(posterior.data.power.ravel() - noise, noise / 100)
    weight = posterior.counts * (power / (power + posterior.noise_guess)) ** 4 + 1e-12
    signal = posterior.signal(posterior.values(starts)).reshape(len(starts), -1)
    shortfall = np.clip(np.log(power) - np.log(signal + 1e-300), -10, 10)
    starts[:, level] += shortfall @ weight / weight.sum() / LOG_SPREAD
    return starts


def find_mode(posterior: ExactPosterior) -> Mode:
    """Maximise from the most promising of a fixed spread of blurs."""
    blur = posterior.blur_columns
    if not blur:
        return maximise(posterior, levelled(posterior, np.zeros((1, posterior.size)))[0])
    count = tuning.STARTS * (posterior.grid.ndim - 1)
    # An additive low-discrepancy sequence: even coverage, and no dependence on the seed.
    strides = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])[: len(blur)]
    spread = ndtri(0.05 + 0.9 * (np.outer(np.arange(1, count + 1), strides) % 1))
    starts = np.zeros((count, posterior.size))
    starts[:, blur] = spread
    starts = levelled(posterior, starts)
    best = np.argsort(-posterior.log_density(starts))[:2]
    modes = (maximise(posterior, starts[place], 1.0) for place in best)
    rough = max(modes, key=lambda mode: mode.log_density)
    return maximise(posterior, rough.point)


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
        start = levelled(posterior, mode.point[None])[0]
        regional = maximise(posterior, start, tuning.ROUGH_TOLERANCE)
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
        other = replace(posterior, spectrum=LearnedSpectrum(prior))
        pulled = maximise(other, start, tuning.ROUGH_TOLERANCE)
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
