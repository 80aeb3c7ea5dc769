"""What a fit's data cannot tell, and whether there is any blur to undo."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference import tuning
from napari_myopic.inference.collapsed import is_poor
from napari_myopic.inference.fit import Chains, ChannelFit
from napari_myopic.inference.mode import Mode
from napari_myopic.model.camera import NO_TAIL
from napari_myopic.model.priors import Interval
from napari_myopic.model.psf.base import arguments_of, gaussian_transfer


@dataclass(frozen=True)
class ImageTraits:
    """What a fit to a real image came across, beside its posterior."""

    image_variance: float
    is_processed: bool
    is_crisp: bool
    is_mosaic: bool
    has_structure: bool
    """Whatever the model, which may be far off."""
    systematic_spread: np.ndarray
    missing: str
    """Which of the words "aperture wavelength size" the user could still give."""


def with_blur_judged(fit: ChannelFit, mode: Mode, met: ImageTraits) -> ChannelFit:
    """Whether there is any blur to undo, and whether the image has settled its width."""
    assert fit.chains is not None
    if met.is_mosaic:
        return _unchanged(fit, Finding("colour_mosaic"))
    if not (mode.has_signal or met.has_structure):
        return _unchanged(fit, Finding("only_noise"))
    found, errors = [Finding("not_white")] if met.is_processed else [], {}
    if mode.posterior.blur_columns:
        widths, missing = mode.widths, {"missing": met.missing}
        is_free = not mode.posterior.psf.is_width_given
        is_narrow = max([np.sqrt(widths[-2] * widths[-1]), *widths[:-2]]) < tuning.SHARP_WIDTH
        band = fit.chains.spectra.band_limit
        is_clean = fit.noise_std**2 < tuning.NOISY_SHARE * met.image_variance or fit.keeps_residual
        if is_free and (met.is_crisp or (is_narrow and is_clean and band > tuning.SHARP_BAND)):
            return _unchanged(fit, Finding("already_sharp", missing), *found * (not met.is_crisp))
        errors = _undetermined_widths(fit.chains, mode, met.systematic_spread)
        if is_narrow and is_free and band > tuning.SHARP_BAND:
            found.append(Finding("denoised_only", missing))
        elif visible := [axes for axes, error in errors.items() if _matters(error, fit)]:
            found.append(Finding("undetermined", {"axes": " and ".join(visible), **missing}))
    return replace(fit, is_determined=not errors, findings=(*fit.findings, *found))


def _matters(error: float, fit: ChannelFit) -> bool:
    """Whether a PSF that is wider by `error` pixels would visibly change the result. A stack's
    radial spectra do not tell that."""
    if error <= tuning.VISIBLE_ERROR:
        return False
    return fit.grid.ndim == 3 or relative_change(fit, error) > tuning.VISIBLE_CHANGE


def relative_change(fit: ChannelFit, error: float) -> float:
    """The rms change of a Wiener filter's result under a PSF wider by `error` pixels, over the rms
    change that it makes to the data. In a faint frame that is mostly the removal of noise."""
    spectra, width = fit.posterior.spectra, float(fit.widths[-2:].mean())
    frequency, contrast = spectra.frequency, 1 - spectra.noise / spectra.model
    # Beyond the band, a Wiener filter passes nothing whatever the PSF.
    passed = np.minimum(frequency, spectra.band_limit)
    gains = (gaussian_transfer(np.array(each), passed) for each in (width, width + error))
    own, wider = (contrast / np.maximum(gain, 1e-6) for gain in gains)
    power = spectra.model * frequency * np.gradient(frequency)
    return float(np.sqrt(np.sum(power * (wider - own) ** 2) / np.sum(power * (own - 1) ** 2)))


def _unchanged(fit: ChannelFit, *reasons: Finding) -> ChannelFit:
    point = np.ones((1,) * fit.grid.ndim)
    fit = replace(fit, tail=NO_TAIL)
    fit = replace(fit, kernel=point, layer_kernels=(), findings=reasons)
    return replace(fit, unchanged=True, is_determined=False)


def _undetermined_widths(chains: Chains, mode: Mode, systematic: np.ndarray) -> dict[str, float]:
    """For "lateral" and "axial", if in doubt: by how many pixels the width may be wrong."""
    posterior, widths, band = mode.posterior, mode.widths, chains.spectra.band_limit
    errors, is_free = {}, not posterior.psf.is_width_given
    # Optics, or the other channels, limit how wrong the width can be. The draws show that.
    is_unbounded = is_free and not posterior.grid.near
    floors = zip("zyx"[-len(widths) :], systematic, strict=True)
    spread = {a: max(np.log(chains.draws[f"width_{a}"]).std(), f * is_unbounded) for a, f in floors}
    width, lateral = widths[-2:].max(), (spread["y"] + spread["x"]) / 2
    if lateral > tuning.DETERMINED or (is_free and width < tuning.SHARP_WIDTH):
        errors["lateral"] = lateral * width
    if is_unbounded and mode.gain_at(band) > tuning.UNSEEN_ROLL_OFF:
        # Noise would hide the roll-off of any blur up to this wide.
        errors["lateral"] = max(lateral * width, tuning.UNSEEN_ROLL_OFF / max(band, 0.01) - width)
    widest = posterior.grid.lateral_widths().high
    is_widest = width * min(posterior.grid.spacing[-2:]) > 0.9 * widest
    if (is_unbounded and is_widest) or (is_free and mode.follows_anisotropy):
        errors["lateral"] = width
    if len(widths) == 3:
        if spread["z"] > tuning.DETERMINED or (is_free and widths[0] < 1):
            errors["axial"] = spread["z"] * widths[0]
        deepest = posterior.grid.axial_widths().high
        is_deepest = widths[0] * posterior.grid.spacing[0] > 0.9 * deepest
        if is_unbounded and is_deepest:
            errors["axial"] = widths[0]
    return errors | _contradicted_widths(mode)


def _contradicted_widths(mode: Mode) -> dict[str, float]:
    """The same, where the spectrum holds the fit far from the width that the network predicts."""
    if (prediction := mode.posterior.prediction) is None:
        return {}
    surprises = mode.posterior.surprise(mode.values)[0]
    gaps = np.exp(prediction.log_widths) * abs(np.expm1(surprises * prediction.errors))
    each = zip(("axial", "lateral"), surprises, gaps, strict=True)
    return {axis: gap for axis, surprise, gap in each if abs(surprise) > tuning.CONTRADICTED}


def bounds_pressed(chains: Chains) -> list[Finding]:
    """Intervals that the user gave, and in whose outer tenths the data lie."""
    given = arguments_of(chains.psf.model)
    pressed = [
        name
        for name, (low, high) in chains.bounds.items()
        if name in chains.psf.all_geometry
        and isinstance(given[name], Interval)
        and not 0.1 < (np.median(chains.draws[name]) - low) / (high - low) < 0.9
    ]
    return [Finding("at_bound", {"names": " and ".join(pressed)})] if pressed else []


def poor_mixing(chains: Chains, watched: Container[str]) -> list[Finding]:
    """Of the worst of the `watched` parameters."""
    sizes = chains.effective_samples
    poor = [name for name, r in chains.r_hat.items() if name in watched and is_poor(r, sizes[name])]
    if not poor:
        return []
    worst = min(poor, key=sizes.__getitem__)
    figures = {"r_hat": f"{chains.r_hat[worst]:.2f}", "samples": sizes[worst]}
    return [Finding("poor_mixing", {"name": worst, **figures})]
