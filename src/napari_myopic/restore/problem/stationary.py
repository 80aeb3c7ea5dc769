"""The problem with even noise, a Gaussian prior and no floor, which is diagonal in frequency.

`Penalty` is the two-term regulariser whose Gaussian prior best matches such a problem's spectrum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, optimize

from napari_myopic.model.frequencies import Shape, multiplicity, spectral_mean
from napari_myopic.restore import tuning


@dataclass(frozen=True, eq=False)
class StationaryProblem:
    """The sum over frequencies of |h x - y|^2 / noise + |x|^2 / S, on a half spectrum."""

    otf: np.ndarray
    spectrum: np.ndarray
    """S: the scene's power under the prior."""
    noise: np.ndarray | float = 1.0
    """The noise's power."""

    @cached_property
    def signal(self) -> np.ndarray:
        """|h|^2 S."""
        return self.spectrum * (self.otf.real**2 + self.otf.imag**2)

    @property
    def data_variance(self) -> np.ndarray:
        return self.signal + self.noise

    @property
    def cross_spectrum(self) -> np.ndarray:
        """Of the scene and the data. Over `data_variance`, it is the Wiener-Hunt filter (the
        paper's eq. 32), which maps the data to the minimum."""
        return self.otf.conj() * self.spectrum

    @property
    def posterior_variance(self) -> np.ndarray:
        """The inverse of the Hessian (eq. 31)."""
        return self.noise * self.spectrum / self.data_variance


@dataclass(frozen=True)
class Penalty:
    """identity x^2 + gradient |grad x|^2, in units of the noise."""

    identity: float
    gradient: float
    axial: float
    """The weight of a squared difference along z against one in the plane; 0 in 2-D."""
    resolved: float
    """The share of frequencies that the data determine: the mean energy of a restoration."""
    cutoff: float
    """The Laplacian's gain where the signal sinks into the noise."""

    @classmethod
    def matching(
        cls, spectrum: np.ndarray, gain: np.ndarray, shape: Shape, axial: float
    ) -> "Penalty":
        """From S and |h|^2 on the half spectrum of `shape`."""
        roughness, signal = _laplacian_gain(shape, axial), gain * spectrum
        # Each octave of the passband counts about equally.
        octaves = (roughness + 1e-30) ** (len(shape) / 2)
        weight = np.sqrt(signal / (1 + signal) * multiplicity(shape) / octaves).ravel()[1:]
        terms = np.stack([(spectrum * roughness**order).ravel()[1:] * weight for order in range(2)])
        norms = np.linalg.norm(terms, axis=1) + 1e-300
        identity, gradient = (optimize.nnls(terms.T / norms, weight)[0] / norms).tolist()
        gradient = max(gradient, tuning.LEAST_GRADIENT * identity)

        passed = gain / (gain + identity + roughness * gradient + 1e-30)
        passed.flat[0] = 0
        fading = passed * (1 - passed) + 1e-30
        cutoff = max(spectral_mean(fading * roughness, shape) / spectral_mean(fading, shape), 1e-3)
        resolved = max(spectral_mean(passed, shape), 1e-6)
        return cls(identity, gradient, axial, resolved, cutoff)

    def on_cells(self) -> "Penalty":
        """For the same scene on cells of 2 x 2 pixels. A cell stands for four pixels, and a step
        between cells in the plane is twice one between pixels."""
        return Penalty(
            4 * self.identity, self.gradient, 4 * self.axial, 4 * self.resolved, 4 * self.cutoff
        )

    @property
    def pointedness(self) -> float:
        """The identity's share of the penalty on the finest detail: 1 for a scene of points."""
        return self.identity / (self.identity + self.cutoff * self.gradient + 1e-30)

    @property
    def terms(self) -> np.ndarray:
        """As the compiled loops take them."""
        return np.array([self.identity, self.gradient, self.axial], np.float32)


def _laplacian_gain(shape: Shape, axial: float) -> np.ndarray:
    *leading, last = (1, *shape)[-3:]
    frequencies = *map(fft.fftfreq, leading), fft.rfftfreq(last)
    z, y, x = (2 - 2 * np.cos(2 * np.pi * along) for along in frequencies)
    gain = axial * z[:, None, None] + y[:, None] + x
    return gain if len(shape) == 3 else gain[0]
