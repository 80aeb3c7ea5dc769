"""Fit one channel: measure its spectrum, sample the posterior, and judge the answer."""

import math
from collections.abc import Container
from dataclasses import replace
from functools import partial

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference import tuning
from napari_myopic.inference.aberration import (
    change_with_depth,
    depth_fitted,
    modes_in_depth,
    slab_count,
    slabs_of,
)
from napari_myopic.inference.choice import Model, checked_against_optics, choose
from napari_myopic.inference.doubts import (
    ImageTraits,
    bounds_pressed,
    poor_mixing,
    with_blur_judged,
)
from napari_myopic.inference.exploring import Goal, chains_and_kernel, with_layers
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.inference.mode import Mode, systematic_spread
from napari_myopic.inference.noise_floor import Whitened, choose_under_white_noise
from napari_myopic.inference.posterior import ExactPosterior
from napari_myopic.model.camera import NO_TAIL, Camera, Tail
from napari_myopic.model.frequencies import sheared_kernel
from napari_myopic.model.priors import free_names
from napari_myopic.model.psf.base import Field, far_share
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.defects import has_structure
from napari_myopic.survey.noise import estimate_camera, find_tail
from napari_myopic.survey.planes import jitter, plane_correlation
from napari_myopic.survey.processing import has_traces, is_crisp, is_mosaic, looks_restored
from napari_myopic.survey.sample import Sample
from napari_myopic.survey.surveyor import Survey
from napari_myopic.survey.tuning import SPILLS_FROM, UNRELATED

LEAST_PERIODIC_NOISE = 1e-6
"""As a share of the image's std. It is float32's own, since the paper's periodic model is exact."""
_UNBINNED_PIXELS = 160**2
"""A little more than the paper's 128 x 128, which so keeps every frequency."""
_EXACT_DRAWS, _ENOUGH_DRAWS = 1000, 100
"""Effective samples: they leave a Monte Carlo error of 3% and 10% of an error bar."""


def fit_channel(survey: Survey, model: Model, rng: np.random.Generator) -> ChannelFit:
    checkpoint("Measuring the spectrum")
    sample = survey.sample(may_be_hot=not _is_like_a_hot_pixel(model))
    if sample is None:
        return _empty(model.grid)
    checkpoint("Measuring the spectrum")
    if model.spectrum.is_learned:
        return _fit_a_real_image(survey, sample, model, rng)
    return _fit_as_in_the_paper(sample, model, rng)


def _fit_as_in_the_paper(sample: Sample, model: Model, rng: np.random.Generator) -> ChannelFit:
    fineness = math.inf if sample.tiles[0].values.size <= _UNBINNED_PIXELS else 2
    data, _ = sample.periodogram(model.grid.spacing, fineness)
    least = (sample.unit * (LEAST_PERIODIC_NOISE if model.is_periodic else tuning.LEAST_NOISE)) ** 2
    choice = choose(data, model, least)
    goal = Goal(lambda coordinates: coordinates, _EXACT_DRAWS, np.zeros(model.grid.ndim))
    fit, has_converged = _explored(choice.mode, choice.log_evidence, sample, model, goal, rng)
    found = _about_the_chains(fit, model, fit.parameters, has_converged)
    return replace(fit, findings=(*choice.findings, *found))


def _fit_a_real_image(
    survey: Survey, sample: Sample, model: Model, rng: np.random.Generator
) -> ChannelFit:
    raw = sample.tiles[0].masked
    # A measured PSF came through the same detector, and has its tail already.
    tail = NO_TAIL if model.is_periodic or model.families[0].is_known else find_tail(raw)
    sample = _with_shear(sample.without(tail), survey, model)
    seen = choose_under_white_noise(sample, model)
    choice, objections = checked_against_optics(seen.choice, model)
    error = _systematic_error(choice.mode, seen, sample)
    mode, on_depth = _in_depth(choice.mode, survey, sample, seen, model, tail)
    goal = Goal(partial(_noise_and_widths, mode.posterior), _ENOUGH_DRAWS, error)
    if mode is not choice.mode:  # Each step then costs one for every slab.
        goal = replace(goal, most_steps=2 * tuning.ROUND)
    is_processed = seen.is_smoothed or seen.is_rounded or has_traces(raw)
    evidence = choice.log_evidence
    fit, has_converged = _explored(mode, evidence, sample, model, goal, rng, is_processed)

    shear = dict(zip("yx", sample.shear, strict=True))
    sheared = [Finding("sheared", shear)] if any(sample.shear) else []
    found = [
        *sheared,
        *choice.findings,
        *objections,
        *([Finding("few_levels")] if seen.is_rounded else []),
    ]
    found += on_depth
    if any(tail):
        found.append(Finding("detector_tail", {"share": max(map(abs, tail))}))
    if looks_restored(raw):
        found.append(Finding("looks_restored"))
    keeps_residual = seen.is_smoothed
    if model.grid.ndim == 3:
        keeps_residual &= not survey.planes.shares_only_coarse_detail
        found += _about_the_planes(sample.tiles[0].values, fit, seen)
    fit = replace(fit, keeps_residual=keeps_residual, findings=tuple(found), tail=tail)
    met = ImageTraits(
        image_variance=sample.unit**2,
        is_processed=is_processed and not seen.is_rounded,
        is_crisp=is_crisp(survey.images[0], may_be_photons=seen.has_floor),
        is_mosaic=is_mosaic(sample.tiles[0].values),
        has_structure=has_structure(raw),
        systematic_spread=error,
        missing=model.missing,
    )
    fit = with_blur_judged(fit, mode, met)
    if fit.unchanged:
        return fit
    watched = ["noise_precision", *model.grid.width_names]
    found = _about_the_chains(fit, model, watched, has_converged)
    return replace(fit, findings=(*fit.findings, *found))


def _about_the_planes(stack: np.ndarray, fit: ChannelFit, seen: Whitened) -> list[Finding]:
    found = [Finding("resliced")] if seen.is_resliced else []
    if (shift := jitter(stack)) > tuning.VISIBLE_JITTER * fit.widths[1:].min():
        found.append(Finding("planes_jitter", {"shift": shift}))
    ends = plane_correlation(stack[[0, -1]])
    if ends.correlation > 1 - UNRELATED and ends.error < UNRELATED:
        found.append(Finding("one_focus"))
    return found


def _is_like_a_hot_pixel(model: Model) -> bool:
    """Whether a given PSF is so narrow that a point of light would pass for one."""
    psf = model.families[0]
    return psf.is_known and psf.widths({}, model.grid.spacing)[0, -2:].max() <= SPILLS_FROM


def _with_shear(sample: Sample, survey: Survey, model: Model) -> Sample:
    """A PSF with nothing to fit has whatever shear it was given."""
    if model.grid.ndim == 2 or model.is_periodic or not free_names(model.families[0].priors):
        return sample
    return replace(sample, shear=survey.planes.shear)


def _systematic_error(mode: Mode, seen: Whitened, sample: Sample) -> np.ndarray:
    """In each axis' log width, beyond the posterior's own."""
    if mode.posterior.prediction or not (mode.has_signal and mode.posterior.blur_columns):
        return np.zeros(mode.posterior.grid.ndim)
    regions = seen.regions or sample.corner_periodograms(mode.posterior.grid.spacing)
    return systematic_spread(mode, list(map(seen.whitened, regions)))


def _in_depth(
    mode: Mode, survey: Survey, sample: Sample, seen: Whitened, model: Model, tail: Tail
) -> tuple[Mode, list[Finding]]:
    """The mode with a PSF that changes with depth, if the optics call for one. If they do not say,
    whether the stack does. The paper's periodic model and its sampler know only one PSF."""
    psf = mode.posterior.psf
    if model.grid.ndim == 2 or model.is_periodic or not mode.has_signal:
        return mode, []
    is_needed = psf.in_depth(1) is not None and model.sampler.is_self_tuning
    is_open = not model.knows_the_specimen and mode.posterior.blur_columns
    if not (is_needed or (is_open and slab_count(mode) == tuning.MOST_SLABS)):
        return mode, []
    if (column := survey.column(tail)) is None:
        return mode, []
    slabs = slabs_of(replace(column, shear=sample.shear), mode, seen.whitened)
    if not is_needed:
        return mode, change_with_depth(mode, slabs)
    best, other = modes_in_depth(mode, slabs)
    return best, [depth_fitted(best.values, best.log_evidence - other.log_evidence)]


def _noise_and_widths(posterior: ExactPosterior, coordinates: np.ndarray) -> np.ndarray:
    """What a restoration hangs on."""
    values, shape = posterior.values(coordinates), (len(coordinates), posterior.grid.ndim)
    widths = np.broadcast_to(posterior.own_widths(values), shape)
    return np.column_stack([values["noise_precision"], widths])


def _explored(
    mode: Mode,
    log_evidence: dict[str, float],
    sample: Sample,
    model: Model,
    goal: Goal,
    rng: np.random.Generator,
    is_processed: bool = False,
) -> tuple[ChannelFit, bool]:
    """The fit before it is judged, and whether the sampler met its rule for stopping."""
    draws = model.sampler.draw(mode, sample, goal, rng)
    chains, kernel = chains_and_kernel(mode, draws, log_evidence)
    noise_variance = float(np.mean(1 / chains.draws["noise_precision"]))
    fit = ChannelFit(
        grid=replace(model.grid, near=()),
        kernel=sheared_kernel(kernel, sample.shear),
        camera=_camera(sample, noise_variance, kernel, is_processed),
        noise_std=math.sqrt(noise_variance),
        pixel_noise=sample.pixel_noise,
        chains=chains,
        shear=sample.shear,
        prediction=model.prediction,
    )
    return with_layers(fit), draws.has_converged


def _about_the_chains(
    fit: ChannelFit, model: Model, watched: Container[str], has_converged: bool
) -> list[Finding]:
    assert fit.chains is not None
    pressed = [] if model.is_automatic else bounds_pressed(fit.chains)
    poor = poor_mixing(fit.chains, watched)
    if poor and model.spectrum.is_learned and model.sampler.is_self_tuning:
        # The user chose neither, and has been told already if the width is in doubt.
        poor = [Finding("rough_error_bar")] if fit.is_determined else []
    return [*pressed, *poor, *([Finding("unconverged")] if not has_converged else [])]


def _empty(grid: Field) -> ChannelFit:
    point, camera = np.ones((1,) * grid.ndim), Camera(0, 0, 0, 0)
    empty = ChannelFit(grid, point, camera, noise_std=0, pixel_noise=0, chains=None)
    return replace(empty, unchanged=True, is_determined=False, findings=(Finding("empty"),))


def _camera(sample: Sample, noise_variance: float, kernel: np.ndarray, is_smoothed: bool) -> Camera:
    unit = sample.unit
    tiles = [tile.masked for tile in sample.tiles]
    found = estimate_camera(tiles, noise_variance / unit**2, is_smoothed)
    background, floor = (sample.offset + unit * level for level in (found.background, found.floor))
    variance = found.background_variance * unit**2
    # The darkest data may be haze. They hold no more of it than the PSF spreads from the mean
    # level, nor more photons than their noise shows.
    far = min(far_share(kernel), 0.99)
    haze = far / (1 - far) * max(sample.offset - background, 0)
    if found.gain:
        haze = min(haze, variance / (found.gain * unit))
    floor = min(floor, background - tuning.HAZE_SHARE * haze)
    # Light is never negative, unless too much was subtracted from the data.
    if background > -0.5 * math.sqrt(variance):
        floor = max(floor, 0.0)
    return Camera(*map(float, (found.gain * unit, background, variance, floor)))
