"""What a fit implies for "smooth" on any block. It is worked out once, on a small grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.tuning import BLANK_BAND
from napari_myopic.model.frequencies import Frequencies, kernel_of
from napari_myopic.restore import tuning
from napari_myopic.restore.extent import design_shape
from napari_myopic.restore.maps.variance import VarianceCurve
from napari_myopic.restore.smooth.wiener import WienerHunt

_POWER_LEFT_OUT = 1e-5
"""Fine frequencies are skipped while they hold less than this share of a filter's noise. That is
0.3% of its amplitude."""


@dataclass(frozen=True, eq=False)
class Design:
    """Filters as compact kernels, so that a block of any shape gets the same restoration."""

    kernels: dict[str, np.ndarray]
    """The "wiener" filter, the "blur", the "whitener", and a "probe" for local detail."""
    noise_passed: float
    detail_lost: float
    """The error variance that a scene of average detail adds, the PSF's uncertainty included."""
    probe_on_noise: float
    probe_on_scene: float
    probe_frequencies: float
    """The share of all frequencies that the probe passes."""
    curve: VarianceCurve
    band: float
    """The frequency along x beyond which the filter and the probe pass nothing."""

    @classmethod
    def of(cls, fit: ChannelFit, strength: float, left_in: np.ndarray) -> "Design":
        shape = design_shape(fit)
        wiener = WienerHunt.of(fit, shape, strength)
        # Without the margin, the probe would pass every frequency, however faintly.
        signal = np.maximum(wiener.data_variance - 1.001 * wiener.noise_variance, 0)
        # The most telling test of how much detail there is: whiten, and keep the passband.
        probe = np.sqrt(signal) / wiener.data_variance
        probe.flat[0] = 0
        functions = {
            "wiener": ndimage.fourier_gaussian(wiener.filter, left_in, shape[-1]),
            "probe": probe,
            "whitener": wiener.data_variance**-0.5,
            "blur": wiener.otf,
        }
        probed = probe**2 * wiener.data_variance
        lost = wiener.variance - wiener.noise_passed + _unseen_detail(fit, wiener)
        return cls(
            kernels={name: kernel_of(function, shape) for name, function in functions.items()},
            noise_passed=wiener.noise_passed,
            detail_lost=max(lost, 1e-9),
            probe_on_noise=wiener.mean(probe**2),
            probe_on_scene=wiener.mean(probe**2 * signal) + 1e-20,
            probe_frequencies=wiener.mean(probed) ** 2 / (wiener.mean(probed**2) + 1e-30),
            curve=wiener.curve,
            band=max(_columns_passed(functions[name]) for name in ("wiener", "probe")) / shape[-1],
        )


def _columns_passed(function: np.ndarray) -> int:
    power = (abs(function) ** 2).reshape(-1, function.shape[-1]).sum(axis=0)
    return int(np.searchsorted(np.cumsum(power), (1 - _POWER_LEFT_OUT) * power.sum())) + 1


def _unseen_detail(fit: ChannelFit, wiener: WienerHunt) -> float:
    """The change in variance when the spectrum takes a usual exponent beyond the passband."""
    chains = fit.posterior
    if (exponents := chains.spectrum.slope(chains.draws)) is None:
        return 0.0
    exponent = float(np.median(exponents))
    at = Frequencies.of_half_spectrum(wiener.shape, fit.grid.spacing)
    band = max(chains.spectra.band_limit, BLANK_BAND)
    beyond = np.maximum(np.hypot(at.y, at.x) / band, 1).reshape(wiener.spectrum.shape[-2:])
    factor = beyond ** (2 * (exponent - np.interp(exponent, *tuning.UNSEEN_EXPONENT)))
    return wiener.mean(wiener.spectrum * (factor - 1) / wiener.data_variance)
