"""Fit one channel: measure its spectrum, sample the posterior, and judge the answer."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_myopic.inference import collapsed, gibbs, verdicts
from napari_myopic.inference.channel_fit import Chains, ChannelFit, RadialSpectra
from napari_myopic.inference.choice import Model, choose, questioned
from napari_myopic.inference.defects import SPILLS_FROM
from napari_myopic.inference.diagnostics import mixing
from napari_myopic.inference.mode import Mode
from napari_myopic.inference.noise import estimate_camera
from napari_myopic.inference.periodogram import windowed_transform
from napari_myopic.inference.phase import with_phase_settled
from napari_myopic.inference.planes import succession
from napari_myopic.inference.posterior import Posterior
from napari_myopic.inference.sample import Sample, prepare_sample
from napari_myopic.inference.stability import systematic_spread, widened
from napari_myopic.inference.whiteness import (
    grey_step,
    has_block_edges,
    has_copied_pixels,
    is_crisp,
    smoothed_noise_level,
)
from napari_myopic.model.camera import Camera
from napari_myopic.model.findings import Finding
from napari_myopic.model.priors import Interval, LogUniform, Values, free_names
from napari_myopic.model.psf.base import Field, far_share, measured_widths
from napari_myopic.model.psf.measured import KernelPSF
from napari_myopic.model.shear import sheared_kernel
from napari_myopic.model.spectrum import LearnedSpectrum
from napari_myopic.model.steps import Progress, Steps, as_part

LEAST_NOISE = 3e-3
"""As a share of the image's standard deviation: no PSF model is more exact than this."""
_HAZE_SHARE = 2 / 3
"""Of the most haze that the darkest data can hold. That bound takes read noise for photons."""
_UNBINNED_PIXELS = 160**2
_DRAWS_IN_KERNEL = {2: 32, 3: 8}
"""By dimension: more make the PSF steadier across seeds, but a 3-D one is costly to draw."""


def fit_channel(
    images: Sequence[np.ndarray], model: Model, rng: np.random.Generator
) -> Steps[ChannelFit]:
    """`images` are float32 tiles of one shape."""
    yield Progress("Measuring the spectrum", 0.0)
    given = model.families[0]
    is_point = (
        isinstance(given, KernelPSF) and measured_widths(given.kernel)[-2:].max() <= SPILLS_FROM
    )
    sample = prepare_sample(images, model.is_periodic, may_be_hot=not is_point)
    if sample is None:
        return _empty(model.grid)
    is_tolerant = isinstance(model.spectrum, LearnedSpectrum)
    fineness = 1 if is_tolerant else math.inf if images[0].size <= _UNBINNED_PIXELS else 2
    yield Progress("Measuring the spectrum", 0.05)
    is_free = bool(free_names(given._priors(model.grid)))
    if is_tolerant and is_free and model.grid.ndim == 3 and not model.is_periodic:
        sample = replace(sample, shear=succession(sample.tiles[0].values).shear)
    data, regions = sample.periodogram(model.grid.spacing, fineness)
    least_noise = (
        sample.unit * (LEAST_NOISE if is_tolerant or not model.is_periodic else 1e-6)
    ) ** 2

    choice = yield from as_part(choose(data, model, least_noise, sample), 0.1, 0.4)
    mode, cover, tiles = choice.mode, None, [tile.masked for tile in sample.tiles]
    # A PSF that the user vouches for may pass fine detail right up to the spectrum's floor.
    if is_tolerant and not (verdicts.has_optics(mode) and mode.gain_at(0.42) > 0.02):
        cover = smoothed_noise_level(tiles, least_noise / sample.unit**2, grey_step(tiles[0]))
    if cover is not None:
        least_noise = max(cover * sample.unit**2, least_noise)
        data = data.raised_to(least_noise)
        choice = yield from as_part(choose(data, model, least_noise / 2, sample), 0.4, 0.4)
    found = [Finding("sheared", dict(zip("yx", sample.shear, strict=True)))] * any(sample.shear)
    if is_tolerant:
        choice, objections = yield from as_part(questioned(choice, model, sample), 0.4, 0.4)
        found += objections
    mode, modes = choice.mode, choice.modes
    evidence = {m.posterior.psf.family: m.log_evidence - mode.log_evidence for m in modes}
    has_signal = not is_tolerant or mode.gain_over_noise > verdicts.LEAST_SIGNAL

    spread = np.zeros(model.grid.ndim)
    if is_tolerant and has_signal and mode.posterior.blur_columns:
        regions = regions or sample.corner_periodograms(model.grid.spacing)
        regions = [region.raised_to(least_noise) for region in regions] if cover else regions
        spread = yield from as_part(systematic_spread(mode, modes, regions), 0.4, 0.6)
    chains, kernel, converged = yield from as_part(
        _explore(mode, sample, model, spread, rng), 0.6, 1
    )
    chains = replace(chains, log_evidence=evidence)

    noise_variance = float(np.mean(1 / chains.draws["noise_precision"]))
    has_traces = is_tolerant and (has_block_edges(tiles[0]) or has_copied_pixels(tiles[0]))
    is_processed = cover is not None or has_traces
    camera = _camera(sample, noise_variance, kernel, is_processed)
    fit = ChannelFit(
        replace(model.grid, near=()), sheared_kernel(kernel, sample.shear), camera,
        math.sqrt(noise_variance), sample.pixel_noise, chains, keeps_residual=cover is not None,
        findings=tuple(found), shear=sample.shear,
    )  # fmt: skip
    is_drawn = is_crisp(images[0], may_be_photons=cover is None)
    met = verdicts.Circumstances(
        sample.unit**2, has_signal, is_processed, is_drawn, converged, spread,
        not model.is_automatic, model.missing,
    )  # fmt: skip
    return verdicts.judged(fit, mode, met)


def _empty(grid: Field) -> ChannelFit:
    point, camera = np.ones((1,) * grid.ndim), Camera(0, 0, 0, 0)
    return ChannelFit(
        grid, point, camera, 0, 0, None, True, is_determined=False, findings=(Finding("empty"),)
    )


def _camera(sample: Sample, noise_variance: float, kernel: np.ndarray, is_smoothed: bool) -> Camera:
    unit = sample.unit
    found = estimate_camera(
        [tile.masked for tile in sample.tiles], noise_variance / unit**2, is_smoothed
    )
    background, floor = (sample.offset + unit * level for level in (found.background, found.floor))
    variance = found.background_variance * unit**2
    # The darkest data may be haze. They hold no more of it than the PSF spreads from the mean
    # level, nor more photons than their noise shows.
    far = min(far_share(kernel), 0.99)
    haze = far / (1 - far) * max(sample.offset - background, 0)
    if found.gain:
        haze = min(haze, variance / (found.gain * unit))
    floor = min(floor, background - _HAZE_SHARE * haze)
    # Light is never negative, unless too much was subtracted from the data.
    if background > -0.5 * math.sqrt(variance):
        floor = max(floor, 0.0)
    return Camera(*map(float, (found.gain * unit, background, variance, floor)))


def _explore(
    mode: Mode, sample: Sample, model: Model, spread: np.ndarray, rng: np.random.Generator
) -> Steps[tuple[Chains, np.ndarray, bool]]:
    """The chains, the mean PSF, and whether the paper's stopping rule was met."""
    posterior, spacing = mode.posterior, model.grid.spacing
    converged = True
    if model.gibbs is None:
        points, rate = yield from collapsed.sample(
            posterior.log_density,
            mode.point,
            mode.covariance,
            lambda c: _watched(posterior, c),
            rng,
            100 if posterior.is_tolerant else 1000,
        )
        acceptance = {"all": rate}
        plain = draws = _values_by_chain(posterior, points)
        if spread.any():
            draws = _values_by_chain(posterior, widened(mode, points, spread, rng))
    else:
        tile = sample.tiles[0]
        window = None if model.is_periodic else tile.window((slice(None),) * tile.values.ndim)
        intensities = sample.offset + sample.unit * tile.values.astype(float)
        transform = windowed_transform(intensities, window)
        run = yield from gibbs.sample(transform, intensities.shape, mode, model.gibbs, rng)
        plain, acceptance, converged = run.draws, run.acceptance, run.converged
        draws = plain

    yield Progress("Drawing the PSF", 1.0)
    figures = {name: mixing(d) for name, d in _with_widths(posterior, plain).items() if np.ptp(d)}
    bounds = {
        name: (prior.low, prior.high)
        for name, prior in posterior.priors.items()
        if isinstance(prior, Interval | LogUniform) and name in draws
    }
    chains = Chains(
        posterior.psf, posterior.spectrum, _with_widths(posterior, draws), bounds,
        {name: figure[0] for name, figure in figures.items()},
        {name: figure[1] for name, figure in figures.items()},
        acceptance, {}, _radial_spectra(mode),
    )  # fmt: skip
    chains = with_phase_settled(chains, sample.tiles[0].values, spacing, sample.shear)
    yield Progress("Drawing the PSF", 1.0)
    kernel = _kernel(chains, model.grid)
    _calibrate_widths(chains, mode)
    return chains, kernel, converged


def _kernel(chains: Chains, grid: Field) -> np.ndarray:
    psf = chains.psf
    kernel = psf._kernel_with_haze(psf._equivalents(chains.typical), grid)
    if kernel is None:
        return psf._kernel(chains.thinned(_DRAWS_IN_KERNEL[grid.ndim]), grid.spacing, grid.shape)
    # It has millions of voxels, and a saved fit is half the size without their idle digits.
    return kernel.astype(np.float32).astype(float)


def _watched(posterior: Posterior, coordinates: np.ndarray) -> np.ndarray:
    """What must mix: every parameter of the paper's model, or what the restoration hangs on."""
    if not posterior.is_tolerant:
        return coordinates
    values = posterior.values(coordinates)
    widths = posterior.psf._widths(values, posterior.grid.spacing)
    widths = np.broadcast_to(widths, (len(coordinates), posterior.grid.ndim))
    return np.column_stack([values["noise_precision"], widths])


def _values_by_chain(posterior: Posterior, points: np.ndarray) -> Values:
    values = posterior.values(points.reshape(-1, posterior.size))
    return {name: flat.reshape(points.shape[:2]) for name, flat in values.items()}


def _with_widths(posterior: Posterior, draws: Values) -> Values:
    spacing, shape = posterior.grid.spacing, draws["noise_precision"].shape
    widths = (
        posterior.psf._widths({name: d.ravel() for name, d in draws.items()}, spacing) * spacing
    )
    widths = np.broadcast_to(widths, (math.prod(shape), len(spacing)))
    axes = "zyx"[-len(spacing) :]
    return draws | {
        f"width_{a}": w.reshape(shape).copy() for a, w in zip(axes, widths.T, strict=True)
    }


def _calibrate_widths(chains: Chains, mode: Mode) -> None:
    """Scale a family's rough widths to those of its PSF, drawn on a grid fine enough to measure."""
    posterior = mode.posterior
    if posterior.psf.family in ("gaussian", "measured"):
        return
    rough = mode.widths * posterior.grid.spacing
    fine = tuple((rough / 3).tolist())
    values = posterior.values(mode.point[None])
    exact = measured_widths(posterior.psf._kernel(values, fine, (41,) * len(fine))) * fine
    for axis, ratio in zip("zyx"[-len(fine) :], exact / rough, strict=True):
        chains.draws[f"width_{axis}"] *= ratio


def _radial_spectra(mode: Mode) -> RadialSpectra:
    """Over the plane of zero axial frequency, where a stack's lateral detail lies."""
    posterior, data = mode.posterior, mode.posterior.data
    at, values = data.bins.at, posterior.values(mode.point[None])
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
