"""From the posterior's mode to draws of the parameters, by either sampler, and their mean PSF."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from napari_myopic.inference import collapsed, tuning
from napari_myopic.inference.collapsed import mixing, sample_collapsed
from napari_myopic.inference.fit import Chains, ChannelFit, RadialSpectra
from napari_myopic.inference.gibbs import Gibbs, sample_by_gibbs
from napari_myopic.inference.mode import Mode, widened
from napari_myopic.inference.posterior import ExactPosterior
from napari_myopic.model.frequencies import sheared_kernel
from napari_myopic.model.priors import Interval, LogUniform, Values
from napari_myopic.model.psf.base import Family, measured_widths
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.periodogram import windowed_transform
from napari_myopic.survey.sample import Sample

_FINE_SAMPLES, _FINE_SIDE = 3, 41
"""Pixels to a FWHM, which is beyond Nyquist's two, and a grid that reaches six FWHM either way."""


@dataclass(frozen=True, eq=False)
class Goal:
    """What a sampler must deliver."""

    watched: Callable[[np.ndarray], np.ndarray]
    """From coordinates, the quantities that must mix."""
    least_size: int
    """How many independent draws they must be worth."""
    systematic_error: np.ndarray
    """To be added to each axis' log width; see `stability`."""
    most_steps: int = collapsed.MOST_STEPS


@dataclass(frozen=True, eq=False)
class Draws:
    """Each shaped (chain, step)."""

    plain: Values
    widened: Values
    acceptance: dict[str, float]
    has_converged: bool = True


@dataclass(frozen=True)
class CollapsedSampler:
    is_self_tuning: ClassVar[bool] = True
    """So that if it mixes poorly, there is nothing that the user could set."""

    def draw(self, mode: Mode, sample: Sample, goal: Goal, rng: np.random.Generator) -> Draws:
        posterior = mode.posterior
        start, ends = (mode.point, mode.covariance), (goal.least_size, goal.most_steps)
        points, rate = sample_collapsed(posterior.log_density, *start, goal.watched, rng, *ends)
        plain = wide = _values_by_chain(posterior, points)
        if goal.systematic_error.any():
            wide = _values_by_chain(posterior, widened(mode, points, goal.systematic_error, rng))
        return Draws(plain, wide, {"all": rate})


@dataclass(frozen=True)
class GibbsSampler:
    """It stops by the paper's own rule, whatever the goal."""

    settings: Gibbs = field(default_factory=Gibbs)
    is_self_tuning: ClassVar[bool] = False

    def draw(self, mode: Mode, sample: Sample, goal: Goal, rng: np.random.Generator) -> Draws:
        tile = sample.tiles[0]
        window = None if sample.is_periodic else tile.window((slice(None),) * tile.values.ndim)
        intensities = sample.offset + sample.unit * tile.values.astype(float)
        transform = windowed_transform(intensities, window)
        run = sample_by_gibbs(transform, intensities.shape, mode, self.settings, rng)
        return Draws(run.draws, run.draws, run.acceptance, run.converged)


Sampler = CollapsedSampler | GibbsSampler


def _values_by_chain(posterior: ExactPosterior, points: np.ndarray) -> Values:
    values = posterior.values(points.reshape(-1, posterior.size))
    return {name: flat.reshape(points.shape[:2]) for name, flat in values.items()}


def chains_and_kernel(
    mode: Mode, draws: Draws, log_evidence: dict[str, float]
) -> tuple[Chains, np.ndarray]:
    posterior = mode.posterior
    checkpoint("Drawing the PSF")
    plain, values = (
        posterior.own_values({n: d for n, d in own.items() if not n.startswith("slab_")})
        for own in (draws.plain, draws.widened)
    )
    figures = {n: mixing(d) for n, d in _with_widths(posterior.psf, plain).items() if np.ptp(d)}
    chains = Chains(
        psf=posterior.psf,
        spectrum=posterior.spectrum,
        draws=values,
        bounds={
            name: (prior.low, prior.high)
            for name, prior in posterior.priors.items()
            if isinstance(prior, Interval | LogUniform) and name in values
        },
        r_hat={name: figure[0] for name, figure in figures.items()},
        effective_samples={name: figure[1] for name, figure in figures.items()},
        acceptance=draws.acceptance,
        log_evidence=log_evidence,
        spectra=_radial_spectra(mode),
        has_predicted_widths=posterior.prediction is not None,
    )
    checkpoint("Drawing the PSF")
    return drawn(chains)


def drawn(chains: Chains) -> tuple[Chains, np.ndarray]:
    """With the PSF's widths measured, and its kernel."""
    draws = _with_widths(chains.psf, chains.draws)
    chains = replace(chains, draws=draws)
    if not chains.psf.has_exact_widths:
        _calibrate_widths(chains)
    return chains, mean_kernel(chains)


def redrawn(fit: ChannelFit, chains: Chains) -> ChannelFit:
    """With other `chains`, and the widths and the kernels that follow from them."""
    chains, kernel = drawn(chains)
    return with_layers(replace(fit, chains=chains, kernel=sheared_kernel(kernel, fit.shear)))


def with_one_draw(fit: ChannelFit, rng: np.random.Generator) -> ChannelFit:
    """As if one draw of the parameters, picked at random, were known to be true."""
    if fit.unchanged:
        return fit
    chains = fit.posterior
    index = rng.integers(chains.draws["noise_precision"].size)
    chains = replace(chains, draws={n: d.reshape(-1, 1)[[index]] for n, d in chains.draws.items()})
    kernel = fit.kernel if chains.psf.is_known else sheared_kernel(mean_kernel(chains), fit.shear)
    return with_layers(replace(fit, chains=chains, kernel=kernel), len(fit.layer_kernels))


def with_layers(fit: ChannelFit, count: int | None = None) -> ChannelFit:
    """With its PSF drawn at `count` depths, or at as few as its change along z needs."""
    if fit.chains is None or fit.unchanged:
        return fit
    chains = fit.posterior
    count = chains.psf.layer_count(chains.typical) if count is None else count
    planes = np.linspace(0, fit.grid.shape[0] - 1, count) if count > 1 else ()
    kernels = (mean_kernel(chains.at_plane(plane)) for plane in planes)
    layers = tuple(sheared_kernel(kernel, fit.shear).astype(np.float32) for kernel in kernels)
    return replace(fit, layer_kernels=layers)


def mean_kernel(chains: Chains) -> np.ndarray:
    psf, grid = chains.psf, chains.psf.field
    if chains.has_predicted_widths:
        chains = chains.narrowest(tuning.NARROW_SHARE)
    kernel = psf.kernel_with_haze(psf.twins(chains.typical))
    if kernel is None:
        draws = chains.thinned(tuning.DRAWS_AVERAGED[grid.ndim])
        return psf.kernel(draws, grid.spacing, grid.shape)
    # It has millions of voxels, and a saved fit is half the size without their idle digits.
    kernel[:] = kernel.astype(np.float32)
    return kernel


def _with_widths(psf: Family, draws: Values) -> Values:
    spacing, shape = psf.field.spacing, draws["noise_precision"].shape
    widths = psf.widths({name: d.ravel() for name, d in draws.items()}, spacing) * spacing
    widths = np.broadcast_to(widths, (math.prod(shape), len(spacing)))
    names = psf.field.width_names
    return draws | {name: w.reshape(shape).copy() for name, w in zip(names, widths.T, strict=True)}


def _calibrate_widths(chains: Chains) -> None:
    """Scale a family's rough widths to those of its PSF, drawn on a grid fine enough to measure."""
    psf, typical, grid = chains.psf, chains.typical, chains.psf.field
    rough = psf.widths(typical, grid.spacing)[0] * grid.spacing
    fine = tuple((rough / _FINE_SAMPLES).tolist())
    kernel = psf.kernel(typical, fine, (_FINE_SIDE,) * len(fine))
    for name, ratio in zip(grid.width_names, measured_widths(kernel) * fine / rough, strict=True):
        chains.draws[name] *= ratio


def _radial_spectra(mode: Mode) -> RadialSpectra:
    """Over the plane of zero axial frequency, where a stack's lateral detail lies."""
    posterior, data = mode.posterior, mode.posterior.data
    at, values = data.bins.at, mode.values
    noise, signal = 1 / values["noise_precision"][0], posterior.signal(values)[0, 0]
    scene = posterior.spectrum.shape(values, at)[0, 0] / values["prior_precision"][0]
    radius, counts = np.hypot(at.y, at.x), data.counts[0] * (np.hypot(at.y, at.x) > 0)
    ring = RadialSpectra.ring(radius)
    members = np.bincount(ring, counts)

    def averaged(function: np.ndarray) -> np.ndarray:
        return np.bincount(ring, counts * function)[members > 0] / members[members > 0]

    restored = data.power[0] * scene * signal / (signal + noise) ** 2
    rows = radius, data.power[0], signal + noise, np.full_like(radius, noise), restored
    return RadialSpectra(*map(averaged, rows))
