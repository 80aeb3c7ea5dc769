"""Let hidden pixels choose between PSFs that the power spectrum cannot tell apart."""

import math
from dataclasses import replace
from functools import partial

from napari_myopic.inference.channel_fit import Chains, ChannelFit
from napari_myopic.inference.decisions.depth import depth_fitted
from napari_myopic.inference.sampling.exploring import mean_kernel, redrawn
from napari_myopic.inference.survey.tiles import Survey
from napari_myopic.judge import tuning
from napari_myopic.model.psf import depth
from napari_myopic.model.shear import sheared_kernel
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.sharp.validation import Validation, validated_plane, vertex
from napari_myopic.runtime.jobs import side_by_side
from napari_myopic.runtime.progress import checkpoint


def with_phase_settled(fit: ChannelFit, survey: Survey) -> ChannelFit:
    """The two signs of a spherical aberration share one power spectrum, and large objects can pass
    for one. But light is never negative, so only the right PSF predicts hidden pixels well."""
    chains = fit.chains
    if chains and "depth" in chains.draws and not fit.unchanged:
        return _with_depth_settled(fit, survey)
    if chains is None or not (chains.psf.has_free_phase and chains.spectrum.is_learned):
        return fit

    def error(factor: float) -> float | None:
        checkpoint("Finding the aberration")
        return _error(_with_phase(fit, factor), survey)

    before, here, after = side_by_side(error, (-1, 0, 1))
    if before is None or here is None or after is None:
        return fit
    return _with_phase(fit, vertex(before, here, after))


def _with_depth_settled(fit: ChannelFit, survey: Survey) -> ChannelFit:
    """The spectrum takes some of a deep PSF's length for the objects' own, and far from the
    coverslip it hardly shows which end is the nearer. But a mismatch gives the PSF a tail, which
    points one way along z and grows with depth."""
    chains, plane = fit.posterior, validated_plane(fit, survey)
    ends = chains, replace(chains, draws=depth.from_the_other_end(chains.draws, fit.grid.shape[0]))
    errors: dict[tuple[int, int], float] = {}

    def deeper(end: int, steps: float) -> Chains:
        here = float(ends[end].at_plane(plane).typical["depth"][0])
        root = math.sqrt(max(here, 0)) + steps * tuning.DEPTH_STEP
        shift = root**2 - max(here, 0)
        return replace(chains, draws=depth.deeper(ends[end].draws, shift))

    def error(end: int, steps: int) -> float:
        if (end, steps) not in errors:
            own = deeper(end, steps).at_plane(plane)
            kernel = sheared_kernel(mean_kernel(own), fit.shear)
            alone = replace(fit, chains=own, kernel=kernel, layer_kernels=())
            errors[end, steps] = _error(alone, survey) or math.nan
        return errors[end, steps]

    as_fitted, reversed_ = side_by_side(partial(error, steps=0), (0, 1))
    if math.isnan(gain := reversed_ - as_fitted):
        return fit
    end = int(gain < 0)
    # Only deeper: hidden pixels reject a PSF that is too wide, but hardly one that is too narrow.
    further = side_by_side(partial(error, end), (1, 2))
    steps = 1 + vertex(errors[end, 0], *further)
    best = redrawn(fit, deeper(end, steps))
    settled = depth_fitted(best.posterior.typical, (errors[1 - end, 0] - min(errors.values())) / 2)
    findings = (settled if found.kind == settled.kind else found for found in fit.findings)
    return replace(best, findings=tuple(findings))


def _with_phase(fit: ChannelFit, factor: float) -> ChannelFit:
    psf, draws = fit.posterior.psf.with_phase(fit.posterior.draws, factor)
    return redrawn(fit, replace(fit.posterior, psf=psf, draws=draws))


def _error(fit: ChannelFit, survey: Survey) -> float | None:
    validation = Validation.of(fit, survey)
    return None if validation is None else validation.error(Setting())
