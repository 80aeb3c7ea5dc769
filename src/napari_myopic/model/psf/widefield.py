"""A widefield microscope: the Airy pattern in 2-D, a scalar pupil with its missing cone in 3-D."""

from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import ClassVar, Self, TypeVar

import numpy as np

from napari_myopic.model import pupil
from napari_myopic.model.frequencies import Frequencies, Spacing
from napari_myopic.model.optics import (
    Optics,
    check_optics,
    check_sample_index,
    lacks_for_depth,
    numbers_of,
)
from napari_myopic.model.priors import (
    Given,
    Interval,
    LogUniform,
    Priors,
    Values,
    check_given,
    column,
    prior_or,
    span,
)
from napari_myopic.model.psf import depth
from napari_myopic.model.psf.base import Family, PSFModel, excess_over, gaussian_transfer
from napari_myopic.model.pupil import Lattice

TYPICAL_SINE = 0.8
"""NA over the immersion index when the optics are unknown; the PSF's shape barely feels it."""
DEEPEST_HAZE = 12.0
"""In axial FWHMs: the envelope must die out within the pupil's defocus grid."""
DEEPEST_SHEET = 3.0
"""In axial FWHMs. Sectioning microscopes are fitted a haze of under 2, and widefield ones over 4.
No stack shows how far that really goes, but physics does: every plane holds the same light."""
HAZE_RADIUS, LEAST_HAZE_PIXELS = 24, 60
"""In lateral FWHMs, and in pixels. Haze from further out is folded back in, so that no plane loses
any."""
MOST_ABERRATION = 0.12
"""In waves rms, where Maréchal's formula leaves a focus about half its peak."""
_DRAWN_OUT_AT = 0.135
"""In waves rms: the spherical aberration that makes the focus 1.4 times as long."""
_MOST_BLUR = {"": 2, "_z": 1.5}
"""The extra blur that is left free, in diffraction widths."""
OWN_BLUR = {"": 0.7, "_z": 0.2}
"""In diffraction widths: the most extra blur that known optics are granted, in the plane and along
z. A spectrum cannot tell more from the objects' own size, and too wide a PSF harms the most."""
_DENSEST_OIL = 1.56
_PUPIL = pupil.Pupil(depth=54, step=1.5, radius=130, band=2)
_DEEP_PUPIL = pupil.Pupil(depth=270, step=1.5, radius=1100, band=2, resolution=256)
SINE_STEP, ABERRATION_STEP = 0.02, 0.005
_STEEP_PUPIL = replace(_PUPIL, extra_zones=depth.EXTRA_ZONES)
_STEEP_DEEP_PUPIL = replace(_DEEP_PUPIL, extra_zones=depth.EXTRA_ZONES)


def _planes(optics: pupil.Pupil, sine: float, aberration: float, *in_depth: float) -> np.ndarray:
    mismatch = depth.mismatch_at(sine, *in_depth) if in_depth else None
    return optics.planes(optics.intensity(sine, aberration, mismatch=mismatch))


@lru_cache(maxsize=8)
def _deep_planes(
    optics: pupil.Pupil, sine: float, aberration: float, *in_depth: float
) -> np.ndarray:
    """A fit draws both signs of its aberration several times, and they are mirror images."""
    if aberration < 0 and not in_depth:
        return _deep_planes(optics, sine, -aberration)[:, ::-1]
    return _planes(optics, sine, aberration, *in_depth)


_PLANES = Lattice(partial(_planes, _PUPIL), (SINE_STEP, ABERRATION_STEP))
_PLANES_IN_DEPTH = Lattice(
    partial(_planes, _STEEP_PUPIL), (depth.STEPS[0], ABERRATION_STEP, *depth.STEPS[1:])
)


@dataclass(frozen=True)
class WidefieldPSF(PSFModel):
    """The blur of a widefield microscope: diffraction, and in a stack the out-of-focus haze.

    Pass it to `deconvolve` as `psf`. Give each parameter as a number if you know it, or as an
    `Interval` if you know its range. One that you leave out is estimated from the image.
    The optics are used only if `deconvolve` is also given a `spacing`.

    Parameters
    ----------
    numerical_aperture
        The objective's NA.
    wavelength
        The emission wavelength in micrometres, such as 0.52.
    immersion_index
        The immersion medium's refractive index: 1.515 for oil, 1.33 for water or 1 for air.
    spherical_aberration
        In waves rms, for a stack.
    blur, blur_z
        The full widths at half maximum of an extra Gaussian blur, which stands for flaws that the
        model lacks. They are in micrometres if `spacing` is given, and otherwise in pixels.
    haze_depth
        How far out-of-focus light reaches along z, in axial widths of the PSF: from 1 (a light
        sheet) to 12. If it is estimated and comes out above 3, the haze is taken to have no end.
    sample_index
        The specimen's refractive index, as a plain number. If it differs from the immersion's, a
        stack's PSF changes with depth. It needs the first three parameters, and `spacing`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from napari_myopic import WidefieldPSF, deconvolve
    >>> rng = np.random.default_rng(0)
    >>> scene = 20_000.0 * (rng.random((96, 96)) < 0.003)
    >>> image = rng.poisson(ndimage.gaussian_filter(scene, 1.5) + 20)
    >>> psf = WidefieldPSF(numerical_aperture=1.3, wavelength=0.52)
    >>> deconvolve(image, psf, spacing=(0.065, 0.065)).fit.family
    'widefield'
    """

    numerical_aperture: Given = None
    wavelength: Given = None
    immersion_index: Given = None
    spherical_aberration: Given = None
    blur: Given = None
    blur_z: Given = None
    haze_depth: Given = None
    sample_index: float | None = field(default=None, kw_only=True)

    family = "widefield"

    def __post_init__(self) -> None:
        check_optics(self.numerical_aperture, self.wavelength, self.immersion_index)
        check_sample_index(self.sample_index)
        check_given("spherical_aberration", self.spherical_aberration, -0.5, 0.5, " (waves rms)")
        check_given("blur", self.blur, 0, 1e9)
        check_given("blur_z", self.blur_z, 0, 1e9)
        check_given("haze_depth", self.haze_depth, 1, DEEPEST_HAZE, " (axial widths)")


AnyWidefield = TypeVar("AnyWidefield", bound=WidefieldPSF)


@dataclass(frozen=True, eq=False)
class Widefield(Family[AnyWidefield]):
    haze_end: np.ndarray | None = None
    """If given, the haze is undimmed up to this far from the focus, and ends there."""
    is_unsectioned: bool = False
    """Whether the haze is known to have no end."""
    unknown_depth: depth.Unknowns | None = None
    """While a PSF that changes with depth is being fitted."""

    model_type: ClassVar[type[PSFModel]] = WidefieldPSF
    lengths: ClassVar = {axis: (f"diffraction_fwhm{axis}", f"blur{axis}") for axis in ("", "_z")}
    takes_optics = is_round = True

    @property
    def optics(self) -> Optics | None:
        given = self.model.numerical_aperture, self.model.wavelength
        aperture, wavelength = (None if value is None else span(value)[0] for value in given)
        if (sample_index := self.model.sample_index) is not None:
            immersion = self.model.immersion_index
            index = None if immersion is None else span(immersion)[1]
            return Optics(aperture, wavelength, index, sample_index=sample_index)
        return None if given == (None, None) else Optics(aperture, wavelength)

    @property
    def nominal_optics(self) -> Optics | None:
        """An objective's engraved aperture is the top of its range."""
        optics, aperture = self.optics, self.model.numerical_aperture
        if optics is None or aperture is None:
            return optics
        return Optics(span(aperture)[1], optics.wavelength)

    @property
    def is_width_given(self) -> bool:
        """If so, the widths follow from the optics. If not, they are sampled themselves."""
        return self.field.calibrated and self.optics is not None

    @property
    def _axes(self) -> tuple[str, ...]:
        """What the names of the lateral and the axial parameters end in."""
        return ("", "_z")[: self.field.ndim - 1]

    @property
    def _given_blurs(self) -> dict[str, Given]:
        return {"": self.model.blur, "_z": self.model.blur_z}

    @property
    def priors(self) -> Priors:
        priors = self._diffraction_priors()
        for axis in self._axes:
            # Left free, the extra blur is sampled as a multiple of the diffraction width.
            if (given := self._given_blurs[axis]) is None:
                priors[f"relative_blur{axis}"] = Interval(0, _MOST_BLUR[axis])
            else:
                priors[f"blur{axis}"] = prior_or(given, 0.0)
        if self.field.ndim == 3:
            # The first plane's depth does what a constant aberration would.
            free = 0.0 if self.unknown_depth else Interval(0, MOST_ABERRATION)
            priors["spherical_aberration"] = prior_or(self.model.spherical_aberration, free)
        of_depth = self.unknown_depth.priors if self.unknown_depth else {}
        return priors | self.own_priors() | of_depth

    def _diffraction_priors(self) -> Priors:
        model, field = self.model, self.field
        if not self.is_width_given:
            priors: Priors = {"size": field.lateral_widths()}
            return priors | ({"size_z": field.axial_widths()} if field.ndim == 3 else {})
        index = _DENSEST_OIL if model.immersion_index is None else span(model.immersion_index)[0]
        priors = {
            "numerical_aperture": prior_or(model.numerical_aperture, LogUniform(0.1, 0.97 * index)),
            "wavelength": prior_or(model.wavelength, Interval(0.4, 0.75)),
        }
        if field.ndim == 3:
            least = 1.0 if model.numerical_aperture is None else span(model.numerical_aperture)[1]
            unknown = Interval(max(1.0, 1.02 * least), max(_DENSEST_OIL, 1.05 * least))
            priors["immersion_index"] = prior_or(model.immersion_index, unknown)
        return priors

    def own_priors(self) -> Priors:
        """Of the parameters that the families built on this one do not share."""
        if self.field.ndim == 2:
            return {}
        least = DEEPEST_SHEET if self.is_unsectioned else 1
        return {"haze_depth": prior_or(self.model.haze_depth, LogUniform(least, DEEPEST_HAZE))}

    @property
    def unsectioned(self) -> Self | None:
        may_be = self.field.ndim == 3 and self.model.haze_depth is None
        return replace(self, is_unsectioned=True) if may_be else None

    def in_depth(self, direction: int) -> Self | None:
        optics, grid = self.optics, self.field
        if optics is None or grid.ndim == 2 or not grid.calibrated or lacks_for_depth(optics):
            return None
        assert optics.sample_index is not None
        values = {name: np.array([value]) for name, value in numbers_of(optics).items() if value}
        values |= {"first_depth": np.zeros(1), "depth_step": np.array(grid.spacing[:1])}
        if self.layer_count(values) == 1:
            return None
        return replace(self, unknown_depth=depth.Unknowns(grid, optics.sample_index, direction))

    def at_plane(self, values: Values, plane: float) -> Values:
        return depth.at_plane(values, plane) if "first_depth" in values else values

    def layer_count(self, values: Values) -> int:
        return depth.layer_count(values, self.field.shape[0]) if "first_depth" in values else 1

    def named(self, sampled: Values) -> Values:
        named = self.unknown_depth.named(sampled) if self.unknown_depth else dict(sampled)
        if self.is_width_given:
            optics = depth.usable_aperture(named), named["wavelength"]
            named["diffraction_fwhm"] = pupil.lateral_fwhm(*optics)
            if self.field.ndim == 3:
                index = np.maximum(named["immersion_index"], optics[0])
                named["diffraction_fwhm_z"] = pupil.axial_fwhm(*optics, index)
        for axis in self._axes:
            is_blur_free = self._given_blurs[axis] is None
            relative = named.pop(f"relative_blur{axis}") if is_blur_free else 0
            if not self.is_width_given:
                # The whole width is sampled, since the data fix it far better than its two parts.
                named[f"diffraction_fwhm{axis}"] = named.pop(f"size{axis}") / np.hypot(1, relative)
            if is_blur_free:
                named[f"blur{axis}"] = relative * named[f"diffraction_fwhm{axis}"]
        return named

    def twins(self, values: Values) -> Values:
        if not self.has_free_phase or "depth" in values:
            return values
        both = {name: np.repeat(draws, 2) for name, draws in values.items()}
        both["spherical_aberration"][1::2] *= -1
        return both

    @property
    def has_free_phase(self) -> bool:
        return self.model.spherical_aberration is None and self.field.ndim == 3

    def with_phase(self, draws: Values, factor: float) -> tuple[Self, Values]:
        either_sign = Interval(-MOST_ABERRATION, MOST_ABERRATION)
        model = replace(self.model, spherical_aberration=either_sign)
        signed = draws | {"spherical_aberration": factor * draws["spherical_aberration"]}
        return replace(self, model=model), signed

    def transfer(self, values: Values, at: Frequencies) -> np.ndarray:
        """Pixels that are too coarse fold the frequencies beyond their band back into it."""
        lateral = self._is_aliased(values, "", max(at.spacing[-2:]))
        axial = at.ndim == 3 and self._is_aliased(values, "_z", at.spacing[0])
        if not (lateral or axial):
            return self._continuous(values, at)
        each = self._continuous(values, at.with_aliases(axial, lateral))
        total = each.reshape(len(each), 1 + axial, -1, 1 + 3 * lateral, len(at.y) + 1).sum((1, 3))
        return total[:, : len(at.z), :-1] / total[:, -1:, -1:].real

    def _is_aliased(self, values: Values, axis: str, pixel: float) -> bool:
        # The band ends near one cycle per diffraction width, unless the extra blur ends it first.
        is_narrow = values[f"diffraction_fwhm{axis}"] < 1.9 * pixel
        return bool(np.any(is_narrow & (values[f"blur{axis}"] < 2 * pixel)))

    def _continuous(self, values: Values, at: Frequencies) -> np.ndarray:
        extra = gaussian_transfer(column(values["blur"]), at.radius)
        if at.ndim == 3:
            extra = extra * gaussian_transfer(column(values["blur_z"]), at.axial)
        return self.diffraction(values, at) * extra

    def diffraction(self, values: Values, at: Frequencies) -> np.ndarray:
        """The transfer function without the extra blur and the pixels."""
        width = values["diffraction_fwhm"]
        if at.ndim == 2:
            return pupil.airy_transfer(2 * np.pi / pupil.AIRY_FWHM * column(width) * at.radius)
        optics, planes = self.hazy_planes(values, values["haze_depth"])
        return optics.transfer(planes, width, values["diffraction_fwhm_z"], at)

    def hazy_planes(self, values: Values, haze_depth: np.ndarray) -> tuple[pupil.Pupil, np.ndarray]:
        """A widefield blur's planes, which fade within `haze_depth` unless `haze_end` is set."""
        shapes: tuple[np.ndarray, ...] = self.aperture_sine(values), values["spherical_aberration"]
        near, deep, lattice = _PUPIL, _DEEP_PUPIL, _PLANES
        if "depth" in values:
            shapes = (*shapes, *depth.shapes(values)[1:])
            near, deep, lattice = _STEEP_PUPIL, _STEEP_DEEP_PUPIL, _PLANES_IN_DEPTH
        if self.haze_end is None:
            fading = np.square(np.square(2 * near.defocus / column(haze_depth * pupil.AXIAL_FWHM)))
            planes = depth.along_z(lattice(*shapes), values)
            planes *= np.exp2(-np.minimum(fading, 60))
            return near, planes
        planes = np.stack([_deep_planes(deep, *shape) for shape in zip(*shapes, strict=True)])
        planes = depth.along_z(planes, values)
        end = column(self.haze_end / values["diffraction_fwhm_z"]) * pupil.AXIAL_FWHM
        return deep, planes * np.clip((end - abs(deep.defocus)) / deep.step + 0.5, 0, 1)

    def aperture_sine(self, values: Values) -> np.ndarray:
        if not self.is_width_given or self.field.ndim == 2:
            return np.full(len(values["diffraction_fwhm"]), TYPICAL_SINE)
        return np.minimum(depth.usable_aperture(values) / values["immersion_index"], 0.999)

    def haze_depth(self, values: Values) -> np.ndarray | float:
        """In axial widths: how far its light carries."""
        return values["haze_depth"] if self.field.ndim == 3 else 1.0

    def has_endless_haze(self, values: Values) -> np.ndarray:
        """For each of a batch: whether every plane of a stack gets some of a point's light."""
        return (values["haze_depth"] > DEEPEST_SHEET) & (self.model.haze_depth is None)

    def kernel_with_haze(self, values: Values) -> np.ndarray | None:
        field = self.field
        if field.ndim == 2 or not self.has_endless_haze(values).all():
            return None
        deepest = _DEEP_PUPIL.depth / pupil.AXIAL_FWHM * values["diffraction_fwhm_z"]
        planes = np.minimum(np.floor(deepest / field.spacing[0]), field.shape[0]).clip(3) - 1
        deep = replace(self, haze_end=(planes + 0.5) * field.spacing[0])
        return deep.kernel(values, field.spacing, tuple(2 * side - 1 for side in field.shape))

    @property
    def object_shares(self) -> Priors:
        if self.field.ndim == 2 and not self.is_width_given:
            return {}
        free = (axis for axis in self._axes if self._given_blurs[axis] is None)
        return {f"object_share{axis}": Interval(0, 1) for axis in free}

    def without_objects(self, values: Values) -> Values:
        values = dict(values)
        for axis in (axis for axis in self._axes if f"object_share{axis}" in values):
            fitted, share = values[f"blur{axis}"], values.pop(f"object_share{axis}")
            if self.is_width_given:
                most = OWN_BLUR[axis] * values[f"diffraction_fwhm{axis}"]
                own = np.minimum(fitted, (1 - share) * most)
            else:
                own = fitted * (1 - share)
            values[f"blur{axis}"], values[f"object_size{axis}"] = own, np.sqrt(fitted**2 - own**2)
        return values

    def excess_widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        axes = ("_z", "", "")[-len(spacing) :]
        excess = [excess_over(self._given_blurs[axis], values[f"blur{axis}"]) for axis in axes]
        return np.stack(excess, 1) / spacing

    def widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        lateral, axial = self.focus(values)
        widths = [np.hypot(lateral * values["diffraction_fwhm"], values["blur"])] * 2
        if len(spacing) == 3:
            aberrated = np.hypot(1, (values["spherical_aberration"] / _DRAWN_OUT_AT) ** 2)
            core = axial * aberrated * depth.elongation(values) * values["diffraction_fwhm_z"]
            widths.insert(0, np.hypot(core, values["blur_z"]))
        return np.stack(widths, 1) / spacing

    def focus(self, values: Values) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The lateral and axial FWHM without aberration or extra blur, in diffraction widths."""
        return 1.0, 1 / np.hypot(1, 0.7 / self.haze_depth(values) ** 2)

    def reach(self, values: Values, spacing: Spacing) -> np.ndarray:
        return self.reach_within(values, spacing, self.haze_depth(values))

    def reach_within(
        self, values: Values, spacing: Spacing, haze: np.ndarray | float
    ) -> np.ndarray:
        if self.haze_end is not None:
            radius = HAZE_RADIUS * values["diffraction_fwhm"] + 2 * values["blur"]
            radius = np.maximum(radius, LEAST_HAZE_PIXELS * spacing[-1])
            return np.stack([self.haze_end - 0.6 * spacing[0], radius, radius], 1) / spacing
        reach = [np.maximum(6, 2.5 * haze) * values["diffraction_fwhm"] + 2 * values["blur"]] * 2
        if len(spacing) == 3:
            deepest = np.maximum(0.8 * haze, 1.5) * values["diffraction_fwhm_z"]
            # A mismatch gives the PSF a tail along z that is far longer than its core.
            tail = depth.TAIL * values["diffraction_fwhm_z"] if "depth" in values else 0
            deepest = np.maximum(deepest, tail)
            reach.insert(0, np.hypot(deepest, 2 * values["blur_z"]))
        return np.stack(reach, 1) / spacing
