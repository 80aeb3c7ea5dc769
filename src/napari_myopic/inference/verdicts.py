"""Judge a fit: what the data cannot tell, and whether there is any blur to undo."""

from dataclasses import dataclass, replace

import numpy as np

from napari_myopic.inference.channel_fit import Chains, ChannelFit
from napari_myopic.inference.diagnostics import is_poor
from napari_myopic.inference.mode import Mode
from napari_myopic.model.findings import Finding
from napari_myopic.model.priors import Interval

LEAST_SIGNAL = 15.0
"""The log likelihood by which an image must beat white noise."""
DETERMINED = 0.2
"""The largest relative error bar of a width that counts as determined."""
VISIBLE_ERROR = 0.6
"""In pixels. A width that is wrong by less hardly changes the restoration."""
SHARP_WIDTH = 1.5
"""In pixels: a narrower blur cannot be told from the scene's own softness."""
UNSEEN_ROLL_OFF = 0.45
"""If the transfer function is still this high where noise takes over, its fall was not seen."""
NOISY_SHARE = 0.01
"""Of the image's variance: with less noise and no blur, there is nothing to restore."""


@dataclass(frozen=True)
class Circumstances:
    """What a fit came across, beside its posterior."""

    image_variance: float
    has_signal: bool
    is_processed: bool
    is_crisp: bool
    has_converged: bool
    systematic_spread: np.ndarray
    has_own_bounds: bool
    """Whether the user chose the PSF model, and so any interval in it."""
    missing: str
    """Which of the words "aperture wavelength size" the user could still give."""


def has_optics(mode: Mode) -> bool:
    """Whether the user has said something about the blur's width."""
    return "size" not in mode.posterior.psf_priors


def judged(fit: ChannelFit, mode: Mode, met: Circumstances) -> ChannelFit:
    assert fit.chains is not None
    if not met.has_signal:
        return _unchanged(fit, Finding("only_noise"))
    found, doubts = [Finding("not_white")] * met.is_processed, {}
    if mode.posterior.is_tolerant and mode.posterior.blur_columns:
        widths, missing = mode.widths, {"missing": met.missing}
        is_narrow = max([np.sqrt(widths[-2] * widths[-1]), *widths[:-2]]) < SHARP_WIDTH
        is_clean = fit.noise_std**2 < NOISY_SHARE * met.image_variance or fit.keeps_residual
        if not has_optics(mode) and (met.is_crisp or (is_narrow and is_clean)):
            return _unchanged(fit, Finding("already_sharp", missing), *found * (not met.is_crisp))
        doubts = _undetermined_widths(fit.chains, mode, met.systematic_spread)
        if is_narrow and not has_optics(mode) and fit.chains.spectra.band_limit > 0.25:
            found.append(Finding("denoised_only", missing))
        elif visible := [axes for axes, error in doubts.items() if error > VISIBLE_ERROR]:
            found.append(Finding("undetermined", {"axes": " and ".join(visible), **missing}))
    if met.has_own_bounds:
        found += _bounds_pressed(fit.chains, mode)
    found += _poor_mixing(fit.chains, mode, bool(doubts))
    found += [Finding("unconverged")] * (not met.has_converged)
    return replace(fit, is_determined=not doubts, findings=(*fit.findings, *found))


def _unchanged(fit: ChannelFit, *reasons: Finding) -> ChannelFit:
    point = np.ones((1,) * fit.grid.ndim)
    return replace(fit, kernel=point, unchanged=True, is_determined=False, findings=reasons)


def _undetermined_widths(chains: Chains, mode: Mode, systematic: np.ndarray) -> dict[str, float]:
    """For "lateral" and "axial", if in doubt: by how many pixels the width may be wrong."""
    posterior, widths, band = mode.posterior, mode.widths, chains.spectra.band_limit
    doubts, is_free = {}, not has_optics(mode)
    # Optics, or the other channels, limit how wrong the width can be. The draws show that.
    is_unbounded = is_free and not posterior.grid.near
    spread = {
        axis: max(np.log(chains.draws[f"width_{axis}"]).std(), least * is_unbounded)
        for axis, least in zip("zyx"[-len(widths) :], systematic, strict=True)
    }
    width, lateral = widths[-2:].max(), (spread["y"] + spread["x"]) / 2
    if lateral > DETERMINED or (is_free and width < SHARP_WIDTH):
        doubts["lateral"] = lateral * width
    if is_unbounded and mode.gain_at(band) > UNSEEN_ROLL_OFF:
        # Noise would hide the roll-off of any blur up to this wide.
        doubts["lateral"] = max(lateral * width, UNSEEN_ROLL_OFF / max(band, 0.01) - width)
    is_widest = (
        width * min(posterior.grid.spacing[-2:]) > 0.9 * posterior.grid.lateral_widths().high
    )
    if (is_unbounded and is_widest) or (is_free and mode.follows_the_grain):
        doubts["lateral"] = width
    if "z" in spread:
        if spread["z"] > DETERMINED or (is_free and widths[0] < 1):
            doubts["axial"] = spread["z"] * widths[0]
        is_deepest = (
            widths[0] * posterior.grid.spacing[0] > 0.9 * posterior.grid.axial_widths().high
        )
        if is_unbounded and is_deepest:
            doubts["axial"] = widths[0]
    return doubts


def _bounds_pressed(chains: Chains, mode: Mode) -> list[Finding]:
    """Intervals that the user gave, and that the data want to leave."""
    pressed = [
        name
        for name, (low, high) in chains.bounds.items()
        if name.startswith(("fwhm", "angle"))
        and isinstance(getattr(mode.posterior.psf, name), Interval)
        and not 0.1 < (np.median(chains.draws[name]) - low) / (high - low) < 0.9
    ]
    return [Finding("at_bound", {"names": " and ".join(pressed)})] if pressed else []


def _poor_mixing(chains: Chains, mode: Mode, already_doubted: bool) -> list[Finding]:
    is_usual = mode.posterior.is_tolerant and "all" in chains.acceptance
    watched = [
        name
        for name in chains.r_hat
        if not mode.posterior.is_tolerant or name.startswith(("width_", "noise_"))
    ]
    poor = [n for n in watched if is_poor(chains.r_hat[n], chains.effective_samples[n])]
    if not poor or is_usual:
        return [Finding("rough_error_bar")] if poor and not already_doubted else []
    worst = min(poor, key=chains.effective_samples.__getitem__)
    figures = {"r_hat": f"{chains.r_hat[worst]:.2f}", "samples": chains.effective_samples[worst]}
    return [Finding("poor_mixing", {"name": worst, **figures})]
