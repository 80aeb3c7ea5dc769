"""A frame's own signal, noise and blur, beside those of the fit whose PSF it shares."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.special import chdtri

from napari_myopic.findings import Finding
from napari_myopic.inference import tuning
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.survey.noise import estimate_camera
from napari_myopic.survey.sample import Sample
from napari_myopic.survey.surveyor import Survey

Level = tuple[float, float, float]
"""The power of the signal and of the noise, as multiples of the fit's; and how far the floor lies
above the fit's, in units of its noise."""
AS_FITTED: Level = (1.0, 1.0, 0.0)
"""The signal and the noise as they were, and no rise of the floor."""
_STEP = 2**0.25
"""Levels are rounded to powers of this, so that like frames share a filter. The error is then 9% at
most."""


@dataclass(frozen=True, eq=False)
class _Rings:
    """A frame's power at each lateral frequency, beside that of the data which were fitted. Those
    are the yardstick, so that the frame that a fit was made on agrees with it exactly."""

    sample: Sample
    frequency: np.ndarray
    power: np.ndarray
    counts: np.ndarray
    ratio: np.ndarray
    noise_share: np.ndarray
    """Of the fitted power."""

    @classmethod
    def of(cls, survey: Survey, fit: ChannelFit) -> "_Rings | None":
        """None under the paper's priors, which are fitted exactly to one image."""
        if fit.chains is None or fit.unchanged or not fit.chains.spectrum.is_learned:
            return None
        if (sample := survey.sample(fit.tells_hot_pixels, fit.tail)) is None:
            return None
        upright = replace(sample, shear=fit.shear, is_periodic=False)
        data, spectra = upright.periodogram(fit.grid.spacing, 1)[0], fit.chains.spectra
        radius = np.hypot(data.bins.at.y, data.bins.at.x)
        members = np.unique(spectra.ring(radius), return_inverse=True)[1]
        counts = data.counts[0] * (radius > 0) + 1e-12
        sums = (np.bincount(members, counts * values) for values in (radius, data.power[0]))
        frequency, power = (each / np.bincount(members, counts) for each in sums)
        fitted = np.exp(np.interp(frequency, spectra.frequency, np.log(spectra.data + 1e-300)))
        share = np.interp(frequency, spectra.frequency, spectra.noise / spectra.model)
        return cls(sample, frequency, power, np.bincount(members, counts), power / fitted, share)

    @property
    def precision(self) -> np.ndarray:
        """Of each log `ratio`. Two scenes' spectra differ by more than chance."""
        return 1 / np.sqrt(2 / self.counts + 2 * tuning.SCENE_SCATTER**2)


def misfits(survey: Survey, fit: ChannelFit) -> list[Finding]:
    """Whether an image has no signal, or another blur than the one that was fitted.

    Its signal's spectrum is taken to be the fit's, times a power law for another specimen, times
    the transfer of a Gaussian whose variance may be negative.
    """
    if (rings := _Rings.of(survey, fit)) is None:
        return []
    relative = rings.power / np.average(rings.power, weights=rings.counts) + 1e-30
    deviance = np.sum(rings.counts * (relative - 1 - np.log(relative)))
    # For white noise it is a chi-square with a degree of freedom for each ring.
    if deviance < chdtri(len(relative), 1e-4):
        return [Finding("no_signal")]
    frequency, share = rings.frequency + 1e-3, rings.noise_share
    fall = (2 * np.pi * frequency * fit.widths[-2:].mean() / FWHM_PER_SIGMA) ** 2
    terms = np.column_stack([np.ones_like(fall), np.log(frequency / 0.1), -fall])

    def errors(guess: np.ndarray) -> np.ndarray:
        signal = terms @ guess[1:] + np.log(np.maximum(1 - share, 1e-12))
        model = np.logaddexp(guess[0] + np.log(share), signal)
        return rings.precision * (model - np.log(rings.ratio + 1e-30))

    start = np.log(np.r_[rings.ratio[-1], rings.ratio[:4].mean(), 1, 1] + 1e-30)
    best = optimize.least_squares(errors, start, loss="soft_l1")
    error = np.sqrt(np.linalg.inv(best.jac.T @ best.jac + 1e-9 * np.eye(4))[-1, -1])
    least, ratio, most = np.sqrt(np.maximum(1 + best.x[-1] + error * np.array([-2, 0, 2]), 0))
    if least > tuning.TOO_WIDE:
        return [Finding("more_blurred", {"ratio": float(ratio)})]
    return [Finding("less_blurred")] if most < 1 / tuning.TOO_WIDE else []


def level_of(survey: Survey, fit: ChannelFit, has_floor: bool) -> Level:
    if (rings := _Rings.of(survey, fit)) is None:
        return AS_FITTED
    share, ratio, precision = rings.noise_share, rings.ratio, rings.precision
    design = np.column_stack([1 - share, share])
    level = np.ones(2)
    for _ in range(8):
        weight = precision / (design @ level)
        level = np.linalg.lstsq(design * weight[:, None], ratio * weight)[0].clip(1e-6, 1e6)
    if fit.keeps_residual or share.max() < 0.5:
        level[1] = 1  # The noise is hidden.
    if abs(np.log(level)).max() < np.log(tuning.ALIKE_LEVELS):
        level[:] = 1
    signal, noise = (_STEP ** np.round(np.log(level) / np.log(_STEP))).tolist()
    # The darkest data are no floor where they may be haze.
    has_floor &= not fit.is_hazy
    return signal, noise, _floor_risen(rings.sample, fit, noise) if has_floor else 0.0


def _floor_risen(sample: Sample, fit: ChannelFit, noise: float) -> float:
    """An even glow above the floor would be restored as a scatter of points."""
    variance = noise * (fit.noise_std / sample.unit) ** 2
    camera = estimate_camera([tile.masked for tile in sample.tiles], variance)
    floor, background = (sample.offset + sample.unit * x for x in (camera.floor, camera.background))
    # The fit's floor may have been lowered for a PSF's tails, which is no rise of this one.
    rise = min(floor - fit.camera.floor, background - fit.camera.background) / fit.noise_std
    # In whole halves, so that like frames share a floor.
    return max(math.floor(2 * rise) / 2, 0.0)


def at_level(fit: ChannelFit, level: Level) -> ChannelFit:
    if level == AS_FITTED or fit.chains is None:
        return fit
    (signal, noise, rise), chains = level, fit.chains
    camera = replace(fit.camera, floor=fit.camera.floor + rise * fit.noise_std)
    factors = {"prior_precision": signal, "noise_precision": noise}
    draws = chains.draws | {name: chains.draws[name] / by for name, by in factors.items()}
    old = chains.spectra
    model = signal * (old.model - old.noise) + noise * old.noise
    spectra = replace(old, model=model, noise=noise * old.noise)
    if not camera.gain:
        camera = replace(camera, background_variance=noise * camera.background_variance)
    fit = replace(fit, chains=replace(chains, draws=draws, spectra=spectra), camera=camera)
    louder = noise**0.5
    return replace(fit, noise_std=fit.noise_std * louder, pixel_noise=fit.pixel_noise * louder)
