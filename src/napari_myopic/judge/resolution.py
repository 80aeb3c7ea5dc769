"""How fine a detail an image shows before and after, and whether its sampling limits that."""

from collections.abc import Mapping

import numpy as np
from scipy import fft, optimize

from napari_myopic.inference.channel_fit import ChannelFit, RadialSpectra
from napari_myopic.inference.survey.periodogram import Bins
from napari_myopic.judge import tuning
from napari_myopic.model.optics import Optics, finest_widths
from napari_myopic.model.psf.base import FWHM_PER_SIGMA, gaussian_transfer
from napari_myopic.model.shear import sheared_kernel
from napari_myopic.restore.restorer import Restorer
from napari_myopic.runtime.threads import as_volume

CONTRAST = 0.25
"""Of lines that count as resolved. The dip between two points at Rayleigh's limit is 26%."""

Change = tuple[float, float]
"""A figure of the data, and the same of the result."""


def resolutions(
    bins: Bins, of_signal: np.ndarray, explained: np.ndarray, restorer: Restorer
) -> tuple[Change | None, Change | None]:
    """The finest period that keeps `CONTRAST`, in pixels: in the plane, and along a stack's z.

    For each bin, `of_signal` is the share of the data's power that is not noise, and `explained` is
    the share that the result gives back when it is blurred again. The result is credited with the
    lesser, times the transfer of the blur that is left in. The signal's share is also the
    correlation of two scans of one field, so no more is claimed than they would have in common.
    """
    fit, at, counts = restorer.fit, bins.at, bins.counts
    radius, left_in = np.hypot(at.y, at.x), FWHM_PER_SIGMA * restorer.left_in
    left = gaussian_transfer(np.sqrt(np.mean(left_in[-2:] ** 2)), radius)
    # A stack's lateral detail lies at its lowest axial frequencies.
    ring, weights = RadialSpectra.ring(radius), counts[:2] * (radius > 0)
    totals = np.bincount(ring, weights.sum(axis=0))
    frequency, noisiness, given_back, left_over = (
        np.bincount(ring, (weights * values).sum(axis=0))[totals > 0] / totals[totals > 0]
        for values in (radius, 1 / (1 - of_signal[:2]), explained[:2], left)
    )
    totals, signal = totals[totals > 0], 1 - 1 / noisiness
    if not (by_noise := _period(frequency, signal, totals)):
        return None, None
    kernel = as_volume(sheared_kernel(fit.kernel, (-fit.shear[0], -fit.shear[1])))
    in_focus = kernel[len(kernel) // 2]
    by_blur = sum(_period_of(in_focus.sum(axis=axis)) for axis in (0, 1)) / 2
    after = _period(frequency, np.minimum(signal, given_back) * left_over, totals)
    lateral = (max(by_blur, by_noise), after) if after else None
    if fit.grid.ndim == 2:
        return lateral, None
    # The profile through a point is the sum over the lateral frequencies.
    profile = (np.maximum(np.minimum(of_signal, explained), 0) * left * counts).sum(axis=1)
    profile *= gaussian_transfer(left_in[0], at.z) / counts.sum(axis=1)
    after = _period(at.z, profile / (profile[0] + 1e-30), np.ones_like(profile))
    by_blur = _period_of(kernel[:, kernel.shape[1] // 2, kernel.shape[2] // 2])
    return lateral, (max(by_blur, after), after) if after else None


def _period_of(profile: np.ndarray) -> float:
    """By the transfer of a PSF with this profile."""
    gain = abs(fft.rfft(profile, 2000))
    return _period(fft.rfftfreq(2000), gain / (gain[0] + 1e-30), np.ones_like(gain))


def _period(frequency: np.ndarray, contrast: np.ndarray, weights: np.ndarray) -> float:
    """0 if even the coarsest detail is too faint. The contrast is made to fall steadily first, so
    that no chance dip decides."""
    falling = optimize.isotonic_regression(contrast, weights=weights, increasing=False).x
    if not (count := int(np.count_nonzero(falling >= CONTRAST))):
        return 0.0
    around = [min(count, len(falling) - 1), count - 1]
    return float(1 / min(np.interp(CONTRAST, falling[around], frequency[around]), 0.5))


def needed_steps(
    channel: ChannelFit, sizes: Mapping[str, float], optics: Optics | None
) -> dict[str, float]:
    """For "X" and "Z", if `sizes` is too coarse there: the step that would do, in micrometres. By
    the optics if they are known, and otherwise by the PSF."""
    limits = finest_widths(optics) if optics and optics.wavelength else None
    widths = {} if limits is None else dict(zip("XZ", limits.tolist(), strict=True))
    if limits is None and channel.chains and channel.grid.calibrated and not channel.unchanged:
        axes = "XZ"[: channel.grid.ndim - 1]
        # The widest that the PSF may well be, since a coarse step leaves it in doubt.
        widths = {
            a: float(np.quantile(channel.chains.draws[f"width_{a.lower()}"], 0.9)) for a in axes
        }
    return {
        a: width / 2 for a, width in widths.items() if sizes.get(a, 0) > tuning.TOO_COARSE * width
    }
