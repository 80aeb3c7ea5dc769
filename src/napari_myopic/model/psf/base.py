"""The interface that every PSF family offers to the fit and to the restoration."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_myopic.model.frequencies import Frequencies, Shape, Spacing, kernel_of
from napari_myopic.model.priors import LogUniform, Priors, Values

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
NARROWEST = 0.5
"""In pixels: a blur this narrow is as good as none."""

FAMILIES: dict[str, type["PSFModel"]] = {}
"""Every family by name, for reading saved fits."""


@dataclass(frozen=True)
class Field:
    """The grid on which a PSF is fitted."""

    shape: Shape
    spacing: Spacing
    """Micrometres per pixel when `calibrated`, ones otherwise."""
    calibrated: bool

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def lateral_widths(self) -> LogUniform:
        """The default prior on a lateral FWHM."""
        widest = min(max(min(self.shape[-2:]) / 4, 4), 40)
        return LogUniform(NARROWEST * min(self.spacing[-2:]), widest * max(self.spacing[-2:]))

    def axial_widths(self) -> LogUniform:
        widest = min(max(self.shape[0] / 2, 4), 40)
        return LogUniform(NARROWEST * self.spacing[0], widest * self.spacing[0])


class PSFModel(ABC):
    """A family of blurs. Its methods are internal: users only construct its subclasses."""

    family: ClassVar[str]

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.family] = cls

    @abstractmethod
    def _priors(self, field: Field) -> Priors:
        """The prior, or known value, of each parameter that is sampled."""

    def _named(self, sampled: Values) -> Values:
        """The parameters that users see, where the sampled ones are a more convenient set."""
        return sampled

    def _equivalents(self, values: Values) -> Values:
        """Spread draws over the PSFs that share their power spectrum, which data cannot part."""
        return values

    @abstractmethod
    def _transfer(self, values: Values, at: Frequencies) -> np.ndarray:
        """The transfer function (batch, axial, lateral), 1 at the null frequency."""

    @abstractmethod
    def _widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        """The FWHM along each axis in pixels (batch, axes), to within some per cent."""

    @abstractmethod
    def _reach(self, values: Values, spacing: Spacing) -> np.ndarray:
        """How many pixels from the centre hold nearly all the light (batch, axes)."""

    def _kernel(self, values: Values, spacing: Spacing, largest: Shape) -> np.ndarray:
        """The mean PSF of a batch: centred, with odd sides, non-negative and of sum 1."""
        reach = np.ceil(np.median(self._reach(values, spacing), axis=0))
        shape = tuple(
            int(2 * min(max(r, 2), (n - 1) // 2) + 1) for r, n in zip(reach, largest, strict=True)
        )
        transfer = self._transfer(values, Frequencies.of_half_spectrum(shape, spacing))
        # A blur narrower than the pixels has faint negative lobes once cut to their band.
        kernel = np.maximum(kernel_of(transfer.mean(axis=0), shape), 0)
        return kernel / kernel.sum()


def gaussian_transfer(fwhm: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    return np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * fwhm**2 * frequency**2)


def measured_widths(kernel: np.ndarray) -> np.ndarray:
    """The FWHM through the peak along each axis in pixels, by band-limited interpolation."""
    fineness = 16
    peak, widths = tuple(map(int, np.unravel_index(kernel.argmax(), kernel.shape))), []
    for axis, side in enumerate(kernel.shape):
        line = np.pad(
            np.moveaxis(kernel, axis, -1)[peak[:axis] + peak[axis + 1 :]], (2, 3 - side % 2)
        )
        fine = np.fft.irfft(np.fft.rfft(line), line.size * fineness)
        above = fine / fine.max() - 0.5
        top = int(above.argmax())
        width = 0.0
        for flank in (above[top:], above[top::-1]):
            end = int(np.argmax(flank < 0)) or len(flank) - 1
            width += end - flank[end] / (flank[end] - flank[end - 1])
        widths.append(width / fineness)
    return np.array(widths)
