"""Adaptive Metropolis on the posterior with the image integrated out, all chains at once.

Proposals are Crank-Nicolson steps that keep a Student law invariant. That law is fitted to the
posterior, less and less as the draws add up. Where it fits, the steps lengthen into independent
draws, many of which are weighed at once.

The diagnostics are the rank-normalised split R-hat and effective sample size (Vehtari et al.,
2021). They stand in for ArviZ, whose import would take up most of a first click.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtri

from napari_myopic.inference import tuning
from napari_myopic.runtime.progress import checkpoint

MOST_STEPS = 840
"""A bound on the time, after which poor mixing is reported."""
_STEPS_PER_REPORT = 20
"""Well under a second of work, so that Cancel acts soon."""

LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclass
class _Chains:
    log_density: LogDensity
    centre: np.ndarray
    covariance: np.ndarray
    rng: np.random.Generator
    points: np.ndarray
    log_densities: np.ndarray
    stride: float = 1.0
    """From 0 (stay) to 1 (an independent draw)."""

    def advance(self, count: int) -> tuple[np.ndarray, float]:
        """The next states (chain, step, coordinate), and the share of proposals accepted."""
        size = len(self.centre)
        factor = np.linalg.cholesky(self.covariance)
        white = np.linalg.solve(factor, (self.points - self.centre).T).T
        states, accepted = np.empty((tuning.CHAINS, count, size)), 0.0
        ahead = self._independent_proposals(count, factor) if self.stride == 1 else []
        for step in range(count):
            spread = tuning.PROPOSAL_DEGREES + np.sum(white**2, axis=1)
            if self.stride < 1:
                degrees = size + tuning.PROPOSAL_DEGREES
                scale = np.sqrt(spread / self.rng.chisquare(degrees, tuning.CHAINS))
                jump = scale[:, None] * self.rng.standard_normal(white.shape)
                trial = np.sqrt(1 - self.stride**2) * white + self.stride * jump
                points = self.centre + trial @ factor.T
                log_densities = self.log_density(points)
            else:
                trial, points, log_densities = ahead.pop()
            trial_spread = tuning.PROPOSAL_DEGREES + np.sum(trial**2, axis=1)
            reference = (size + tuning.PROPOSAL_DEGREES) / 2 * np.log(trial_spread / spread)
            log_odds = self.log_densities - log_densities - reference
            moves = self.rng.exponential(size=tuning.CHAINS) > log_odds
            white[moves], self.points[moves] = trial[moves], points[moves]
            self.log_densities[moves] = log_densities[moves]
            states[:, step] = self.points
            accepted += np.count_nonzero(moves) / (tuning.CHAINS * count)
        return states, accepted

    def _independent_proposals(
        self, count: int, factor: np.ndarray
    ) -> list[tuple[np.ndarray, ...]]:
        """For `count` steps. They need no current state, so one cheap batch weighs them all."""
        squares = self.rng.chisquare(tuning.PROPOSAL_DEGREES, (count, tuning.CHAINS, 1))
        scale = np.sqrt(tuning.PROPOSAL_DEGREES / squares)
        trials = scale * self.rng.standard_normal((count, tuning.CHAINS, len(factor)))
        points = self.centre + trials @ factor.T
        log_densities = self.log_density(points.reshape(-1, len(factor))).reshape(count, -1)
        return list(zip(trials, points, log_densities, strict=True))

    def learn(self, states: np.ndarray, worth: float, accepted: float) -> None:
        """Move the reference law toward `states`, which are `worth` independent draws, and the
        stride toward that at which the wanted share of proposals is `accepted`."""
        self.stride = min(self.stride * np.sqrt(max(accepted / tuning.ACCEPTANCE, 1 / 9)), 1.0)
        flat = states.reshape(-1, len(self.centre))
        weight = worth / (worth + 3 * len(self.centre))
        self.centre = self.centre + np.sqrt(weight) * (flat.mean(axis=0) - self.centre)
        latest = np.atleast_2d(np.cov(flat.T))
        self.covariance = self.covariance + weight * (latest - self.covariance)


def sample_collapsed(
    log_density: LogDensity,
    peak: np.ndarray,
    covariance: np.ndarray,
    watched: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    least_size: float = 100,
    most_steps: int = MOST_STEPS,
) -> tuple[np.ndarray, float]:
    """Draws (chain, step, coordinate) and the acceptance rate.

    Runs until the quantities that `watched` computes from a batch of coordinates have mixed,
    and are worth `least_size` independent draws.
    """
    root = np.linalg.cholesky(covariance)
    points = peak + rng.standard_normal((tuning.CHAINS, len(peak))) @ root.T
    log_densities, at_peak = log_density(points), log_density(peak[None])[0]
    # On a curved ridge a Gaussian draw can land far downhill, and would take long to return.
    lost = ~(log_densities > at_peak - 3 * len(peak))
    points[lost], log_densities[lost] = peak, at_peak
    chains = _Chains(log_density, peak, covariance, rng, points, log_densities)
    for count in tuning.WARM_UP:
        checkpoint("Exploring the uncertainty")
        states, rate = chains.advance(count)
        chains.learn(states, tuning.CHAINS * count * rate * chains.stride**2 / 2, rate)

    kept, rates = [], []
    for steps in range(_STEPS_PER_REPORT, most_steps + 1, _STEPS_PER_REPORT):
        checkpoint("Exploring the uncertainty", steps / (tuning.ROUND + steps))
        states, rate = chains.advance(_STEPS_PER_REPORT)
        kept.append(states)
        rates.append(rate)
        if steps < tuning.ROUND:
            continue
        draws = np.concatenate(kept, axis=1)
        quantities = watched(draws.reshape(-1, len(peak))).T.reshape(-1, *draws.shape[:2])
        figures = [mixing(quantity) for quantity in quantities if np.ptp(quantity)]
        if all(r_hat <= 1.1 and size >= least_size for r_hat, size in figures):
            break
        # Each round changes the reference law less than the last, so the chains still converge.
        chains.learn(draws, min(size for _, size in figures), rate)
    return draws, float(np.mean(rates))


def _normal_halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, half : 2 * half]])
    _, place, repeats = np.unique(halves, return_inverse=True, return_counts=True)
    rank = np.cumsum(repeats) - (repeats - 1) / 2
    return ndtri((rank - 3 / 8) / (halves.size + 1 / 4))[place].reshape(halves.shape)


def mixing(chains: np.ndarray) -> tuple[float, float]:
    """R-hat and effective sample size of draws shaped (chain, draw)."""
    halves = _normal_halves(chains)
    length = halves.shape[1]
    within = halves.var(axis=1, ddof=1).mean()
    if within < 1e-12:
        return np.inf, 1.0
    total = within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)
    power = abs(fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = fft.irfft(power.mean(axis=0))[:length] / length
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling until noise takes over.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(np.sqrt(total / within)), float(halves.size / max(time, 0.5))


def is_poor(r_hat: float, sample_size: float) -> bool:
    """Bad enough to warn of: the Monte Carlo error passes a seventh of the error bar."""
    return r_hat > 1.2 or sample_size < 50


def spread(draws: np.ndarray) -> float:
    """The standard deviation, and exactly 0 for a known value, whose mean may be rounded."""
    return float((draws - draws.flat[0]).std())
