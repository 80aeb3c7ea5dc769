"""The paper's sampler (its figure 1): the image, the precisions, then the PSF's parameters."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import fft

from napari_myopic.inference.mode import Mode
from napari_myopic.model.frequencies import Frequencies, Shape, half_shape, multiplicity
from napari_myopic.model.priors import Gamma, Values, free_names, values_at
from napari_myopic.runtime.progress import checkpoint

_PIXELS_PER_REPORT = 2**20
"""Well under a second of work, so that Cancel acts soon."""


@dataclass(frozen=True)
class Gibbs:
    """Settings of the paper's sampler; `sampler="gibbs"` takes the defaults.

    Parameters
    ----------
    tolerance
        A chain stops once its running mean image changes by less than this fraction in one
        iteration. By default the paper's: 1e-3 for a known PSF, 5e-5 otherwise.
    burn_in
        Iterations discarded at the start of each chain.
    chains
        How many chains to run.
    min_iterations, max_iterations
        Limits on the iterations kept from each chain. The tolerance alone stops a chain long
        before its parameters have mixed.
    """

    tolerance: float | None = None
    burn_in: int = 500
    chains: int = 2
    min_iterations: int = 3000
    max_iterations: int = 20_000

    def __post_init__(self) -> None:
        counts = self.burn_in, self.chains, self.min_iterations, self.max_iterations
        if not (
            all(isinstance(count, Integral) for count in counts)
            and self.burn_in >= 0
            and self.chains >= 1
            and min(self.min_iterations, self.max_iterations) >= 8
            and (self.tolerance is None or 0 <= self.tolerance < math.inf)
        ):
            raise ValueError(
                f"{self} cannot run. Give whole numbers with burn_in >= 0, chains >= 1 and "
                "both limits on the iterations >= 8, and a tolerance >= 0."
            )


@dataclass(frozen=True, eq=False)
class GibbsRun:
    draws: Values
    """Each shaped (chain, iteration), cut to the shortest chain's length from its end."""
    acceptance: dict[str, float]
    converged: bool
    mean_transform: np.ndarray
    """The empirical mean of the image draws (eq. 46), as a unitary half spectrum."""


class _Chain:
    def __init__(
        self, data: np.ndarray, shape: Shape, mode: Mode, rng: np.random.Generator
    ) -> None:
        self.posterior, self.shape, self.rng = mode.posterior, shape, rng
        self.at = Frequencies.of_half_spectrum(shape, self.posterior.grid.spacing)
        self.data, self.weight = data, multiplicity(shape)
        start = rng.multivariate_normal(mode.point, mode.covariance)
        self.state = self.posterior.values(start[None])
        self.free = free_names(self.posterior.psf_priors)
        self.coordinates = start[[self.posterior.names.index(name) for name in self.free]]
        _, self.transfer = self._blur(self.coordinates)
        self.accepted = np.zeros(len(self.free))
        # The paper has no step for a spectrum's shape, so any parameter of it stays at its mode.
        peak = mode.values
        own = self.posterior.spectrum.priors(self.posterior.grid)
        self.state |= {name: peak[name] for name in own}
        self.penalty = 1 / self.posterior.spectrum.shape(peak, self.at).reshape(half_shape(shape))
        self.penalty.flat[0] = 0

    def _blur(self, coordinates: np.ndarray) -> tuple[Values, np.ndarray]:
        psf = self.posterior.psf
        values = psf.named(values_at(self.posterior.psf_priors, coordinates[None]))
        return values, psf.transfer(values, self.at).reshape(half_shape(self.shape))

    def energy(self, half: np.ndarray, gain: np.ndarray | float = 1.0) -> float:
        return float(np.sum((gain * (half.real**2 + half.imag**2)) @ self.weight))

    def _draw_precision(self, name: str, count: int, energy: float) -> None:
        prior = self.posterior.hyperpriors.get(name, Gamma())
        scale = 1 / (1 / prior.scale + energy / 2)
        self.state[name] = self.rng.gamma(prior.shape + count / 2, scale, 1)

    def step(self) -> np.ndarray:
        """One sweep; returns the image drawn."""
        state, pixels = self.state, math.prod(self.shape)
        precision = state["noise_precision"] * abs(self.transfer) ** 2  # eq. 31
        precision += state["prior_precision"] * self.penalty
        if self.posterior.samples_the_mean:
            precision.flat[0] += state["mean_precision"][0]
        # The transform of real white noise has the Hermitian symmetry that a real image needs.
        white = fft.rfftn(self.rng.standard_normal(self.shape), norm="ortho")
        image = state["noise_precision"] * self.transfer.conj() * self.data / precision  # eq. 32
        image += white / np.sqrt(precision)

        residual = self.energy(self.data - self.transfer * image)
        self._draw_precision("noise_precision", pixels, residual)  # eq. 35
        roughness = self.energy(image, self.penalty)
        self._draw_precision("prior_precision", pixels - 1, roughness)  # eq. 37
        if self.posterior.samples_the_mean:
            self._draw_precision("mean_precision", 1, abs(image.flat[0]) ** 2)  # eq. 36

        for index in range(len(self.free)):
            proposal = self.coordinates.copy()
            # Each prior is a standard normal in its coordinate, so this is a draw from it.
            proposal[index] = self.rng.standard_normal()  # eq. 43
            values, transfer = self._blur(proposal)
            trial = self.energy(self.data - transfer * image)
            criterion = state["noise_precision"][0] * (residual - trial) / 2  # eq. 44
            if -self.rng.exponential() < criterion:  # eq. 45
                self.coordinates, self.transfer, residual = proposal, transfer, trial
                state |= values
                self.accepted[index] += 1
        return image


def sample_by_gibbs(
    data: np.ndarray, shape: Shape, mode: Mode, settings: Gibbs, rng: np.random.Generator
) -> GibbsRun:
    """Run the chains on `data`, the unitary half spectrum of an image of `shape`."""
    myopic = bool(free_names(mode.posterior.psf_priors))
    tolerance = (5e-5 if myopic else 1e-3) if settings.tolerance is None else settings.tolerance
    longest = settings.burn_in + settings.max_iterations
    report_every = max(_PIXELS_PER_REPORT // math.prod(shape), 1)
    histories, means, rates, converged = [], [], [], True
    for number in range(settings.chains):
        chain, history, mean = _Chain(data, shape, mode, rng), [], np.zeros(data.shape, complex)
        for iteration in range(longest):
            if iteration % report_every == 0:
                checkpoint("Gibbs sampling", (number + iteration / longest) / settings.chains)
            image = chain.step()
            if iteration < settings.burn_in:
                continue
            history.append(dict(chain.state))
            change = (image - mean) / len(history)
            mean += change
            settled = chain.energy(change) < tolerance**2 * chain.energy(mean)
            if settled and len(history) >= min(settings.min_iterations, settings.max_iterations):
                break
        else:
            converged = tolerance == 0 and converged
        histories.append(history)
        means.append(mean)
        rates.append(chain.accepted / (iteration + 1))
    length = min(map(len, histories))
    kept = [history[-length:] for history in histories]
    draws = {n: np.array([[state[n][0] for state in each] for each in kept]) for n in chain.state}
    acceptance = dict(zip(chain.free, np.mean(rates, axis=0).tolist(), strict=True))
    return GibbsRun(draws, acceptance, converged, np.mean(means, axis=0))
