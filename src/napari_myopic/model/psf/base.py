"""The interface that every PSF family offers to the fit and to the restoration."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from napari_myopic.model.frequencies import (
    Box,
    Frequencies,
    Shape,
    Spacing,
    even_kernel_of,
    kernel_of,
    width_above_zero,
)
from napari_myopic.model.operators import Operator
from napari_myopic.model.optics import Optics
from napari_myopic.model.priors import Given, LogUniform, Priors, Values, span, values_at

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
RIM_DOUBT = 0.02
"""The error granted to a widefield stack's model, as a share of the signal's mean along z. The
transfer function is tiny and ill known at the rim of the missing cone; dividing by it blotches."""
NARROWEST = 0.5
"""In pixels: a blur this narrow is as good as none."""
FINEST_LIGHT, FINEST_PIXELS = 0.12, 2.5
"""No light microscope's PSF is narrower than both of these: micrometres, and pixels. One that
resolves more has pixels to match."""
_USUAL_REACH = 6
"""In widths. An Airy pattern has 97% of its light within that."""
SMALLEST_PIXEL = 0.005
"""In micrometres. Finer pixels are an electron microscope's."""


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

    @property
    def width_names(self) -> list[str]:
        """Of the draws that hold the PSF's FWHM along each axis."""
        return [f"width_{axis}" for axis in "zyx"[-self.ndim :]]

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


@dataclass(frozen=True)
class PSFModel:
    """What a user says of a blur: a frozen dataclass with a field for each argument."""

    family: ClassVar[str]
    """Its name, in results and in saved fits."""


AnyModel = TypeVar("AnyModel", bound=PSFModel)
FAMILIES: dict[str, type["Family[Any]"]] = {}
"""By name. Defining a `Family` enters it here."""


@dataclass(frozen=True, eq=False)
class Family(ABC, Generic[AnyModel]):
    """The mathematics of one `PSFModel` on one grid, and all that the rest of the code may know of
    it. A subclass sets `model_type` and `geometry`, and gives `priors`, `transfer` and `widths`, in
    2-D and 3-D. The other traits, declared below, have defaults that suit a compact blur.

    `values` hold a batch of each parameter, under the names that `named` gives them.
    """

    model: AnyModel
    field: Field

    model_type: ClassVar[type[PSFModel]]
    is_known: ClassVar[bool] = False
    """Whether it is a given kernel, with nothing to fit and too rough for a coarse grid."""
    has_exact_widths: ClassVar[bool] = False
    """If not, `widths` are scaled to those of a finely drawn `kernel`."""
    is_round: ClassVar[bool] = False
    """Whether it is the same in every direction of the plane, which makes it quicker to draw."""
    geometry: ClassVar[tuple[str, ...]] = ()
    """The arguments that are lateral widths or directions."""
    axial_geometry: ClassVar[tuple[str, ...]] = ()
    """Those that are widths along z. A fit that presses the bounds of either kind is reported."""
    lengths: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The parameters that grow as the PSF is stretched: in the plane under "", and under "_z"."""
    takes_optics: ClassVar[bool] = False
    """Whether its model has arguments with the names of `Optics`' fields."""

    def __init_subclass__(cls) -> None:
        if "model_type" in vars(cls):
            FAMILIES[cls.model_type.family] = cls

    @property
    def name(self) -> str:
        return self.model.family

    @property
    def optics(self) -> Optics | None:
        """The least aperture and wavelength that it was given, if it takes any."""
        return None

    @property
    def nominal_optics(self) -> Optics | None:
        """As they are reported, and compared with a file's."""
        return self.optics

    @property
    def is_width_given(self) -> bool:
        """Whether something was said of its width, so that the image need not settle it alone."""
        return self.is_known or any(getattr(self.model, name) is not None for name in self.geometry)

    @property
    def is_depth_given(self) -> bool:
        """Whether something was said of its width along z, which then must not be set aside."""
        return any(getattr(self.model, name) is not None for name in self.axial_geometry)

    @property
    def all_geometry(self) -> tuple[str, ...]:
        return self.geometry + self.axial_geometry

    @property
    @abstractmethod
    def priors(self) -> Priors:
        """The prior, or known value, of each parameter that is sampled."""

    def named(self, sampled: Values) -> Values:
        """The parameters that users see, where the sampled ones are a more convenient set."""
        return sampled

    @abstractmethod
    def transfer(self, values: Values, at: Frequencies) -> np.ndarray:
        """The transfer function (batch, axial, lateral), 1 at the null frequency. Lengths in
        `values` are in the unit of `at.spacing`, to match `at.radius` and `at.axial`."""

    @abstractmethod
    def widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        """The FWHM along each axis in pixels (batch, axes), to within some per cent."""

    def reach(self, values: Values, spacing: Spacing) -> np.ndarray:
        """How many pixels from the centre hold nearly all the light (batch, axes)."""
        return _USUAL_REACH * self.widths(values, spacing)

    def twins(self, values: Values) -> Values:
        """Spread draws over the PSFs that share their power spectrum, which a fit cannot part."""
        return values

    @property
    def has_free_phase(self) -> bool:
        """Whether it has `twins`."""
        return False

    def with_phase(self, draws: Values, factor: float) -> tuple[Self, Values]:
        """The family and its draws with the phase settled: 1 and -1 are the two `twins`, and 0 the
        PSF between them, which has no aberration."""
        return self, draws

    def elongation(self, values: Values) -> np.ndarray:
        """The longest lateral width over the shortest."""
        return np.ones(1)

    @property
    def object_shares(self) -> Priors:
        """Parameters that say how much of the fitted blur is the objects' own size. A power
        spectrum is the same whatever they are."""
        return {}

    def without_objects(self, values: Values) -> Values:
        """`values`, with `object_shares` of the fitted blur moved to "object_size" and
        "object_size_z": the FWHMs of a Gaussian."""
        return values

    def excess_widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        """The FWHM in pixels (batch, axes) of the blur that was fitted beyond what is known to be
        there. It may be the specimen's own softness, so part of it is left in the restoration."""
        return np.zeros((1, len(spacing)))

    def kernel(self, values: Values, spacing: Spacing, largest: Shape) -> np.ndarray:
        """The mean PSF of a batch: centred, with odd sides, non-negative and of sum 1."""
        reach = np.ceil(np.median(self.reach(values, spacing), axis=0))
        halves = (min(max(r, 2), (n - 1) // 2) for r, n in zip(reach, largest, strict=True))
        shape = tuple(int(2 * half + 1) for half in halves)
        at, inverse = Frequencies.of_half_spectrum, kernel_of
        if self.is_round:
            at, inverse = Frequencies.of_orthant, even_kernel_of
        kernel = inverse(self.transfer(values, at(shape, spacing)).mean(axis=0), shape)
        # A blur narrower than the pixels has faint negative lobes once cut to their band.
        np.maximum(kernel, 0, out=kernel)
        kernel /= kernel.sum()
        return kernel

    def operator(self, values: Values, box: Box) -> Operator | None:
        """The blur of a batch of one, if it is no convolution. `transfer` is then its typical blur,
        which is the one that is fitted.

        It maps a float32 scene (z, y, x) that fills `box` to an image of that shape. `box` counts
        from the image's first pixel, and may reach beyond the image.
        """
        return None

    @property
    def unsectioned(self) -> Self | None:
        """The same family with a haze that has no end, if it can have one: a widefield's."""
        return None

    def kernel_with_haze(self, values: Values) -> np.ndarray | None:
        """As `kernel`, and deep enough to reach every plane of a stack from every other; None for
        a blur whose light ends near the focus."""
        return None

    def in_depth(self, direction: int) -> Self | None:
        """The same family with a PSF that changes along z, if it can have one and needs it. Depth
        grows with the plane's number if `direction` is 1, and falls if it is -1."""
        return None

    def at_plane(self, values: Values, plane: float) -> Values:
        """The values whose PSF is that of a point in this plane of a stack."""
        return values

    def layer_count(self, values: Values) -> int:
        """Between how many PSFs a stack's blur is interpolated along z, for a batch of one."""
        return 1

    def known_values(self) -> Values:
        """As a batch of one, for a model that leaves nothing free."""
        return self.named(values_at(self.priors, np.zeros((1, 0))))


def family_of(model: PSFModel, field: Field) -> Family[Any]:
    if model.family not in FAMILIES:
        raise TypeError(f"No Family has {type(model).__name__} as its model_type. Define one.")
    return FAMILIES[model.family](model, field)


def arguments_of(psf: Any) -> dict[str, Any]:
    """What a PSF model, or an `Optics`, was made with."""
    return {field.name: getattr(psf, field.name) for field in fields(psf) if field.init}


def excess_over(given: Given, fitted: np.ndarray) -> np.ndarray:
    """The part of a `fitted` width beyond the least that was `given`, as blurs add: in squares."""
    least = 0 if given is None else span(given)[0]
    return np.sqrt(np.maximum(fitted**2 - least**2, 0))


def gaussian_transfer(fwhm: np.ndarray | float, frequency: np.ndarray) -> np.ndarray:
    return np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * fwhm**2 * frequency**2)


def far_share(kernel: np.ndarray) -> float:
    """The share of a centred kernel's light that lands over three of its widths away."""
    radii, middle = 3 * np.maximum(measured_widths(kernel), 1), np.array(kernel.shape) // 2
    reach = np.minimum(radii, middle).astype(int)
    near = kernel[*map(slice, middle - reach, middle + reach + 1)]
    steps = np.ix_(*(np.arange(side) - n for side, n in zip(near.shape, reach, strict=True)))
    squares = sum((step / radius) ** 2 for step, radius in zip(steps, radii, strict=True))
    return max(1 - float(near.sum(where=squares <= 1) / kernel.sum()), 0)


def measured_widths(kernel: np.ndarray) -> np.ndarray:
    """The FWHM through the peak along each axis in pixels, by band-limited interpolation."""
    fineness = 16
    peak, widths = tuple(map(int, np.unravel_index(kernel.argmax(), kernel.shape))), []
    for axis, side in enumerate(kernel.shape):
        line = np.moveaxis(kernel, axis, -1)[peak[:axis] + peak[axis + 1 :]]
        line = np.pad(line, (2, 3 - side % 2))
        fine = np.fft.irfft(np.fft.rfft(line), line.size * fineness)
        above = fine / fine.max() - 0.5
        widths.append(width_above_zero(above, int(above.argmax())) / fineness)
    return np.array(widths)
