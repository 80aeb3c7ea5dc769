"""Judge a fit, and put what the data cannot tell into sentences for the user."""

from dataclasses import dataclass, replace

import numpy as np

from napari_myopic.inference.channel_fit import Chains, ChannelFit
from napari_myopic.inference.diagnostics import is_poor
from napari_myopic.inference.mode import Mode
from napari_myopic.model.priors import Interval

LEAST_SIGNAL = 15.0
"""The log likelihood by which an image must beat white noise."""
DETERMINED = 0.2
"""The largest relative error bar of a width that counts as determined."""
SHARP_WIDTH = 1.5
"""In pixels: a narrower blur cannot be told from the scene's own softness."""
UNSEEN_ROLL_OFF = 0.45
"""If the transfer function is still this high where noise takes over, its fall was not seen."""
NOISY_SHARE = 0.05
"""Of the image's variance: with more noise, finding no blur says nothing about sharpness."""

_ASK = "Give the optics (NA, wavelength and pixel size) or an image of a bead."
ONLY_NOISE = (
    "The image holds nothing but noise, and was left as it is. Check the channel and the exposure."
)
EMPTY = (
    "The image is empty (black or constant), and was left as it is. Check the channel "
    "and the exposure."
)
ALREADY_SHARP = (
    "No blur wider than a pixel or so was found: the image is already sharp, or its PSF width is "
    "not determined. It was left as it is. To deconvolve it all the same, give the optics (NA, "
    "wavelength and pixel size) or an image of a bead."
)
NOT_WHITE = (
    "The noise is not white, or is hidden: the image looks denoised, compressed, resampled, "
    "noise-free or undersampled. It was sharpened with caution, and the PSF may include that "
    "processing. Raw data, with the optics given, restore better."
)


@dataclass(frozen=True)
class Findings:
    """What a fit came across, beside its posterior."""

    image_variance: float
    has_signal: bool
    is_processed: bool
    has_converged: bool
    systematic_spread: np.ndarray


def has_optics(mode: Mode) -> bool:
    """Whether the user has said something about the blur's width."""
    return "size" not in mode.posterior.psf_priors


def judged(fit: ChannelFit, mode: Mode, found: Findings) -> ChannelFit:
    assert fit.chains is not None
    warnings = [NOT_WHITE] * found.is_processed
    if not found.has_signal:
        return replace(_unchanged(fit), warnings=[ONLY_NOISE])
    is_tolerant, doubts = mode.posterior.is_tolerant, []
    if is_tolerant and mode.posterior.blur_columns:
        widths = mode.widths
        is_clean = fit.noise_std**2 < NOISY_SHARE * found.image_variance
        is_clean |= fit.chains.spectra.band_limit > 0.35
        is_narrow = max([np.sqrt(widths[-2] * widths[-1]), *widths[:-2]]) < SHARP_WIDTH
        if is_narrow and is_clean and not has_optics(mode):
            return replace(_unchanged(fit), warnings=[ALREADY_SHARP, *warnings])
        doubts = _undetermined_widths(fit.chains, mode, found.systematic_spread)
    if doubts:
        advice = "Give an image of a bead, or tighter optics." if has_optics(mode) else _ASK
        warnings.insert(0, (
            f"The {' and '.join(doubts)} PSF width is not determined by this image, so the "
            f"restoration may be too weak or too strong. {advice}"
        ))  # fmt: skip
    warnings += _bounds_pressed(fit.chains, mode) + _poor_mixing(
        fit.chains, is_tolerant, found, bool(doubts)
    )
    return replace(fit, is_determined=not doubts, warnings=warnings)


def _unchanged(fit: ChannelFit) -> ChannelFit:
    return replace(fit, kernel=np.ones((1,) * fit.grid.ndim), unchanged=True, is_determined=False)


def _undetermined_widths(chains: Chains, mode: Mode, systematic: np.ndarray) -> list[str]:
    posterior, widths = mode.posterior, mode.widths
    is_free, at_edge = not has_optics(mode), mode.gain_at(chains.spectra.band_limit)
    spread = {
        axis: max(np.log(chains.draws[f"width_{axis}"]).std(), least)
        for axis, least in zip("zyx"[-len(widths) :], systematic, strict=True)
    }
    doubts = []
    is_unseen = at_edge > UNSEEN_ROLL_OFF or widths[-2:].max() < SHARP_WIDTH
    is_widest = (
        widths[-2:].max() * min(posterior.grid.spacing[-2:])
        > 0.9 * posterior.grid.lateral_widths().high
    )
    is_misled = is_unseen or is_widest or mode.follows_the_grain
    if (spread["y"] + spread["x"]) / 2 > DETERMINED or (is_free and is_misled):
        doubts.append("lateral")
    if "z" in spread:
        depth = widths[0] * posterior.grid.spacing[0]
        at_bound = widths[0] < 1 or depth > 0.9 * posterior.grid.axial_widths().high
        if spread["z"] > DETERMINED or (is_free and at_bound):
            doubts.append("axial")
    return doubts


def _bounds_pressed(chains: Chains, mode: Mode) -> list[str]:
    """Intervals that the user gave, and that the data want to leave."""
    pressed = []
    for name, (low, high) in chains.bounds.items():
        if name.startswith(("fwhm", "angle")) and isinstance(mode.posterior.priors[name], Interval):
            first, last = (np.quantile(chains.draws[name], [0.05, 0.95]) - low) / (high - low)
            if last < 0.1 or first > 0.9:
                pressed.append(name)
    if not pressed:
        return []
    return [
        f"{' and '.join(pressed)} came out at the edge of the interval given, and is not "
        "determined "
        "within it. Widen the interval, or check the optics and the pixel size."
    ]


def _poor_mixing(
    chains: Chains, is_tolerant: bool, found: Findings, already_doubted: bool
) -> list[str]:
    is_gibbs = "all" not in chains.acceptance
    watched = [n for n in chains.r_hat if not is_tolerant or n.startswith(("width_", "noise_"))]
    poor = [n for n in watched if is_poor(chains.r_hat[n], chains.effective_samples[n])]
    warnings = []
    if poor and (is_gibbs or not already_doubted):
        worst = min(poor, key=chains.effective_samples.__getitem__)
        advice = (
            'Run longer, or use sampler="collapsed".'
            if is_gibbs
            else "Bound the PSF, or try another seed."
        )
        warnings.append(
            f"The chains mixed poorly for {worst} (R-hat {chains.r_hat[worst]:.2f}, "
            f"{chains.effective_samples[worst]:.0f} effective samples), so its error bar is "
            f"rough. {advice}"
        )
    if not found.has_converged:
        warnings.append("A Gibbs chain stopped before it met its tolerance. Raise max_iterations.")
    return warnings
