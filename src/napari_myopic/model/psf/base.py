"""The interface that every PSF family offers to the fit and to the restoration."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from napari_myopic.model.frequencies import Frequencies, Shape, Spacing, kernel_of
from napari_myopic.model.priors import Given, LogUniform, Priors, Values, span

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
RIM_DOUBT = 0.02
"""The error granted to a widefield stack's model, as a share of the signal's mean along z. The
transfer function is tiny and ill known at the rim of the missing cone; dividing by it blotches."""
NARROWEST = 0.5
"""In pixels: a blur this narrow is as good as none."""
FINEST_LIGHT, FINEST_PIXELS = 0.12, 2.5
"""No light microscope's PSF is narrower than both of these: micrometres, and pixels. One that
resolves more has pixels to match."""
SMALLEST_PIXEL = 0.005
"""In micrometres. Finer pixels are an electron microscope's."""

FAMILIES: dict[str, type["PSFModel"]] = {}
"""Every family by name, for reading saved fits."""


@dataclass(frozen=True)
class Field:
    """The grid on which a PSF is fitted."""

    shape: Shape
    spacing: Spacing
    """Micrometres per pixel when `calibrated`, ones otherwise."""
    calibrated: bool
    near: tuple[tuple[float, float], ...] = ()
    """For each axis, the least and the most FWHM that other channels suggest; or nothing."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def lateral_widths(self) -> LogUniform:
        """The default prior on a lateral FWHM."""
        if self.near:
            return LogUniform(*np.sqrt(np.prod(self.near[-2:], axis=0)).tolist())
        widest, pixel = min(max(min(self.shape[-2:]) / 4, 4), 40), min(self.spacing[-2:])
        least = NARROWEST * pixel
        if self.calibrated and pixel > SMALLEST_PIXEL:
            least = max(least, min(FINEST_LIGHT, FINEST_PIXELS * pixel))
        return LogUniform(least, widest * max(self.spacing[-2:]))

    def axial_widths(self) -> LogUniform:
        if self.near:
            return LogUniform(*self.near[0])
        widest = min(max(self.shape[0] / 2, 4), 40)
        return LogUniform(NARROWEST * self.spacing[0], widest * self.spacing[0])

    def with_widths_near(self, widths: np.ndarray, factor: float) -> "Field":
        return replace(self, near=tuple((w / factor, w * factor) for w in widths.tolist()))


class PSFModel(ABC):
    """A family of blurs. Its methods are internal: users only construct its subclasses."""

    family: ClassVar[str]
    is_known: ClassVar[bool] = False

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

    def _settled(self, draws: Values, choice: int) -> tuple["PSFModel", Values]:
        """The model and its draws, once the equivalent number `choice` is known to be the one."""
        return self, draws

    def _elongation(self, values: Values) -> np.ndarray:
        """The longest lateral width over the shortest."""
        return np.ones(1)

    def _excess_widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        """The FWHM in pixels (batch, axes) of the blur that was fitted beyond what is known to be
        there. It may be the specimen's own softness."""
        return np.zeros((1, len(spacing)))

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

    def _kernel_with_haze(self, values: Values, field: Field) -> np.ndarray | None:
        """As `_kernel`, and deep enough to reach every plane of a stack from every other; None
        for a blur whose light ends near the focus."""
        return None


def arguments_of(psf: Any) -> dict[str, Any]:
    """What a PSF model, or an `Optics`, was made with."""
    return {field.name: getattr(psf, field.name) for field in fields(psf) if field.init}


def excess_over(given: Given, fitted: np.ndarray) -> np.ndarray:
    """The part of a `fitted` width beyond the least that was `given`, as blurs add: in squares."""
    least = 0 if given is None else span(given)[0]
    return np.sqrt(np.maximum(fitted**2 - least**2, 0))


def gaussian_transfer(fwhm: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    return np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * fwhm**2 * frequency**2)


def far_share(kernel: np.ndarray) -> float:
    """The share of a centred kernel's light that lands over three of its widths away."""
    steps = np.ix_(*(np.arange(side) - side // 2 for side in kernel.shape))
    widths = np.maximum(measured_widths(kernel), 1)
    squares = sum((step / width) ** 2 for step, width in zip(steps, widths, strict=True))
    return float(kernel.sum(where=squares > 3**2) / kernel.sum())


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
