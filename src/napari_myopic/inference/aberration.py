"""A stack's spherical aberration, and how its PSF changes with depth.

The spectra of slabs of the stack give the depth roughly, or show that it is needed. Hidden pixels
then choose between the PSFs that a power spectrum cannot tell apart.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.special import expit

from napari_myopic.findings import Finding
from napari_myopic.inference import tuning
from napari_myopic.inference.exploring import mean_kernel, redrawn
from napari_myopic.inference.fit import Chains, ChannelFit
from napari_myopic.inference.mode import Mode, levelled, maximise
from napari_myopic.inference.tolerant import SlabPosterior, TolerantPosterior
from napari_myopic.model.frequencies import sheared_kernel
from napari_myopic.model.priors import Values
from napari_myopic.model.psf import depth
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.runtime.threads import side_by_side
from napari_myopic.survey.periodogram import Periodogram, pooled
from napari_myopic.survey.sample import Sample, Slab


class HoldOut(Protocol):
    """Pixels that are hidden from a restoration, to see how well it predicts them."""

    @property
    def plane(self) -> float:
        """The middle of the planes in which they lie."""

    def error_of_psf(self, fit: ChannelFit) -> float:
        """Their chi-square under this fit's PSF."""


def slab_count(mode: Mode) -> int:
    """As many as hold the PSF's core along z, up to a few."""
    thickness = max(tuning.SLAB_WIDTHS * mode.widths[0], tuning.SLAB_PLANES)
    return min(int(mode.posterior.grid.shape[0] / thickness), tuning.MOST_SLABS)


def slabs_of(
    column: Sample, mode: Mode, cover: Callable[[Periodogram], Periodogram]
) -> tuple[Slab, ...]:
    slabs = column.slabs(mode.posterior.grid.spacing, max(slab_count(mode), 2))
    return tuple(replace(slab, data=cover(slab.data)) for slab in slabs)


def modes_in_depth(plain: Mode, slabs: tuple[Slab, ...]) -> list[Mode]:
    """With either end of the stack at the coverslip, the likelier first. They start from `plain`,
    the mode with one PSF."""
    modes, before = [], plain.posterior
    for direction in (1, -1):
        checkpoint("Fitting the depth")
        psf = before.psf.in_depth(direction)
        assert psf is not None
        shared = pooled([slab.data for slab in slabs]), psf, before.spectrum
        alike = TolerantPosterior(*shared, before.hyperpriors, before.least_noise)
        known = dict(zip(before.names, plain.point, strict=True))
        # The extra blur had to stand in for the aberration.
        known |= {name: -1.0 for name in known if name.startswith("relative_blur")}
        start = levelled(alike, np.array([[known.get(name, 0) for name in alike.names]]))[0]
        known = dict(zip(alike.names, start, strict=True))
        posterior = SlabPosterior(*shared, before.hyperpriors, before.least_noise, slabs=slabs)
        modes.append(maximise(posterior, np.array([known.get(n, 0) for n in posterior.names])))
    return sorted(modes, key=lambda mode: -mode.log_evidence)


def depth_fitted(values: Values, log_odds: float) -> Finding:
    """`log_odds` are against the coverslip's being at the other end."""
    end = "first" if values["depth_step"][0] > 0 else "last"
    return Finding("depth_fitted", {"end": end, "probability": float(expit(log_odds))})


def change_with_depth(mode: Mode, slabs: tuple[Slab, ...]) -> list[Finding]:
    """A caution if fine detail is drawn out along z more and more from one end to the other. A
    specimen's own changes are seldom so steady."""
    at = slabs[0].data.bins.at
    low, high = np.divide(tuning.FINE_DETAIL, mode.widths[1:].mean())
    ring = (low < np.hypot(at.y, at.x)) & (np.hypot(at.y, at.x) < high)
    lengths, powers = [], []
    for slab in slabs:
        noise = replace(mode.posterior, data=slab.data).noise_guess
        signal = ((slab.data.power - noise) * slab.data.counts)[:, ring].sum(axis=1)
        if signal.sum() > noise * slab.data.counts[:, ring].sum() / 2 and signal @ at.z**2 > 0:
            lengths.append(np.log(signal.sum() / (signal @ at.z**2)) / 2)
            powers.append(signal.sum())
    # A slab with little detail may hold only the blur of its neighbours.
    least = tuning.LEAST_DETAIL * max(powers, default=0)
    steps = np.diff([lengths[n] for n, power in enumerate(powers) if power > least])
    ratio = float(np.exp(abs(steps.sum())))
    is_steady = len(steps) > 1 and abs(np.sign(steps).sum()) == len(steps)
    if is_steady and ratio > tuning.CHANGE_WITH_DEPTH:
        return [Finding("blur_grows", {"ratio": ratio})]
    return []


def with_phase_settled(fit: ChannelFit, hide: Callable[[ChannelFit], HoldOut | None]) -> ChannelFit:
    """The two signs of a spherical aberration share one power spectrum, and large objects can pass
    for one. But light is never negative, so only the right PSF predicts hidden pixels well.
    `hide` gives None if too few can be hidden."""
    if (chains := fit.chains) is None:
        return fit
    has_depth = "depth" in chains.draws
    is_open = has_depth or (chains.psf.has_free_phase and chains.spectrum.is_learned)
    if not is_open or (hidden := hide(fit)) is None:
        return fit
    if has_depth:
        return _with_depth_settled(fit, hidden)

    def error(factor: float) -> float:
        checkpoint("Finding the aberration")
        return hidden.error_of_psf(_with_phase(fit, factor))

    return _with_phase(fit, vertex(*side_by_side(error, (-1, 0, 1))))


def _with_depth_settled(fit: ChannelFit, hidden: HoldOut) -> ChannelFit:
    """The spectrum takes some of a deep PSF's length for the objects' own, and far from the
    coverslip it hardly shows which end is the nearer. But a mismatch gives the PSF a tail, which
    points one way along z and grows with depth."""
    chains, plane = fit.posterior, hidden.plane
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
            errors[end, steps] = hidden.error_of_psf(alone)
        return errors[end, steps]

    as_fitted, reversed_ = side_by_side(partial(error, steps=0), (0, 1))
    end = int(reversed_ < as_fitted)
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


def vertex(before: float, here: float, after: float) -> float:
    """Where, from -1 to 1, the parabola through these values at -1, 0 and 1 is least."""
    bend = before - 2 * here + after
    if bend <= 0:
        return float(np.sign(before - after))
    return float(np.clip((before - after) / (2 * bend), -1, 1))
