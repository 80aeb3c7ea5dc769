"""Fit a PSF that changes with depth, or notice that a stack needs one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from napari_myopic.findings import Finding
from napari_myopic.inference import tuning
from napari_myopic.inference.likelihood.slabs import SlabPosterior
from napari_myopic.inference.likelihood.tolerant import TolerantPosterior
from napari_myopic.inference.sampling.mode import Mode, levelled, maximise
from napari_myopic.inference.survey.periodogram import Periodogram, pooled
from napari_myopic.inference.survey.sample import Sample, Slab
from napari_myopic.model.priors import Values
from napari_myopic.runtime.progress import checkpoint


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
    steps = np.diff(
        [length for length, power in zip(lengths, powers, strict=True) if power > least]
    )
    ratio = float(np.exp(abs(steps.sum())))
    is_steady = len(steps) > 1 and abs(np.sign(steps).sum()) == len(steps)
    if is_steady and ratio > tuning.CHANGE_WITH_DEPTH:
        return [Finding("blur_grows", {"ratio": ratio})]
    return []
